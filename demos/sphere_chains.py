"""Diffusion along and across beaded axons: `sphere_chains.py [CATERPILLAR_FILE]`.

Without a file it grows three axons, of which one has myelin with a node of Ranvier.
"""

import sys
from pathlib import Path

import numpy as np
from mpi4py import MPI
from showing import show

import spindoctor_fx as sd

BOX = 8
AXONS = [(2.2, 2.3, 1.3, 0.65), (5.8, 2.8, 1.0, 1), (3.8, 5.9, 1.1, 1)]
"""The place and the mean radius of each axon in µm, and its g-ratio."""

PROTOCOL = sd.Protocol(
    sequences=sd.PGSE(small_delta="5 ms", big_delta="10 ms"),
    b=[0, 1000],
    directions=[[1, 0, 0], [0, 0, 1]],
)


def grow(folder: Path, count: int = 3, beading: float = 0.25) -> Path:
    """Write undulating, beaded axons and their box as CATERPillar does."""
    file = folder / "axons.csv"
    if MPI.COMM_WORLD.rank == 0:
        rows = ["cell_type cell_id component component_id X Y Z inner_radius outer_radius"]
        for cell, (x, y, radius, ratio) in enumerate(AXONS[:count]):
            for z in np.arange(-1, BOX + 1, radius / 5):
                phase = 2 * np.pi * z / BOX + 2 * cell
                outer = radius * (1 + beading * np.cos(2 * phase))
                inner, node = ratio * outer, abs(z - BOX / 2) < 1.2
                place = f"{x + 0.3 * np.sin(phase):.4f} {y:.4f} {z:.4f}"
                rows.append(
                    f"axon {cell} axon 0 {place} {inner:.4f} {inner if node else outer:.4f}"
                )
        folder.mkdir(parents=True, exist_ok=True)
        file.write_text("\n".join(rows) + "\n")
        (folder / "axons_growth_info.txt").write_text(f"Voxel Size {BOX}\n")
    MPI.COMM_WORLD.Barrier()
    return file


def simulate(file: Path, only: str | None = None) -> sd.Result:
    geometry = sd.Spheres(file=file, only=only)
    return sd.simulate(
        geometry, sd.Tissue(diffusivity=2e-3), PROTOCOL, output=sd.Output(fields=True)
    )


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or [grow(Path("out/chains"))]:
        show(simulate(path), path.stem)
