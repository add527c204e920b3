"""Export signals as a diffusion-weighted image, for the tools that analyse scans."""

import gzip
import os
from pathlib import Path

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import write_whole
from spindoctor_fx.io.dataset.points import by_point, leading, varied
from spindoctor_fx.io.dataset.shells import is_powder
from spindoctor_fx.io.folder import prepare
from spindoctor_fx.io.tables import points_csv
from spindoctor_fx.result import Result, check_sweep, writes

_NIFTI_1_SIDE = 2**15 - 1  # NIfTI-1 stores each side of an image in a signed 16-bit integer.
_MOST_VALUES = 2**28  # 1 GiB of float32, which is held in memory up to three times.

# DIPY takes the vectors in voxel axes, and so does FSL if the determinant is negative. MRtrix turns
# them into scanner axes. Only -I has a negative determinant and leaves every tensor as it is.
_AFFINE = np.diag([-1.0, -1, -1, 1])


def export_nifti(
    result: Result | xr.Dataset,
    path: str | os.PathLike[str],
    *,
    snr: float | None = None,
    seed: int = 0,
    voxels: int = 1,
) -> None:
    """Write NAME.nii or NAME.nii.gz, with FSL's NAME.bval and NAME.bvec. Only rank 0 does.

    The image has the magnitude of each measurement over the initial magnetization, in their
    order. If none has b = 0, one is added at the end. DIPY, FSL and MRtrix all see tensors in
    the tissue's axes. The image is NIfTI-1, or NIfTI-2 if a side is longer than 32,767.
    A powder average is given the direction x.

    A sweep has its points along x and their copies along y. The values of its parameters go to
    NAME_true.csv, and to a map NAME_true_PARAMETER.nii or .nii.gz for each.

    Args:
        result: The result, or the dataset of a sweep, whose signals are written.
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
    if isinstance(result, Result):
        data, _ = result.dataset, result.signal
    else:
        check_sweep(data := result)
        if "signal" not in data:
            raise InputError('this sweep has no signal; it needs "btpde" in solver.models')
    signals = by_point(data, "signal")
    points, volumes = len(signals), signals.shape[1] + bool(data["b"].values.all())
    if voxels * points * volumes > _MOST_VALUES:
        raise InputError(
            f"{file}: {voxels * points} voxels of {volumes} volumes would take more than 1 GiB; "
            f"give at most {_MOST_VALUES // (points * volumes)} voxels, and export again with "
            "another seed for more"
        )
    if not writes(result):
        return
    table = np.array([data[name] for name in ("b", "ux", "uy", "uz")])
    table[1] += is_powder(data)  # Any direction has a powder's signal, and readers need one.
    table[1:, table[0] == 0] = 0
    at_rest = by_point(data, "signal_b0")[:, [data["sequence"].values.argmin()]]
    if table[0].all():
        signals, table = np.hstack([signals, at_rest]), np.pad(table, ((0, 0), (0, 1)))
    density = by_point(data, "compartment_density" if leading(data) else "density")
    initial = np.nansum(by_point(data, "volume") * density, axis=1, keepdims=True)
    random, sigma = np.random.default_rng(seed), at_rest / snr if snr else 0
    values = np.empty((points, voxels, 1, volumes), np.float32)
    for voxel in range(voxels):
        noise = random.normal(size=(points, 2 * volumes)).view(complex)
        values[:, voxel, 0] = np.abs(signals + sigma * noise) / initial
    prepare(file.parent)
    _write_image(file, values if leading(data) else values.swapaxes(0, 1))
    for name in varied(data):
        truth = np.broadcast_to(by_point(data, name)[:, None, None], values.shape[:3])
        ending = file.name.removeprefix(stem)
        _write_image(file.with_name(f"{stem}_true_{name}{ending}"), truth.astype(float))
    if leading(data):
        write_whole(file.with_name(f"{stem}_true.csv"), points_csv(data))
    for suffix, rows in ((".bval", table[:1]), (".bvec", table[1:])):
        lines = (" ".join(f"{value + 0:.10g}" for value in row) + "\n" for row in rows)
        write_whole(file.with_name(stem + suffix), "".join(lines))


def _write_image(file: Path, values: Array) -> None:
    """Write a NIfTI file with these values, by (x, y, z) and perhaps volume."""
    import nibabel

    kind = nibabel.Nifti1Image if max(values.shape) <= _NIFTI_1_SIDE else nibabel.Nifti2Image
    image = kind(values, _AFFINE)
    image.set_qform(_AFFINE, "scanner")
    image.set_sform(_AFFINE, "scanner")
    image.header.set_xyzt_units("mm")
    content = image.to_bytes()
    write_whole(file, gzip.compress(content, mtime=0) if file.suffix == ".gz" else content)
