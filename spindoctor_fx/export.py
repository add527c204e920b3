"""Signals as a diffusion-weighted image, for the tools that analyse scans."""

import gzip
import os
from pathlib import Path

import numpy as np

from spindoctor_fx.errors import InputError
from spindoctor_fx.formats.folder import prepare
from spindoctor_fx.result import Result
from spindoctor_fx.storage import write_whole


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
    order. If none has b = 0, one is added at the end. The tissue's axes are the voxel axes.

    Args:
        snr: Adds Rician noise, whose σ is the first sequence's signal at b = 0 over this.
        seed: Of the noise.
        voxels: How many copies to write, each with its own noise.
    """
    file = Path(path)
    stem = file.name.removesuffix(".gz").removesuffix(".nii")
    if file.name not in (f"{stem}.nii", f"{stem}.nii.gz"):
        raise InputError(f"{file}: end the name with .nii or .nii.gz")
    if (snr is not None and not snr > 0) or seed < 0 or not 1 <= voxels < 2**15:
        raise InputError("snr must be above 0, seed 0 or more, and voxels from 1 to 32767")
    signals, data = result.signal.values, result.dataset
    if result._rank > 0:
        return
    import nibabel

    table = np.array([data[name] for name in ("b", "ux", "uy", "uz")])
    table[1:, table[0] == 0] = 0
    at_rest = data["signal_b0"].values[data["sequence"].values.argmin()]
    if table[0].all():
        signals, table = np.append(signals, at_rest), np.pad(table, ((0, 0), (0, 1)))
    noise = np.random.default_rng(seed).normal(size=(voxels, 1, 1, 2 * len(signals))).view(complex)
    values = (
        np.abs(signals + noise * (at_rest / snr if snr else 0))
        / (data["volume"] @ data["density"]).item()
    )
    # With a negative determinant, FSL's convention and DIPY's read the vectors alike.
    image = nibabel.Nifti1Image(values.astype(np.float32), np.diag([-1.0, 1, 1, 1])).to_bytes()
    prepare(file.parent)
    write_whole(file, gzip.compress(image, mtime=0) if file.suffix == ".gz" else image)
    for suffix, rows in ((".bval", table[:1]), (".bvec", table[1:])):
        lines = (" ".join(f"{value + 0:.10g}" for value in row) + "\n" for row in rows)
        write_whole(file.with_name(stem + suffix), "".join(lines))
