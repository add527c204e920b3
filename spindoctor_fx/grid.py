"""A mesh made on rank 0, with its degree, and the way that it reaches the other ranks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx.arrays import Floats
from spindoctor_fx.geometry.layers import Layers
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.refine import extruded
from spindoctor_fx.mesh.store import (
    MeshShare,
    load_mesh,
    read_share,
    share_of,
    store_mesh,
    stored_summary,
)
from spindoctor_fx.mesh.summary import MeshSummary, slanted_normals, summarise
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.parallel import on_root
from spindoctor_fx.storage import digest


@dataclass(frozen=True, eq=False)
class Grid:
    """What the finite elements live on. Every rank has one.

    Attributes:
        source: The file with the mesh; or without one, the mesh on rank 0 and None elsewhere.
        summary: Of the mesh as it is solved.
        key: A fingerprint of all that a stored mesh was made from.
        levels: If the mesh is a cross-section, the nodes along the axis.
        capped: Whether it stands for cylinders with flat ends.
        exact: Instead of a mesh, the layers that are solved analytically.
        imported: Whether the mesh comes from a file.
        errors: For a mesh that was refined adaptively, the estimates for "signal" and "adc".
    """

    source: Path | TaggedMesh | None
    summary: MeshSummary
    degree: int
    key: str = ""
    levels: Floats | None = None
    capped: bool = False
    exact: Layers | None = None
    imported: bool = False
    errors: dict[str, float] | None = None

    @cached_property
    def name(self) -> str:
        """Differs between any two grids of one case."""
        return digest(self.key, self.summary.nodes, self.summary.cells, self.degree, self.levels)

    @property
    def solid(self) -> MeshSummary:
        """The measures in three dimensions."""
        if self.levels is None:
            return self.summary
        return self.summary.extruded(float(np.ptp(self.levels)), self.capped)

    @property
    def unknowns(self) -> int:
        """About how many."""
        return estimate_unknowns(
            self.summary.nodes, self.summary.cells, self.summary.dimension, self.degree
        )

    def slanted_normals(self, comm: MPI.Intracomm, medium: Medium) -> Floats:
        """∫ n nᵀ / √(n·σn) ds over the whole boundary of each compartment. Collective."""
        if medium.isotropic or self.exact is not None:  # n·σn is the same all over each wall.
            along = np.diagonal(medium.tensors, axis1=1, axis2=2)
            return np.asarray(self.solid.compartment_normals / np.sqrt(along[..., None]))

        def measure() -> Floats:
            mesh = load_mesh(self.source) if isinstance(self.source, Path) else self.source
            assert mesh is not None
            if self.levels is not None:
                mesh = extruded(mesh, np.linspace(0, np.ptp(self.levels), 4))
            return slanted_normals(mesh, medium.tensors)

        return on_root(comm, measure)

    def share(self, world: MPI.Intracomm, part: int, parts: int) -> MeshShare:
        """This rank's share. Collective over the world, whose ranks may want different ones."""
        if isinstance(self.source, Path):
            return read_share(self.source, part, parts)
        if self.source is not None and world.size == 1:
            return share_of(self.source)
        wishes = world.gather((part, parts))
        if wishes is None or self.source is None:
            return world.scatter(None)
        return world.scatter([share_of(self.source, *wish) for wish in wishes])


def estimate_unknowns(nodes: float, cells: float, dimension: int, degree: int) -> int:
    """From Euler's formula, with a tenth of the facets on walls."""
    facets = 0.55 * (dimension + 1) * cells
    edges, faces = (nodes + facets - cells, facets) if dimension == 3 else (nodes + cells, cells)
    return int(nodes + (degree - 1) * edges + (degree == 3) * faces)


def make_grid(
    comm: MPI.Intracomm,
    build: Callable[[], TaggedMesh],
    degree: int,
    capped: bool,
    store: tuple[Path, str] | None,
) -> Grid:
    """Build on rank 0. With a (file, recipe) to `store` it under, a mesh is built only once."""
    kept: list[TaggedMesh] = []

    def make() -> MeshSummary:
        if store is not None and (summary := stored_summary(*store)) is not None:
            return summary
        mesh = build()
        summary = summarise(mesh, capped)
        if store is None:
            kept.append(mesh)
        else:
            store_mesh(store[0], mesh, summary, store[1])
        return summary

    file, key = store or (None, "")
    grid = Grid(file, on_root(comm, make), degree, key, capped=capped)
    return replace(grid, source=kept[0]) if kept else grid
