"""Decide the size of a pixel, from the case, the image's file or the file beside it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.image.files.sidecars import TEXT_FILE, sidecar_spacing, sidecars
from spindoctor_fx.geometry.image.inline import NAME

_KEY = "geometry.pixel_size"
_COARSEST = 20.0
"""A file that gives a pixel more µm has a default, such as 1 mm, or 72 to 1200 dots per inch."""


def spacing_of(
    path: Path | None, shape: Sequence[int], given: Sequence[float] | None, stated: Floats | None
) -> Floats:
    """Return the size of a pixel along each axis in µm. `stated` is that in the image's file."""
    if given is None:
        spacing = _from_files(path, len(shape), stated)
    elif (fitted := _along_axes(given, len(shape))) is None:
        raise InputError("give one size, or for a 3D image three: along x, y and z", _KEY)
    else:
        spacing = fitted
    if spacing.max() > 100 * spacing.min():
        sizes = " × ".join(f"{size:g}" for size in spacing)
        raise InputError(f"pixels of {sizes} µm are too flat to be meshed; check the units", _KEY)
    extent = float(np.max(spacing * shape))
    if not 0.3 <= extent <= 5000 or spacing.min() > _COARSEST:
        warn(
            f"{path or NAME} is {extent:.3g} µm across, with pixels of {spacing.min():.3g} µm, "
            f'which is implausible; give {_KEY} its unit, as in "50 nm"'
        )
    return spacing


def _along_axes(sizes: Sequence[float], dimension: int) -> Floats | None:
    """Return one size for each axis. The thickness of a single slice does not matter."""
    found = np.array([*sizes] * dimension if len(sizes) == 1 else sizes[:dimension], float)
    return found if len(found) == dimension and np.all((found > 0) & np.isfinite(found)) else None


def _from_files(path: Path | None, dimension: int, stated: Floats | None) -> Floats:
    usable = stated is not None and np.all((stated > 0) & (stated <= _COARSEST))
    file, sizes = (sidecar_spacing(sidecars(path)) if path else None) or (None, [])
    beside = _along_axes(sizes, dimension)
    if stated is not None and usable:
        if sizes and not np.allclose(stated[: len(sizes)], sizes[:dimension], rtol=0.01, atol=0):
            raise InputError(
                f"is required, since {path} gives {stated.tolist()} µm, but {file} {sizes}", _KEY
            )
        return stated
    if beside is not None:
        return beside
    if file is not None:
        problem = f"{file} gives {sizes} µm, and not {dimension} sizes above 0"
    elif stated is not None:
        problem = f"{path} gives {stated[0]:.4g} µm, which is a default and no microscope's"
    elif path is not None:
        problem = f"neither {path}, a BIDS JSON file nor {TEXT_FILE} gives it along each axis"
    else:
        problem = "an array has none"
    example = "0.1" if dimension == 2 else "[0.1, 0.1, 0.3] for x, y and z"
    raise InputError(f"is required, since {problem}; set it in µm, as in {example}", _KEY)
