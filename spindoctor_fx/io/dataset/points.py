"""Read the points of a sweep from its dataset, whether they are a grid or samples."""

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Array

POINT = "point"
"""This is the one leading dimension of samples."""


def leading(data: xr.Dataset) -> list[str]:
    """Return the leading dimensions of a sweep. A run has none."""
    return str(data.attrs.get("swept", "")).split()


def varied(data: xr.Dataset) -> list[str]:
    """Return the coordinates that hold the values of a sweep's parameters."""
    return str(data.attrs.get("sampled", "")).split() or leading(data)


def by_point(data: xr.Dataset, name: str) -> Array:
    """Return a variable or coordinate with one leading axis for all points, the last fastest."""
    sizes = {dimension: data.sizes[dimension] for dimension in leading(data)}
    values = data[name].variable
    rest = {key: size for key, size in values.sizes.items() if key not in sizes}
    count = int(np.prod(list(sizes.values())))
    return np.asarray(values.set_dims(sizes | rest).values.reshape(count, *rest.values()))
