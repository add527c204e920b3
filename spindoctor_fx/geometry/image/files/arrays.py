"""Read label arrays: NumPy, NIfTI, HDF5 and MATLAB."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.geometry.image.raster import Raster, check_shape

_NIFTI_UNITS = {1: 1e6, 2: 1e3, 3: 1.0}
_NAMES = (r"labels?|seg(mentation)?s?|masks?", r".*(label|seg|mask).*")
_NOT_NUMBERS = {"char", "cell", "struct", "sparse", "object", "function", "opaque"}


def read_numpy(path: Path) -> Raster:
    """Read a .npy file."""
    mapped = np.load(path, mmap_mode="r", allow_pickle=False)
    check_shape(path, mapped.shape)
    return Raster(np.array(mapped).T)


def read_nifti(path: Path) -> Raster:
    """Read a NIfTI image along its own axes. Its orientation in the scanner is not applied."""
    import nibabel

    image: Any = nibabel.load(path)
    check_shape(path, image.shape)
    if any(length > 1 for length in image.shape[3:]):
        raise InputError(f"{path} has several times or channels; save the labels as one volume")
    unit = _NIFTI_UNITS.get(int(image.header.get("xyzt_units", 0)) % 8)
    spacing = [float(f"{unit * size:.6g}") for size in image.header.get_zooms()[:3] if unit]
    return Raster(np.asarray(image.dataobj).copy(), spacing or None)


def read_hdf5(path: Path, dataset: str | None, matlab: bool) -> Raster:
    """Read one dataset of an HDF5 file, or one variable of a MATLAB file of version 7.3."""
    import h5py

    shapes = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and item.shape:
            text = item.attrs.get("MATLAB_class") == b"char"
            if not text and not name.startswith("#"):
                shapes[name] = item.shape

    with h5py.File(path, "r", locking=False) as file:
        file.visititems(note)
        item = file[_choose(path, shapes, dataset and dataset.strip("/"))]
        check_shape(path, item.shape)
        sizes = [holder.attrs.get("element_size_um") for holder in (item, item.parent, file)]
        known = [np.ravel(size)[::-1].tolist() for size in sizes if size is not None]
        spacing = [float(f"{float(size):.7g}") for size in known[0]] if known else None
        # MATLAB stores its arrays with the indices reversed.
        return Raster(item[()] if matlab else item[()].T, spacing)


def read_matlab(path: Path, dataset: str | None) -> Raster:
    """Read one variable of a MATLAB file up to version 7."""
    from scipy.io import loadmat, whosmat

    shapes = {name: shape for name, shape, kind in whosmat(path) if kind not in _NOT_NUMBERS}
    name = _choose(path, shapes, dataset)
    check_shape(path, shapes[name])
    return Raster(loadmat(path, variable_names=[name])[name].T)


def _choose(path: Path, shapes: Mapping[str, Sequence[int]], dataset: str | None) -> str:
    """Return the array that the user named, the only image, or the only one named like labels."""
    images = [name for name, shape in shapes.items() if sum(length > 1 for length in shape) > 1]
    if not images:
        raise InputError(f"{path} holds no 2D or 3D array of numbers; save the labels as one")
    if dataset is not None:
        if dataset not in shapes:
            cure = suggest(dataset, images)
            raise InputError(f"{path} has no array {dataset!r}; {cure}", "geometry.dataset")
        return dataset
    named = [[n for n in images if re.fullmatch(p, n.split("/")[-1], re.I)] for p in _NAMES]
    likely = next(filter(None, [*named, images]))
    if len(likely) > 1:
        raise InputError(
            f"is required, since {path} has several images; {suggest('', images)}",
            "geometry.dataset",
        )
    return likely[0]
