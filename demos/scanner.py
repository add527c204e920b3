"""From a scanner's table to a noisy image; and three shapes of b-tensor on the same axon."""

from pathlib import Path

import numpy as np
from mpi4py import MPI
from showing import say, show

import spindoctor_fx as sd

AXON = sd.Layers(shape="cylinder", radii=[2], height=100)
WATER = sd.Tissue(diffusivity=2e-3)
TIMING = {"small_delta": "8 ms", "big_delta": "12 ms", "ramp": "0.5 ms"}


def write_table(file: Path) -> Path:
    """An MRtrix table, in place of your own."""
    if MPI.COMM_WORLD.rank == 0:
        file.parent.mkdir(parents=True, exist_ok=True)
        vectors = np.random.default_rng(0).normal(size=(30, 3))
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
        np.savetxt(file, [[0, 0, 0, 0], *([*v, b] for b in (300, 1000) for v in vectors)], "%.6f")
    MPI.COMM_WORLD.Barrier()
    return file


def simulate(table: Path) -> sd.Result:
    return sd.simulate(AXON, WATER, sd.Protocol(sequences=sd.PGSE(**TIMING), scheme=table))


def shapes() -> sd.Result:
    sequences = [sd.BTensor(shape=shape, **TIMING) for shape in ("linear", "planar", "spherical")]
    return sd.simulate(AXON, WATER, sd.Protocol(sequences=sequences, b=1000, directions=[0, 0, 1]))


def main() -> None:
    result = simulate(write_table(Path("out/scanner/table.b")))
    show(result, "scanner")
    sd.export_nifti(result, "out/scanner/dwi.nii.gz", snr=30, voxels=100)
    say("see out/scanner/dwi.nii.gz")
    show(shapes(), "b_tensors")


if __name__ == "__main__":
    main()
