"""A mesh that is made on rank 0, with its degree, and the way that it reaches the other ranks."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.parallel import on_root
from spindoctor_fx.core.storage import digest
from spindoctor_fx.discretization.memory import Size
from spindoctor_fx.geometry.mesh import store
from spindoctor_fx.geometry.mesh.summary import MeshSummary, summarise
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


@dataclass(frozen=True, eq=False)
class Discretization:
    """A mesh and a degree of the elements. Every rank has one.

    Attributes:
        source: The file with the mesh; or without one, the mesh on rank 0 and None elsewhere.
        summary: The measures of the mesh as it is solved.
        key: A fingerprint of all that the mesh was made from.
        capped: Whether the mesh stands for cylinders with flat ends.
        errors: For a mesh that was refined adaptively, the estimates for "signal" and "adc".
    """

    source: Path | TaggedMesh | None
    summary: MeshSummary
    degree: int
    key: str = ""
    capped: bool = False
    errors: dict[str, float] | None = None

    def fingerprint(self, levels: Floats | None = None) -> str:
        """Return its key in checkpoints and stored bases, given the nodes of any separate axis."""
        return digest(self.key, self.summary.nodes, self.summary.cells, self.degree, levels)

    @property
    def size(self) -> Size:
        """The estimated size of the problem."""
        return Size(self.summary.nodes, self.summary.cells, self.summary.dimension, self.degree)

    def share(self, world: MPI.Intracomm, part: int, parts: int) -> store.MeshShare:
        """Return this rank's share. All ranks call this together, each for the share it wants."""
        if isinstance(self.source, Path):
            return store.read_share(self.source, part, parts)
        if self.source is not None and world.size == 1:
            return store.share_of(self.source)
        wishes = world.gather((part, parts))
        if wishes is None or self.source is None:
            return world.scatter(None)
        return world.scatter([store.share_of(self.source, *wish) for wish in wishes])


def discretize(
    comm: MPI.Intracomm,
    build: Callable[[], TaggedMesh],
    degree: int,
    capped: bool,
    file: Path | None,
    key: str,
) -> Discretization:
    """Build a mesh on rank 0. With a `file` to keep it in under its `key`, that is done once."""
    kept: list[TaggedMesh] = []

    def make() -> MeshSummary:
        if file and (summary := store.stored_summary(file, key)):
            return summary
        summary = summarise(mesh := build(), capped)
        if file:
            store.store_mesh(file, mesh, summary, key)
        else:
            kept.append(mesh)
        return summary

    summary = on_root(comm, make)
    return Discretization(kept[0] if kept else file, summary, degree, key, capped)
