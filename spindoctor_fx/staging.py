"""From a case to an engine on a grid that is good enough for it."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.hardness import hardest
from spindoctor_fx.analytical.series import exact_summary
from spindoctor_fx.case import Case
from spindoctor_fx.checkpoint import fingerprint
from spindoctor_fx.discretization import (
    demands,
    fineness,
    generated_grid,
    halvings_for,
    imported_grids,
    recipe_for,
)
from spindoctor_fx.engine import Engine
from spindoctor_fx.formats import folder as layout
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.imported import Imported
from spindoctor_fx.geometry.layers import Layers
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.grid import Grid
from spindoctor_fx.ladder import climb
from spindoctor_fx.limits import Memory, estimate, estimate_halved
from spindoctor_fx.medium import lay_on
from spindoctor_fx.mesh.anatomy import Anatomy, anatomy_of
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.parallel import on_root
from spindoctor_fx.plausibility import flag_units
from spindoctor_fx.progress import Progress
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.storage import digest

type Trial = Callable[[Engine, Sequence[Encoding]], list[Echo]]


class Staging:
    """Checks a case against its geometry and the machine when it is made. All is collective.

    Attributes:
        shape: A fingerprint of the geometry and of its files.
        media: All that the grid must be good for: the case's own, unless a sweep sets others.
        halvings: How often an imported mesh was halved for the last engine.
    """

    def __init__(self, case: Case, comm: MPI.Intracomm, progress: Progress) -> None:
        self.case, self._comm, self._progress = case, comm, progress
        self._imported: TaggedMesh | None = None
        self._memory, self.halvings = Memory(comm), 0
        flag_units(case)
        if isinstance(case.geometry, Generated) and case.solver.method != "analytical":
            on_root(comm, lambda: self._memory.require(case, estimate(case)))
        with progress.phase("mesh"):
            anatomy, self.shape = on_root(comm, self._survey)
        self.medium = lay_on(case.tissue, anatomy)
        self.media = [self.medium]

    def _read(self, geometry: Imported, needs: Fineness) -> None:
        self._imported = geometry._read(needs)

    def _survey(self) -> tuple[Anatomy, str]:
        geometry = self.case.geometry
        if isinstance(geometry, Imported):
            self._read(geometry, fineness(self.case))
        anatomy = geometry._anatomy() if self._imported is None else anatomy_of(self._imported)
        return anatomy, digest(geometry.kind, fingerprint(geometry, "file"), *geometry._sources())

    def engine(
        self,
        tasks: Sequence[Encoding],
        folder: Path | None,
        trial: Trial,
        halvings: int | None = None,
    ) -> Engine:
        """For these encodings. The mesh and any basis are kept in the folder."""
        case, comm, geometry = self.case, self._comm, self.case.geometry
        file = folder and folder / layout.MESH

        def start(grid: Grid) -> Engine:
            return self._start(grid, tasks, folder)

        if case.solver.method == "analytical":
            assert isinstance(geometry, Layers)
            return start(Grid(None, exact_summary(geometry), 0, self.shape, exact=geometry))
        if isinstance(geometry, Generated):
            if self.media[0] is not self.medium:
                on_root(comm, lambda: self._memory.require(case, estimate(case, self.media)))
            with self._progress.phase("mesh"):
                sizes = on_root(comm, lambda: recipe_for(case, geometry, self.media))
                return start(generated_grid(comm, sizes, file, self.shape))
        assert isinstance(geometry, Imported)
        recipe = geometry._recipe(needs := fineness(case, self.media))
        if recipe != geometry._recipe(fineness(case)):
            on_root(comm, lambda: self._read(geometry, needs))
        mesh, self._imported = self._imported, None
        slowest, wanted = min(medium.slowest for medium in self.media), demands(case)
        if halvings is None:
            halvings = int(comm.bcast(mesh and halvings_for(case, mesh, wanted, slowest)))
        points, cells = comm.bcast(mesh and (len(mesh.points), len(mesh.cells)))
        shape = digest(self.shape, *recipe) if recipe else self.shape
        make = imported_grids(comm, geometry, mesh, file, shape)

        def grids(halvings: int, degree: int) -> Grid:
            self.halvings = halvings
            self._memory.require(case, estimate_halved(points, cells, halvings, degree))
            with self._progress.phase("mesh"):
                return make(halvings, degree)

        if case.mesh._overridden:
            grid = grids(halvings, case.mesh.degree or 2)
            del mesh, make  # From here on no rank needs the whole mesh.
            return start(grid)
        typical = [Encoding(e.profile, e.axes / np.sqrt(e.b * slowest)) for e in wanted if e.b]
        probes = hardest(tasks, slowest, 3) or hardest(typical, slowest, 3)
        return climb(
            grids, start, lambda engine: trial(engine, probes), halvings, case.solver.accuracy
        )

    def _start(self, grid: Grid, tasks: Sequence[Encoding], folder: Path | None) -> Engine:
        case, comm = self.case, self._comm
        key = digest(grid.name, fingerprint(case.tissue))
        store = None if folder is None else (folder / layout.BASIS, key)
        settings = Settings(
            case.solver, case.output._times, not case.mesh._overridden, store, comm.rank == 0
        )
        count = max(sum(bool(task.b) for task in tasks), len(case.protocol._sequences))
        with self._progress.phase("assemble"):
            first = max(self.media, key=lambda medium: len(medium.open_contacts))
            engine = Engine(comm, grid, first, settings, count * len(self.media))
        size = (
            f"{grid.summary.nodes:,} nodes{'' if grid.levels is None else ' across'}, "
            f"degree {grid.degree}, {engine.problem.unknowns:,} unknowns"
        )
        groups = f"{engine.groups} group(s) of {engine.comm.size} rank(s)"
        self._progress.say(f"{'no mesh' if grid.exact else size}; {groups}")
        return engine
