"""Cells from several files, joined where they overlap, in a tight extra-cellular space.

`imported_cells.py "cells/*.ply"` takes your own. Without a pattern it makes three cells with
nuclei, of which the first two overlap.
"""

import sys
from pathlib import Path

from mpi4py import MPI
from showing import show

import spindoctor_fx as sd

CENTRES = [(0, 0, 0), (6, 1.5, 0.5), (1, 8, 1)]


def write_cells(folder: Path, count: int = 3) -> Path:
    """Write a file for each cell, in place of your own, and return their pattern."""
    if MPI.COMM_WORLD.rank == 0:
        import pyvista as pv

        folder.mkdir(parents=True, exist_ok=True)
        ball = pv.Icosphere(nsub=1)
        cell = ball.scale([4, 3, 3]).merge(ball.scale([1.5, 1.5, 1.5]))
        for number, centre in enumerate(CENTRES[:count], start=1):
            cell.translate(centre).save(folder / f"cell{number}.stl")
    MPI.COMM_WORLD.Barrier()
    return folder / "cell*.stl"


def simulate(pattern: Path, b: list[float], accuracy: float = 1e-3) -> sd.Result:
    return sd.simulate(
        sd.MeshFile(file=pattern, join=True, ecs="tight"),
        sd.Tissue(diffusivity=2e-3, permeability=1e-5),
        sd.Protocol(
            sequences=sd.PGSE(small_delta="10 ms", big_delta="13 ms"), b=b, directions=[(1, 1, 0)]
        ),
        solver=sd.Solver(accuracy=accuracy),
        output=sd.Output(fields=True),
    )


if __name__ == "__main__":
    files = Path(sys.argv[1]) if len(sys.argv) > 1 else write_cells(Path("out/cells"))
    show(simulate(files, [0, 1000, 3000]), "imported_cells")
