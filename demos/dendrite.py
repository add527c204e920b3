"""A dendrite branch: one built here with Gmsh, or yours, as in `python dendrite.py MESH`."""

import sys
from pathlib import Path

import gmsh
from mpi4py import MPI
from showing import show

import spindoctor_fx as sd

# Each segment's start, its extent and its radius, in µm.
SEGMENTS = [
    ((0, 0, 0), (30, 0, 0), 1.0),
    ((30, 0, 0), (25, 18, 4), 0.7),
    ((30, 0, 0), (22, -15, -6), 0.6),
    ((55, 18, 4), (20, 2, 8), 0.5),
    ((55, 18, 4), (8, 19, -3), 0.45),
]


def build_branch(file: Path, segments: int = len(SEGMENTS)) -> Path:
    if MPI.COMM_WORLD.rank == 0:
        file.parent.mkdir(parents=True, exist_ok=True)
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 10)
        occ, parts = gmsh.model.occ, []
        for start, extent, radius in SEGMENTS[:segments]:
            end = [a + b for a, b in zip(start, extent, strict=True)]
            parts += [
                (3, occ.addCylinder(*start, *extent, radius)),
                (3, occ.addSphere(*end, 1.4 * radius)),
            ]
        occ.fuse(parts[:1], parts[1:])
        occ.synchronize()
        gmsh.model.addPhysicalGroup(
            3, [tag for _, tag in gmsh.model.getEntities(3)], name="dendrite"
        )
        gmsh.model.mesh.generate(3)
        gmsh.write(str(file))
        gmsh.finalize()
    MPI.COMM_WORLD.Barrier()
    return file


def simulate(
    file: Path, b: tuple[float, ...] = (0, 100, 500, 1000, 2000, 3000, 6000, 10000)
) -> sd.Result:
    sequence = sd.PGSE(small_delta="10 ms", big_delta="13 ms")
    protocol = sd.Protocol(sequences=sequence, b=b, directions=[[1, 1, 0]])
    tissue = sd.Tissue(diffusivity=2e-3)
    return sd.simulate(sd.MeshFile(file=file), tissue, protocol, output=sd.Output(fields=True))


def main() -> None:
    file = Path(sys.argv[1]) if sys.argv[1:] else build_branch(Path("out/dendrite/branch.msh"))
    show(simulate(file), "dendrite")


if __name__ == "__main__":
    main()
