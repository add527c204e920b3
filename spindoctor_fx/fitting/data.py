"""Read the signals to fit from arrays, tables and images, and check them against a protocol."""

import os
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError, legible, warn
from spindoctor_fx.core.textfile import read_table
from spindoctor_fx.core.textfile.columns import find_columns, without_counters
from spindoctor_fx.fitting.images import Grid, is_image, numbers, read_image


@dataclass(frozen=True, eq=False)
class Data:
    """The signals of some voxels.

    Attributes:
        values: The signals by (voxel, measurement).
        names: The name of each voxel.
        grid: Where the voxels lie, if they are from an image.
        sigma: The σ of each voxel's Rician noise, if there is a noise floor.
    """

    values: Floats
    names: Array
    grid: Grid | None = None
    sigma: Floats | None = None

    @cached_property
    def usable(self) -> Array:
        """Whether each voxel has a positive signal."""
        return np.asarray(((self.values > 0) & (self.values < np.inf)).any(axis=1))


def _check_b(found: Floats, b: Floats, source: object) -> None:
    """Refuse b-values that differ by more than nominal ones do from a scanner's true ones."""
    for index in np.flatnonzero(np.abs(found - b) > 0.1 * b + 50)[:1]:
        raise InputError(
            f"{source} has b = {found[index]:g} s/mm² for measurement {index + 1}, but the "
            f"protocol has {b[index]:g}; give the protocol of these data, in their order"
        )


def _columns(values: Array, names: list[str], count: int, source: object) -> Data:
    """Return the data of an array by (measurement, voxel)."""
    if values.ndim < 2 or values.shape == (1, count):
        values, names = values.reshape(-1, 1), names if values.size == 1 else []
    if (rows := len(values)) != count:
        cure = "give a row for each measurement, in the protocol's order, with those at b = 0"
        if values.shape[1] == count:
            cure = "transpose it, to a row for each measurement and a column for each voxel"
        elif rows == count + 1 and isinstance(source, Path) and not names:
            cure += "; if the first row names the voxels, start each name with a letter"
        raise InputError(
            f"{source} has {rows:,} rows, but the protocol has {count:,} measurements; {cure}"
        )
    uses = Counter(names)
    unique = [name if uses[name] == 1 else f"{name} ({n})" for n, name in enumerate(names, 1)]
    return Data(
        np.array(values.T, float, order="C"), np.array(unique or range(1, values.shape[1] + 1))
    )


def _table(path: Path, b: Floats) -> Data:
    table = read_table(path, allow_nan=True)
    # A voxel may be named as a counter is, so the numbers must look like one too.
    named = [name not in without_counters(table).header for name in table.header[:2]]
    counts = np.isin(table.values[:, : len(named)], np.arange(len(table.values) + 1)).all(axis=0)
    if counters := np.flatnonzero(counts & np.array(named, bool)).tolist():
        header = tuple(name for i, name in enumerate(table.header) if i not in counters)
        table = replace(table, values=np.delete(table.values, counters, axis=1), header=header)
    values, names = table.values, list(table.header)
    if lost := [column.name or str(column.position + 1) for column in table.text]:
        warn(f"{path}: {len(lost)} column(s) without numbers are left out, as {legible(lost[0])!r}")
    for column in find_columns(table, ["bval(ue)?s?|(?-i:b)"]).values():
        if len(values) == len(b):
            _check_b(values[:, column], b, f"{path}, in its column {names[column]!r},")
        values, names = np.delete(values, column, axis=1), names[:column] + names[column + 1 :]
    return _columns(values, names, len(b), path)


def _image(given: Any, b: Floats, mask: Any, source: object) -> Data:
    values, grid = read_image(given, len(b), mask, source)
    if isinstance(given, Path):
        beside = given.with_name(given.name.removesuffix(".gz")).with_suffix(".bval")
        if beside.is_file() and (listed := read_table(beside).values.ravel()).shape == b.shape:
            _check_b(listed, b, beside)
    names = [f"{i}_{j}_{k}" for i, j, k in np.argwhere(grid.mask).tolist()]
    return Data(values, np.array(names), grid)


def _signals(given: Any, b: Floats, mask: Any, source: object) -> Data:
    if is_image(given):
        return _image(given, b, mask, source)
    if isinstance(given, Path) and given.suffix.lower() != ".npy":
        data = _table(given, b)
    else:
        if "measurement" in getattr(given, "dims", ()):
            order = (..., "measurement") if given.ndim > 2 else ("measurement", ...)
            given = given.transpose(*order)
        if (values := numbers(given, source)).ndim > 2:
            return _image(values, b, mask, source)
        data = _columns(values, list(map(str, getattr(given, "columns", ()))), len(b), source)
    if mask is not None:
        raise InputError(f"a mask is for an image, and {source} is a table; leave it out")
    return data


def _sigma(given: Any, data: Data) -> Floats:
    """Return the σ of each voxel, from a number, a map, or a list with one for each."""
    if isinstance(given, str | os.PathLike):
        try:
            given = float(str(given))
        except ValueError:
            given = Path(given)
    source = given if isinstance(given, Path) else "the Rician σ"
    if data.grid and (is_image(given) or isinstance(given, Path) or np.ndim(given) > 1):
        sigma = data.grid.inside(given, source)
    elif isinstance(given, Path) and not is_image(given) and given.suffix.lower() != ".npy":
        sigma = read_table(given, allow_nan=True).values.ravel()
    else:
        sigma = numbers(given, source).ravel()
    if len(sigma) not in (1, len(data.values)):
        raise InputError(
            f"{source} has {len(sigma):,} values for {len(data.values):,} voxels; give one "
            "number, or one for each"
        )
    sigma = np.broadcast_to(sigma.astype(float), len(data.values))
    if bad := np.sum(data.usable & ~((sigma > 0) & (sigma < np.inf))):
        raise InputError(
            f"{source} is not a positive number for {bad:,} voxel(s); give the noise's standard "
            "deviation in the data's units, or leave those voxels out"
        )
    return sigma


def read_data(given: Any, b: Floats, mask: Any = None, sigma: Any = None) -> Data:
    """Return the data for a protocol with these b-values, or say why they do not match it."""
    if isinstance(given, Data):
        return given
    given = Path(given) if isinstance(given, str | os.PathLike) else given
    source = given if isinstance(given, Path) else "the array of data"
    data = _signals(given, b, mask, source)
    if not data.usable.any():
        raise InputError(f"{source} has no voxel with a positive signal; check it, and any mask")
    return data if sigma is None else replace(data, sigma=_sigma(sigma, data))
