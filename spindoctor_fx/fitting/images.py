"""Read diffusion-weighted images and their masks, and write maps on the same grid."""

import gzip
import os
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import write_whole
from spindoctor_fx.core.textfile import read_bytes

_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".img")


def is_image(given: Any) -> bool:
    """Tell whether this is an image of NiBabel, or the path of one."""
    named = isinstance(given, Path) and given.name.lower().endswith(_SUFFIXES)
    return named or hasattr(given, "dataobj")


def numbers(given: Any, source: object) -> Array:
    """Return an array of real numbers, or that of a .npy file. What is masked becomes NaN."""
    if isinstance(given, Path):
        read_bytes(given, 1)
    try:
        values = np.asanyarray(np.load(given) if isinstance(given, Path) else given)
        values = values.astype(float) if values.dtype.kind == "O" else values
    except (ValueError, TypeError, OSError, EOFError):
        values = np.array("")
    if values.dtype.kind == "c":
        raise InputError(f"{source} is complex; give the magnitude, or the real part")
    if values.dtype.kind not in "biuf":
        raise InputError(f"{source} is not an array of numbers; give one, or a NIfTI image")
    return np.ma.filled(values.astype(float), np.nan) if np.ma.isMA(values) else np.asarray(values)


def _opened(given: Any, source: object) -> tuple[Array, tuple[float, float], Any]:
    """Return the numbers as they are stored, their slope and intercept, and any image."""
    if not is_image(given):
        return numbers(given, source), (1, 0), None
    import nibabel
    from nibabel.filebasedimages import ImageFileError
    from nibabel.spatialimages import HeaderDataError

    if isinstance(given, Path):
        read_bytes(given, 1)
    try:
        image: Any = nibabel.load(given) if isinstance(given, Path) else given
        stored, scaling = image.dataobj, (1, 0)
        if hasattr(stored, "slope"):  # Scaling only what the mask keeps saves memory.
            stored, scaling = stored.get_unscaled(), (stored.slope, stored.inter)
    except (ImageFileError, HeaderDataError, OSError, EOFError, ValueError, zlib.error):
        raise InputError(f"{source} is damaged, or is not NIfTI; save or copy it again") from None
    return numbers(stored, source), scaling, image


def _sides(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of an image that are fitted, and the image's affine and header, if it has any."""

    mask: Array
    affine: Floats | None = None
    header: Any = None

    def inside(self, given: Any, source: object) -> Floats:
        """Return the values of a map at the voxels, if it is on this grid."""
        values, (slope, intercept), image = _opened(given, source)
        padding = (1,) * 7
        if (values.shape + padding)[:7] != (self.mask.shape + padding)[:7]:
            raise InputError(
                f"{source} is {_sides(values.shape)}, but the data have "
                f"{_sides(self.mask.shape)} voxels; resample it to their grid"
            )
        affine = getattr(image, "affine", None)
        if affine is not None and self.affine is not None:
            corners = np.array(list(np.ndindex(2, 2, 2))) * self.mask.shape
            shifts = np.column_stack([corners, np.ones(8)]) @ (affine - self.affine).T
            if np.abs(shifts).max() > 0.1 * np.linalg.norm(self.affine[:3, :3], axis=0).min():
                raise InputError(
                    f"{source} has another affine than the data, so its voxels lie elsewhere; "
                    "resample it to their grid, or give it their affine"
                )
        return values.reshape(self.mask.shape)[self.mask].astype(float) * slope + intercept

    def spread(self, values: Array, outside: float = np.nan) -> Array:
        """Return values by (voxel, ...) as a map by (x, y, z, ...)."""
        found = np.full(self.mask.shape + values.shape[1:], outside, values.dtype)
        found[self.mask] = values
        return found

    def write(self, path: Path, values: Array, outside: float = np.nan) -> None:
        """Write values by (voxel, ...) as compressed NIfTI, in the place and units of the data."""
        import nibabel

        volume = self.spread(values, outside)
        kind = nibabel.Nifti1Image if max(volume.shape) < 2**15 else nibabel.Nifti2Image
        image = kind(volume, np.eye(4) if self.affine is None else self.affine)
        if hasattr(self.header, "get_qform"):
            image.set_qform(*self.header.get_qform(coded=True))
            image.set_sform(*self.header.get_sform(coded=True))
            image.header["xyzt_units"] = self.header["xyzt_units"] % 8  # That of space alone.
        write_whole(path, gzip.compress(image.to_bytes(), compresslevel=1, mtime=0))


def read_image(given: Any, count: int, mask: Any, source: object) -> tuple[Floats, Grid]:
    """Return the signals within the mask by (voxel, measurement), and their grid."""
    values, (slope, intercept), image = _opened(given, source)
    volumes = [side for side in values.shape[3:] if side != 1]
    if values.ndim < 3 or (volumes or [1]) != [count]:
        raise InputError(
            f"{source} is {_sides(values.shape)}, but the protocol has {count:,} measurements; "
            f"give a 4D image, x × y × z × {count}, with the volumes in the protocol's order"
        )
    affine, header = getattr(image, "affine", None), getattr(image, "header", None)
    grid = Grid(np.ones(values.shape[:3], bool), affine, header)
    if mask is not None:
        mask = Path(mask) if isinstance(mask, str | os.PathLike) else mask
        name = mask if isinstance(mask, Path) else "the mask"
        if not (chosen := np.nan_to_num(grid.inside(mask, name)) != 0).any():
            raise InputError(f"{name} is empty; mark the voxels to fit with 1")
        grid = Grid(chosen.reshape(grid.mask.shape), affine, header)
    found = values[grid.mask].reshape(-1, count).astype(float)
    found *= slope
    found += intercept
    return found, grid
