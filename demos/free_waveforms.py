"""Linear, planar and spherical encoding of the same axons, by free waveforms.

    python free_waveforms.py [FILE ...]

The files are those of NOW or FWF, with the times in their names. Without any, it writes its own.
Averaged over directions, the signals part at high b, the more so the less round the cells are.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI
from showing import say, show

import spindoctor_fx as sd


def write(folder: Path, samples: int = 25) -> list[Path]:
    """Write the parts A and B of three waveforms, as NOW names them."""
    time = np.linspace(0, 1, samples)[:, None]
    # Each part refocuses by itself. The sines are mixed so that their b-tensor is a sphere.
    lobes = np.sin(2 * np.pi * time * [1, 2, 3])
    fine = np.linspace(0, 1, 20_001)
    g = np.column_stack([np.interp(fine, time[:, 0], lobe) for lobe in lobes.T])
    q = np.cumsum(g, axis=0) - g / 2
    even = lobes @ np.linalg.inv(np.linalg.cholesky(q.T @ q)).T
    files = []
    for shape, axes in (("linear", [1, 0, 0]), ("planar", [0, 1, 1]), ("spherical", [1, 1, 1])):
        part = even * axes / np.abs(even * axes).max()
        for letter in "BA":
            file = folder / f"{shape}_dur-30.00_8.00_30.00_{letter}.txt"
            np.savetxt(file, part, "%.6f", header=str(samples), comments="")
        files.append(file)
    return files


def simulate(
    files: Sequence[Path], b: Sequence[float] = (0, 500, 1000, 2000), directions: int = 12
) -> sd.Result:
    axon = sd.Layers(shape="cylinder", radii=[2], height=200)
    sequences = [sd.Waveform(file=file) for file in files]
    protocol = sd.Protocol(sequences=sequences, b=b, directions=directions)
    return sd.simulate(axon, sd.Tissue(diffusivity=2e-3), protocol)


def main() -> None:
    files = [Path(name) for name in sys.argv[1:]]
    if not files and MPI.COMM_WORLD.rank == 0:
        (folder := Path("out/free_waveforms")).mkdir(parents=True, exist_ok=True)
        files = write(folder)
    result = simulate(MPI.COMM_WORLD.bcast(files))
    show(result, "free_waveforms")
    say("sequence  b_delta  mean attenuation at b =", *np.unique(result.dataset.b))
    for number, signals in result.attenuation.groupby("sequence"):
        shape = result.dataset.b_delta.sel(measurement=signals.measurement).mean().item()
        say(f"{number:8} {shape:8.2f} ", signals.groupby("b").mean().values.round(4))


if __name__ == "__main__":
    main()
