"""From a shape's file straight to its signal: `morphology.py [NEURON.swc | CELL.stl | CELL.ply]`.

Without a file it makes a small neuron, and a cell with a nucleus as two nested surfaces.
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from showing import show

import spindoctor_fx as sd

NEURON = """\
# number, type, x, y, z, radius, parent
1 1   0   0  0  6   -1
2 3   8   2  0  1.5  1
3 3  20   4  2  1.2  2
4 3  30  14  4  0.7  3
5 3  34  -3  0  0.8  3
6 3  -7  -4  1  1.2  1
7 3 -18  -6  8  0.9  6
8 3 -24 -18  9  0.6  7
9 3 -28   2 12  0.6  7
"""
PROTOCOL = sd.Protocol(
    sequences=sd.PGSE(small_delta="10 ms", big_delta="13 ms"), b=[0, 100, 500, 1000], directions=6
)


def write_shapes(folder: Path) -> list[Path]:
    """In place of your own."""
    files = [folder / "neuron.swc", folder / "cell.stl"]
    if MPI.COMM_WORLD.rank == 0:
        import pyvista as pv

        folder.mkdir(parents=True, exist_ok=True)
        files[0].write_text(NEURON)
        ball = pv.Icosphere(nsub=2)
        ball.scale([8, 5, 4]).merge(ball.scale(np.full(3, 2.5)).translate([2, 0, 0])).save(files[1])
    MPI.COMM_WORLD.Barrier()
    return files


def simulate(file: Path) -> sd.Result:
    kind = sd.SWC if file.suffix.lower() == ".swc" else sd.MeshFile
    tissue = sd.Tissue(diffusivity=2e-3)
    return sd.simulate(kind(file=file), tissue, PROTOCOL, output=sd.Output(fields=True))


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or write_shapes(Path("out/shapes")):
        show(simulate(path), path.stem)
