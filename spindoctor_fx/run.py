"""The course of one run: mesh, assemble, solve, collect."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from spindoctor_fx import dataset
from spindoctor_fx.acquisition.encoding import Encoding, distinct
from spindoctor_fx.acquisition.hardness import hardest
from spindoctor_fx.arrays import Floats
from spindoctor_fx.case import Case
from spindoctor_fx.cautions import caution
from spindoctor_fx.discretization import (
    demands,
    generated_grid,
    halvings_for,
    imported_grids,
    recipe_for,
)
from spindoctor_fx.engine import Engine
from spindoctor_fx.fem.stack import versions
from spindoctor_fx.formats import folder as layout
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.meshfile import MeshFile
from spindoctor_fx.grid import Grid
from spindoctor_fx.ladder import climb
from spindoctor_fx.mesh.anatomy import Anatomy, anatomy_of
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.parallel import on_root
from spindoctor_fx.progress import Progress
from spindoctor_fx.result import Result
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.storage import digest
from spindoctor_fx.tissue import lay_on


class Run:
    """Every method is collective."""

    def __init__(self, case: Case, comm: MPI.Intracomm, folder: Path | None, shown: bool) -> None:
        self.case, self.comm, self.folder = case, comm, folder
        self.progress = Progress(shown and comm.rank == 0)
        self._imported: TaggedMesh | None = None
        with self.progress.phase("mesh"):
            anatomy, self._shape = on_root(comm, self._survey)
        self.medium = lay_on(case.tissue, anatomy)
        caution(case, self.medium)
        # Each measurement, and each one again without its gradient, for the attenuation.
        rows = case.protocol._measurements if "btpde" in case.solver.models else []
        rest = [Encoding(row.unit.profile, 0 * row.unit.axes).simplified() for row in rows]
        self._tasks, self._sources = distinct([row.encoding for row in rows] + rest)
        self._known: dict[int, Echo] = {}

    def _survey(self) -> tuple[Anatomy, str]:
        geometry = self.case.geometry
        if isinstance(geometry, MeshFile):
            self._imported = geometry._read()
        anatomy = geometry._anatomy() if self._imported is None else anatomy_of(self._imported)
        return anatomy, digest(geometry.model_dump(exclude={"file"}), *geometry._sources())

    def result(self) -> Result:
        case, progress, folder = self.case, self.progress, self.folder
        if folder is not None:
            on_root(self.comm, lambda: layout.prepare(folder))
        with progress.phase("solve"):
            engine = self._engine()
            echoes = self._echoes(engine)
            forms = self._hadc_forms(engine)
        keep_fields = case.output.fields and echoes and engine.group == 0
        field_mesh = engine.problem.field_mesh() if keep_fields else None
        data = dataset.collect(case, self.medium, engine.grid.solid, echoes, forms, field_mesh)
        result = Result(
            data, self.comm.bcast(self._facts(engine)), engine.grid.source, self.comm.rank
        )
        engine.close()
        if folder is not None:
            on_root(self.comm, lambda: result.save(folder))
        return result

    def _engine(self) -> Engine:
        case, comm, geometry = self.case, self.comm, self.case.geometry
        file = self.folder and self.folder / layout.MESH
        if isinstance(geometry, Generated):
            with self.progress.phase("mesh"):
                grid = generated_grid(
                    comm, recipe_for(case, geometry, self.medium), file, self._shape
                )
            return self._start(grid)
        assert isinstance(geometry, MeshFile)
        mesh, self._imported = self._imported, None
        slowest, wanted = float(self.medium.diffusivity.min()), demands(case)
        halvings = comm.bcast(mesh and halvings_for(case, mesh, wanted, slowest))
        make = imported_grids(comm, geometry, mesh, file, self._shape)

        def grids(halvings: int, degree: int) -> Grid:
            with self.progress.phase("mesh"):
                return make(halvings, degree)

        if case.mesh._overridden:
            grid = grids(halvings, case.mesh.degree or 2)
            del mesh, make  # From here on no rank needs the whole mesh.
            return self._start(grid)
        probes = hardest(self._tasks, slowest, 3) or hardest(
            [Encoding(e.profile, e.axes / np.sqrt(e.b * slowest)) for e in wanted if e.b],
            slowest,
            3,
        )
        engine, echoes = climb(grids, self._start, halvings, probes, case.solver.accuracy)
        solved = dict(zip(probes, echoes, strict=True))
        self._known |= {i: solved[task] for i, task in enumerate(self._tasks) if task in solved}
        return engine

    def _start(self, grid: Grid) -> Engine:
        case = self.case
        key = digest(grid.key, grid.degree, case.tissue.model_dump())
        store = None if self.folder is None else (self.folder / layout.BASIS, key)
        settings = Settings(
            case.solver, case.output._times, not case.mesh._overridden, store, self.comm.rank == 0
        )
        tasks = max(sum(bool(task.b) for task in self._tasks), len(case.protocol.sequences))
        with self.progress.phase("assemble"):
            engine = Engine(self.comm, grid, self.medium, settings, tasks)
        self.progress.say(
            f"{grid.summary.nodes:,} nodes{'' if grid.levels is None else ' across'}, "
            f"degree {grid.degree}, {engine.problem.main.operators.pattern.size:,} unknowns; "
            f"{engine.groups} group(s) of {engine.comm.size} rank(s)"
        )
        return engine

    def _echoes(self, engine: Engine) -> Sequence[Echo]:
        with self.progress.bar("solving"):
            solved = engine.solve(
                self._tasks, self._known, lambda _i, _echo, done: self.progress.advance(done)
            )
        return [solved[i].conjugate() if opposite else solved[i] for i, opposite in self._sources]

    def _hadc_forms(self, engine: Engine) -> list[Floats]:
        if "hadc" not in self.case.solver.models:
            return []
        profiles = {row.sequence: row.unit.profile for row in self.case.protocol._measurements}
        return engine.hadc_forms(list(profiles.values()))

    def _facts(self, engine: Engine) -> dict[str, Any]:
        grid, main = engine.grid, engine.problem.main
        return {
            "nodes": grid.summary.nodes,
            "elements": grid.summary.cells,
            "unknowns": main.operators.pattern.size,
            "degree": grid.degree,
            "reduced": grid.levels is not None,
            "ranks": self.comm.size,
            "groups": engine.groups,
            "method": "+".join(main.methods.names),
            "seconds": {name: round(value, 4) for name, value in self.progress.seconds.items()},
            "versions": versions(),
        }
