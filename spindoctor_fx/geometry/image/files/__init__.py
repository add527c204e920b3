"""Read the pixels of a label image, and their size, from its file."""

from pathlib import Path

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile.decoding import read_bytes
from spindoctor_fx.geometry.image.files import arrays, pictures
from spindoctor_fx.geometry.image.raster import Raster

_HDF5 = b"\x89HDF\r\n\x1a\n"


def read_raster(path: Path, dataset: str | None) -> Raster:
    """Read an image, whose format is told by its content where possible."""
    start, name = read_bytes(path, 520), path.name.lower()
    if start.startswith(b"version https://git-lfs") or start.startswith(b"/annex/objects"):
        raise InputError(f"{path} only points to the image; get it with git lfs or git annex")
    try:
        if _HDF5 in (start[:8], start[512:]):
            return arrays.read_hdf5(path, dataset, matlab=start.startswith(b"MATLAB"))
        if start.startswith(b"MATLAB") or name.endswith(".mat"):
            return arrays.read_matlab(path, dataset)
        if dataset is not None:
            raise InputError("applies only to HDF5 and .mat files; remove it", "geometry.dataset")
        if start.startswith(b"\x93NUMPY"):
            return arrays.read_numpy(path)
        if start.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
            return pictures.read_tiff(path)
        if name.endswith((".nii", ".nii.gz", ".hdr", ".img")):
            return arrays.read_nifti(path)
        return pictures.read_picture(path, start)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The libraries raise many unrelated types for a damaged file.
        reason = " ".join(str(error).split())
        raise InputError(f"{path} cannot be read ({reason:.150}); save or copy it again") from None
