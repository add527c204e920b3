"""The course of one run: check, mesh, solve, verify, collect, write."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding, distinct
from spindoctor_fx.analysis.sta import sta_form
from spindoctor_fx.arrays import Floats
from spindoctor_fx.case import Case
from spindoctor_fx.cautions import caution, caution_on_walls
from spindoctor_fx.checkpoint import Checkpoint, Record
from spindoctor_fx.dataset import Solution, collect
from spindoctor_fx.engine import Engine
from spindoctor_fx.fem.stack import versions
from spindoctor_fx.formats import folder as layout
from spindoctor_fx.ledger import Ledger
from spindoctor_fx.low_b import LowBSolver
from spindoctor_fx.medium import Medium
from spindoctor_fx.parallel import on_root
from spindoctor_fx.progress import Progress
from spindoctor_fx.result import Result
from spindoctor_fx.solvers.base import Echo
from spindoctor_fx.staging import Staging
from spindoctor_fx.verification import estimate_errors


class Run:
    """Every method is collective.

    Attributes:
        tasks: The distinct encodings among the measurements, with and without their gradients.
    """

    def __init__(self, case: Case, comm: MPI.Intracomm, folder: Path | None, shown: bool) -> None:
        self.case, self.comm, self.folder = case, comm, folder
        self.progress = Progress(shown and comm.rank == 0)
        self.staging = Staging(case, comm, self.progress)
        rows = case.protocol._measurements if "btpde" in case.solver.models else []
        rest = [Encoding(row.unit.profile, 0 * row.unit.axes).simplified() for row in rows]
        self.tasks, self._sources = distinct([row.encoding for row in rows] + rest)
        self._methods: dict[bool, set[str]] = {False: set(), True: set()}

    @contextlib.contextmanager
    def claimed(self, force: bool, swept: str = "") -> Iterator[Ledger]:
        """Hold the folder. In a sweep every rank gets the records, for each group goes its way."""
        folder, records = self.folder, list[Record]()
        if folder is None:
            yield Ledger(self.progress, None, records)
            return
        store = Checkpoint(folder)
        with contextlib.ExitStack() as held:

            def claim() -> None:
                held.enter_context(layout.locked(folder))
                records.extend(store.open(self.case, self.staging.shape, swept, force))

            on_root(self.comm, claim)
            yield Ledger(self.progress, store, self.comm.bcast(records) if swept else records)

    def solve(
        self, engine: Engine, ledger: Ledger, normals: Floats | None
    ) -> tuple[list[Echo], Solution]:
        """In the engine's medium: the echo of each task, and all that a dataset is made from."""
        case, medium, summary = self.case, engine.medium, engine.grid.solid
        profiles, forms = case.protocol._profiles, {}
        solved = ledger.echoes(engine, self.tasks)
        for task, echo in zip(self.tasks, solved, strict=True):
            self._methods[task.b > 0].add(echo.method)
        if case.solver._needs_hadc:
            forms["hadc"] = ledger.hadc_forms(engine, profiles)
        if normals is not None:
            forms["sta"] = [sta_form(p, medium.tensors, summary.volumes, normals) for p in profiles]
        echoes = [solved[i].conjugate() if opposite else solved[i] for i, opposite in self._sources]
        keep_fields = case.output.fields and echoes and engine.group == 0
        field_mesh = engine.problem.field_mesh() if keep_fields else None
        sample = LowBSolver(engine, ledger, self.tasks, solved, len(self.staging.media))
        return solved, Solution(medium, summary, echoes, forms, sample, field_mesh)

    def normals(self, engine: Engine, medium: Medium) -> Floats | None:
        """What the STA needs of the walls, if it is asked for."""
        wanted = "sta" in self.case.solver.models
        return engine.grid.slanted_normals(self.comm, medium) if wanted else None

    def facts(self, engine: Engine, more: dict[str, Any]) -> dict[str, Any]:
        """The content of `run.json`, as it is now."""
        grid, used = engine.grid, self._methods[True] or self._methods[False]
        methods = set().union(*self.comm.allgather(used)) - {""}
        facts: dict[str, Any] = {
            "nodes": grid.summary.nodes,
            "elements": grid.summary.cells,
            "unknowns": engine.problem.unknowns,
            "degree": grid.degree,
            "reduced": grid.levels is not None,
            "ranks": self.comm.size,
            "groups": engine.groups,
            "method": "+".join(sorted(methods)) or "ts",
        }
        if grid.errors is not None:
            facts["mesh_error_estimates"] = grid.errors
        seconds = {name: round(value, 4) for name, value in self.progress.seconds.items()}
        return dict(self.comm.bcast(facts | more | {"seconds": seconds, "versions": versions()}))

    def result(self, force: bool, verify: bool) -> Result:
        case, staging, medium = self.case, self.staging, self.staging.medium
        caution(case, medium)
        with self.claimed(force) as ledger:
            with self.progress.phase("solve"):
                engine = staging.engine(self.tasks, self.folder)
                if not case.output.fields and case.solver.method == "auto":
                    ledger.offer(engine, self.tasks, staging.solved)
                caution_on_walls(case, medium, engine.grid.summary)
                solved, solution = self.solve(engine, ledger, self.normals(engine, medium))
                data = collect(case, solution)
            engine.close()
            more: dict[str, Any] = {"reused": ledger.reused}
            if verify:
                with self.progress.phase("verify"):
                    found = dict(zip(self.tasks, solved, strict=True))
                    forms = solution.forms.get("hadc", [])
                    more |= estimate_errors(self.comm, staging, engine.grid, found, forms)
            result = Result(data, self.facts(engine, more), engine.grid.source, self.comm.rank)
            if (folder := self.folder) is not None:
                on_root(self.comm, lambda: layout.write(folder, result.dataset, result._mesh))
        return result
