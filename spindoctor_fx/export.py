"""Export signals as a diffusion-weighted image, for the tools that analyse scans."""

import gzip
import os
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import write_whole
from spindoctor_fx.io.folder import prepare
from spindoctor_fx.result import Result, writes

_NIFTI_1_SIDE = 2**15 - 1  # NIfTI-1 stores each side of an image in a signed 16-bit integer.
_MOST_VALUES = 2**28  # 1 GiB of float32, which is held in memory up to three times.

# DIPY takes the vectors in voxel axes, and so does FSL if the determinant is negative. MRtrix turns
# them into scanner axes. Only -I has a negative determinant and leaves every tensor as it is.
_AFFINE = np.diag([-1.0, -1, -1, 1])


def export_nifti(
    result: Result,
    path: str | os.PathLike[str],
    *,
    snr: float | None = None,
    seed: int = 0,
    voxels: int = 1,
) -> None:
    """Write NAME.nii or NAME.nii.gz, with FSL's NAME.bval and NAME.bvec. Only rank 0 does.

    The image has the magnitude of each measurement over the initial magnetization, in their
    order. If none has b = 0, one is added at the end. DIPY, FSL and MRtrix all see tensors in
    the tissue's axes. The image is NIfTI-1, or NIfTI-2 if it has more than 32,767 volumes.

    Args:
        result: The result whose signals are written.
        path: The name of the image.
        snr: The first sequence's signal at b = 0 over the σ of Rician noise; by default no noise.
        seed: The seed of the noise. The same seed gives the same image.
        voxels: The number of copies to write, each with its own noise.

    Examples:
        >>> sd.export_nifti(result, "dwi.nii.gz", snr=30, voxels=10)
        >>> from pathlib import Path
        >>> Path("dwi.bval").read_text().split()
        ['0', '1000']
    """
    file = Path(path)
    stem = file.name.removesuffix(".gz").removesuffix(".nii")
    if file.name not in (f"{stem}.nii", f"{stem}.nii.gz"):
        raise InputError(f"{file}: end the name with .nii or .nii.gz")
    if (snr is not None and not snr > 0) or seed < 0 or not 1 <= voxels <= _NIFTI_1_SIDE:
        raise InputError("snr must be above 0, seed 0 or more, and voxels from 1 to 32767")
    signals, data = result.signal.values, result.dataset
    volumes = len(signals) + bool(data["b"].values.all())
    if voxels * volumes > _MOST_VALUES:
        raise InputError(
            f"{file}: {voxels} voxels of {volumes} volumes would take more than 1 GiB; give at "
            f"most {_MOST_VALUES // volumes} voxels, and export again with another seed for more"
        )
    if not writes(result):
        return
    table = np.array([data[name] for name in ("b", "ux", "uy", "uz")])
    table[1:, table[0] == 0] = 0
    at_rest = data["signal_b0"].values[data["sequence"].values.argmin()]
    if table[0].all():
        signals, table = np.append(signals, at_rest), np.pad(table, ((0, 0), (0, 1)))
    initial = (data["volume"] @ data["density"]).item()
    random, sigma = np.random.default_rng(seed), at_rest / snr if snr else 0
    values = np.empty((voxels, 1, 1, volumes), np.float32)
    for voxel in values:
        voxel[:] = np.abs(signals + sigma * random.normal(size=2 * volumes).view(complex)) / initial
    image = _image(values)
    prepare(file.parent)
    write_whole(file, gzip.compress(image, mtime=0) if file.suffix == ".gz" else image)
    for suffix, rows in ((".bval", table[:1]), (".bvec", table[1:])):
        lines = (" ".join(f"{value + 0:.10g}" for value in row) + "\n" for row in rows)
        write_whole(file.with_name(stem + suffix), "".join(lines))


def _image(values: Array) -> bytes:
    """Return the content of a NIfTI file with these values, by (x, y, z, volume)."""
    import nibabel

    kind = nibabel.Nifti1Image if values.shape[-1] <= _NIFTI_1_SIDE else nibabel.Nifti2Image
    image = kind(values, _AFFINE)
    image.set_qform(_AFFINE, "scanner")
    image.set_sform(_AFFINE, "scanner")
    image.header.set_xyzt_units("mm")
    return bytes(image.to_bytes())
