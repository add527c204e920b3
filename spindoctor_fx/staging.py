"""From a case to an engine on a grid that is good enough for it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.adaptivity.loop import refine
from spindoctor_fx.adaptivity.request import Request, size_of
from spindoctor_fx.analytical.series import exact_summary
from spindoctor_fx.case import Case
from spindoctor_fx.checkpoint import fingerprint
from spindoctor_fx.discretization import (
    demands,
    fineness,
    generated_grid,
    halvings_for,
    imported_grid,
    recipe_for,
)
from spindoctor_fx.engine import Engine
from spindoctor_fx.errors import warn
from spindoctor_fx.formats import folder as layout
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.imported import Imported
from spindoctor_fx.geometry.layers import Layers
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.grid import Grid
from spindoctor_fx.limits import Memory, estimate, estimate_halved
from spindoctor_fx.medium import lay_on
from spindoctor_fx.mesh.anatomy import Anatomy, anatomy_of
from spindoctor_fx.mesh.refine import halved
from spindoctor_fx.mesh.store import store_mesh, stored_refinement, stored_summary
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.parallel import on_root
from spindoctor_fx.plausibility import flag_units
from spindoctor_fx.progress import Progress
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.storage import digest


class Staging:
    """Checks a case against its geometry and the machine when it is made. All is collective.

    Attributes:
        shape: A fingerprint of the geometry and of its files.
        media: All that the grid must be good for: the case's own, unless a sweep sets others.
        extremes: Those of them for which the error of an imported mesh is estimated.
        solved: The measurements that this estimate has solved on the last engine's grid.
    """

    def __init__(self, case: Case, comm: MPI.Intracomm, progress: Progress) -> None:
        self.case, self._comm, self._progress = case, comm, progress
        self._imported: TaggedMesh | None = None
        self._memory, self.solved = Memory(comm), dict[Encoding, Echo]()
        flag_units(case)
        if isinstance(case.geometry, Generated) and case.solver.method != "analytical":
            on_root(comm, lambda: self._memory.require(case, estimate(case)))
        with progress.phase("mesh"):
            anatomy, self.shape = on_root(comm, self._survey)
        self.medium = lay_on(case.tissue, anatomy)
        self.media = self.extremes = [self.medium]

    def _read(self, geometry: Imported, needs: Fineness) -> None:
        self._imported = geometry._read(needs)

    def _survey(self) -> tuple[Anatomy, str]:
        geometry = self.case.geometry
        if isinstance(geometry, Imported):
            self._read(geometry, fineness(self.case))
        anatomy = geometry._anatomy() if self._imported is None else anatomy_of(self._imported)
        return anatomy, digest(geometry.kind, fingerprint(geometry, "file"), *geometry._sources())

    def engine(self, tasks: Sequence[Encoding], folder: Path | None, halvings: int = 0) -> Engine:
        """For these encodings. The mesh and any basis are kept in the folder.

        An imported mesh is halved `halvings` times before it is refined where that is needed.
        """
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
        shape = digest(self.shape, *recipe) if recipe else self.shape
        if not case.mesh._overridden:
            for _ in range(halvings):
                mesh = mesh and halved(mesh)
            return self._refined(geometry, mesh, (file, shape), start)
        slowest, degree = min(medium.slowest for medium in self.media), case.mesh.degree or 2
        halvings = int(comm.bcast(mesh and halvings_for(case, mesh, demands(case), slowest)))
        points, cells = comm.bcast(mesh and (len(mesh.points), len(mesh.cells)))
        self._memory.require(case, estimate_halved(points, cells, halvings, degree))
        with self._progress.phase("mesh"):
            grid = imported_grid(comm, geometry, mesh, file, shape, halvings, degree)
        del mesh  # From here on no rank needs the whole mesh.
        return start(grid)

    def _refined(
        self,
        geometry: Imported,
        mesh: TaggedMesh | None,
        store: tuple[Path | None, str],
        start: Callable[[Grid], Engine],
    ) -> Engine:
        """Refine an imported mesh adaptively, unless the same refinement is stored."""
        comm, (file, shape) = self._comm, store
        request = Request.of(self.case, self.extremes)
        recipe = digest(shape, request.key)
        if file and (summary := on_root(comm, lambda: stored_summary(file, recipe))):
            facts = on_root(comm, lambda: stored_refinement(file))
            return start(Grid(file, summary, imported=True, **facts))

        def level(coarse: TaggedMesh | None, degree: int) -> Engine:
            self._memory.require(self.case, comm.bcast(coarse and size_of(coarse, degree)))
            with self._progress.phase("mesh"):
                key = comm.bcast(coarse and digest(shape, coarse.points, coarse.cells))
                grid = imported_grid(comm, geometry, coarse, None, shape, 0, degree)
            return start(replace(grid, key=key))

        size = comm.bcast(mesh and request.first_size(mesh, comm.size))
        self._memory.require(self.case, size)
        with self._progress.phase("mesh"):
            mesh = mesh and request.first_mesh(mesh, size.degree)
        engine, self.solved = refine(comm, request, mesh, size.degree, level)
        grid = engine.grid
        if missed := _missed(grid.errors, request.tolerances):
            warn(
                f"solver.accuracy may not be met: refinement stops at {grid.unknowns:,} unknowns, "
                f"where {missed}; use more ranks, or set mesh.degree and mesh.size"
            )
        if file is not None:
            facts = {"degree": grid.degree, "key": grid.key, "errors": grid.errors}

            def keep() -> None:
                assert isinstance(grid.source, TaggedMesh)
                store_mesh(file, grid.source, grid.summary, "" if missed else recipe, facts)

            on_root(comm, keep)
            engine.grid = replace(grid, source=file)
        return engine

    def _start(self, grid: Grid, tasks: Sequence[Encoding], folder: Path | None) -> Engine:
        case, comm = self.case, self._comm
        key = digest(grid.name, fingerprint(case.tissue))
        store = None if folder is None else (folder / layout.BASIS, key)
        settings = Settings(
            case.solver,
            lambda profile: case.output._times(profile.duration),
            not case.mesh._overridden,
            store,
            comm.rank == 0,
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


def _missed(errors: dict[str, float] | None, tolerances: dict[str, float]) -> str:
    """Say how the estimated errors exceed their tolerances, if they do."""
    if errors is None:
        return "the mesh's error is unknown"
    names = {"signal": "error of the signals", "adc": "relative error of the ADC"}
    beyond = (kind for kind, error in errors.items() if error > tolerances[kind])
    return " and ".join(f"the {names[kind]} may be {errors[kind]:.0e}" for kind in beyond)
