"""From a case to the grid that it is solved on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.hardness import Wavenumbers
from spindoctor_fx.arrays import Floats
from spindoctor_fx.case import Case
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.imported import Imported
from spindoctor_fx.geometry.sizing import Fineness, Sizing
from spindoctor_fx.grid import Grid, make_grid
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.simplex import cell_volumes
from spindoctor_fx.mesh.tagged import EDGES, TaggedMesh
from spindoctor_fx.resolution import choose, sizing_for
from spindoctor_fx.storage import digest

_MESHER_VERSION = "0.1.0"
"""Part of the fingerprint of stored meshes. Change it only to have them all made again."""


def demands(case: Case) -> list[Encoding]:
    """The encodings that the mesh must be good for. An ADC asks as much as a weak gradient."""
    rows = case.protocol._measurements
    wanted = [row.encoding for row in rows] if "btpde" in case.solver.models else []
    units = {id(row.unit): row.unit for row in rows}.values()
    return wanted + [Encoding(unit.profile, 10 * unit.axes) for unit in units]


def fineness(case: Case, media: Sequence[Medium] = ()) -> Fineness:
    """What a shape that is meshed as it is read needs to know, of the case and a sweep's media."""
    areas = "sta" in case.solver.models or any(case.tissue._numbers("relaxivity"))
    areas = areas or any(medium.relaxivity.any() for medium in media)
    return Fineness(case.solver.accuracy, max(1e-9, *(e.q_max for e in demands(case))), areas)


@dataclass(frozen=True, eq=False)
class Recipe:
    """How to mesh a generated shape.

    Attributes:
        axis: If only the cross-section is meshed, the sizing of the axis.
    """

    geometry: Generated
    sizing: Sizing
    degree: int
    axis: Sizing | None

    def build(self) -> TaggedMesh:
        if self.axis is None:
            return self.geometry._mesh(self.sizing)
        return self.geometry._section(self.sizing)

    @property
    def levels(self) -> Floats | None:
        return None if self.axis is None else self.geometry._levels(self.axis)


def recipe_for(
    case: Case, geometry: Generated, media: Sequence[Medium], solid: bool = False
) -> Recipe:
    """The sizes that the accuracy asks for in all media; with `solid`, never for a section."""
    encodings, accuracy = demands(case), case.solver.accuracy
    waves = Wavenumbers.of(encodings, min(medium.slowest for medium in media))
    if case.solver.frame == "comoving" or geometry._repeats:
        # Spins at rest carry the whole wave, and its error drains them in proportion to b σ.
        fastest = max(medium.fastest for medium in media)
        carried = (e.q_max * max(1, e.b * fastest / 3) ** 0.2 for e in encodings)
        waves = replace(waves, lasting=max(1e-9, *carried))
    sizing, degree = choose(waves, accuracy, geometry._typical_radius(), case.mesh)
    axial = "btpde" in case.solver.models and any(e.axes[2].any() for e in encodings)
    separable = geometry._straight and all(medium.separable(axial) for medium in media)
    if separable and case.solver.reduce and not solid:
        return Recipe(geometry, sizing, degree, sizing_for(waves, min(accuracy / 100, 1e-5), 3))
    return Recipe(geometry, sizing, degree, None)


def generated_grid(comm: MPI.Intracomm, recipe: Recipe, file: Path | None, shape: str) -> Grid:
    """`shape` is a fingerprint of the geometry."""
    key = digest(shape, recipe.sizing, recipe.axis is None, _MESHER_VERSION)
    capped = recipe.geometry._capped
    grid = make_grid(comm, recipe.build, recipe.degree, capped, (file, key) if file else None)
    return replace(grid, levels=recipe.levels)


def imported_grid(
    comm: MPI.Intracomm,
    geometry: Imported,
    mesh: TaggedMesh | None,
    file: Path | None,
    shape: str,
    halvings: int,
    degree: int,
) -> Grid:
    """Halve and deform the `mesh` that rank 0 has."""

    def build() -> TaggedMesh:
        assert mesh is not None
        return geometry._finished(mesh, halvings)

    key = digest(shape, halvings, _MESHER_VERSION)
    grid = make_grid(comm, build, degree, False, (file, key) if file else None)
    return replace(grid, imported=True)


def halvings_for(
    case: Case, mesh: TaggedMesh, encodings: Sequence[Encoding], slowest: float
) -> int:
    """How often to halve an imported mesh: to reach `mesh.size`, or to hold the finest wave."""
    if case.mesh.size is None and case.mesh.degree is not None:
        return 0
    every = slice(None, None, 1 + len(mesh.cells) // 20_000)
    sample = replace(mesh, cells=mesh.cells[every])
    edges = np.diff(mesh.points[sample.cells[:, EDGES[3]]], axis=2)
    size = np.average(np.linalg.norm(edges, axis=3).mean(axis=(1, 2)), weights=cell_volumes(sample))
    wanted = case.mesh.size or 1.5 * sizing_for(Wavenumbers.of(encodings, slowest), 1e-2, 3).size
    return max(0, int(np.ceil(np.log2(size / wanted) - 0.1)))
