"""Join the sweeps of several geometries, whose compartments, boundaries and cells may differ."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Array, Ints
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.dataset.points import by_point, leading, varied

_RAGGED = ("compartment", "boundary", "cell", LABEL)
_NAMES = ("label", "boundary_label", "boundary_inside", "boundary_beyond")
"""These get the leading dimensions only if they differ between the geometries."""

_PADDING: dict[str, Any] = {"f": np.nan, "c": complex(np.nan, np.nan), "i": 0}


def _union(parts: Sequence[xr.Dataset], dimension: str) -> dict[Any, int]:
    """Return the place of each number or label that any of the parts has."""
    found = dict.fromkeys(item for part in parts for item in part[dimension].values.tolist())
    return {item: i for i, item in enumerate(found if dimension == LABEL else sorted(found))}


def _column(
    name: str,
    parts: Sequence[xr.Dataset],
    members: Sequence[Ints],
    places: Mapping[str, Mapping[Any, int]],
) -> tuple[list[str], Array]:
    """Return a variable's own dimensions, and its padded values by (point, ...)."""
    first = parts[0]
    dims = [str(dim) for dim in first[name].dims if dim not in leading(first)]
    sizes = [len(places[dim]) if dim in places else first.sizes[dim] for dim in dims]
    kind = first[name].dtype if first[name].dtype.kind in _PADDING else np.dtype(object)
    values = np.full((sum(map(len, members)), *sizes), _PADDING.get(kind.kind, ""), kind)
    for part, points in zip(parts, members, strict=True):
        own = [
            [places[dim][item] for item in part[dim].values.tolist()]
            if dim in places
            else range(size)
            for dim, size in zip(dims, sizes, strict=True)
        ]
        values[np.ix_(points, *own)] = by_point(part, name)
    return dims, values if kind.kind in _PADDING else values.astype(str)


def joined(
    parts: Sequence[xr.Dataset], members: Sequence[Ints], sizes: Mapping[str, int]
) -> xr.Dataset:
    """Return one dataset with these leading sizes, but without their coordinates.

    Args:
        parts: The sweep of each geometry, in which the sizes have the leading dimensions too.
        members: For each part, the flat index of each of its points in the whole.
        sizes: The leading dimensions of the whole, with their sizes.
    """
    first = parts[0]
    places = {dim: _union(parts, dim) for dim in _RAGGED if dim in first.dims}
    variables, coordinates = dict[str, Any](), dict[str, Any]()
    for name, own in ((str(name), own) for name, own in first.variables.items()):
        entry: Any = own
        if name in (*leading(first), *varied(first)):
            continue
        if name in places:
            entry = (name, np.array(list(places[name]), own.dtype.kind), own.attrs)
        elif set(own.dims) & {*leading(first), *places}:
            same = name in _NAMES and all(
                np.array_equal(part[key], first[key]) for part in parts for key in (name, *own.dims)
            )
            if not same:
                dims, values = _column(name, parts, members, places)
                shaped = values.reshape(*sizes.values(), *values.shape[1:])
                entry = ((*sizes, *dims), shaped, own.attrs)
        (coordinates if name in first.coords else variables)[name] = entry
    return xr.Dataset(variables, coordinates)
