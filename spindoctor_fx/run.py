"""The course of one run: check, mesh, solve, verify, collect, write."""

import contextlib
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

from spindoctor_fx import dataset
from spindoctor_fx.acquisition.encoding import Encoding, distinct
from spindoctor_fx.case import Case
from spindoctor_fx.checkpoint import Checkpoint, Record
from spindoctor_fx.engine import Engine
from spindoctor_fx.fem.stack import versions
from spindoctor_fx.formats import folder as layout
from spindoctor_fx.ledger import Ledger
from spindoctor_fx.parallel import on_root
from spindoctor_fx.progress import Progress
from spindoctor_fx.result import Result
from spindoctor_fx.solvers.base import Echo
from spindoctor_fx.staging import Staging
from spindoctor_fx.verification import estimate_errors


class Run:
    """Every method is collective."""

    def __init__(self, case: Case, comm: MPI.Intracomm, folder: Path | None, shown: bool) -> None:
        self.case, self.comm, self.folder = case, comm, folder
        self.progress = Progress(shown and comm.rank == 0)
        self._staging = Staging(case, comm, self.progress)
        # Each measurement, and each one again without its gradient, for the attenuation.
        rows = case.protocol._measurements if "btpde" in case.solver.models else []
        rest = [Encoding(row.unit.profile, 0 * row.unit.axes).simplified() for row in rows]
        self._tasks, self._sources = distinct([row.encoding for row in rows] + rest)

    def result(self, force: bool, verify: bool) -> Result:
        folder, records = self.folder, list[Record]()
        if folder is None:
            return self._solve(Ledger(self.comm, self.progress, None, records), verify)
        store = Checkpoint(folder)
        with contextlib.ExitStack() as held:

            def claim() -> None:
                held.enter_context(layout.locked(folder))
                records.extend(store.open(self.case, self._staging.shape, force))

            on_root(self.comm, claim)
            result = self._solve(Ledger(self.comm, self.progress, store, records), verify)
            on_root(self.comm, lambda: layout.write(folder, result.dataset, result._mesh))
        return result

    def _solve(self, ledger: Ledger, verify: bool) -> Result:
        case, staging, tasks = self.case, self._staging, self._tasks
        profiles = case.protocol._profiles if "hadc" in case.solver.models else []
        with self.progress.phase("solve"):
            engine = staging.engine(tasks, self.folder, partial(ledger.echoes, final=False))
            solved = ledger.echoes(engine, tasks)
            forms = ledger.hadc_forms(engine, profiles)
        echoes = [solved[i].conjugate() if opposite else solved[i] for i, opposite in self._sources]
        keep_fields = case.output.fields and echoes and engine.group == 0
        field_mesh = engine.problem.field_mesh() if keep_fields else None
        data = dataset.collect(case, staging.medium, engine.grid.solid, echoes, forms, field_mesh)
        facts = self._facts(engine, solved) | {"reused": ledger.reused}
        engine.close()
        if verify:
            with self.progress.phase("verify"):
                found = dict(zip(tasks, solved, strict=True))
                facts |= estimate_errors(self.comm, staging, engine.grid, found, forms)
        facts["seconds"] = {name: round(value, 4) for name, value in self.progress.seconds.items()}
        facts = self.comm.bcast(facts | {"versions": versions()})
        return Result(data, facts, engine.grid.source, self.comm.rank)

    def _facts(self, engine: Engine, solved: Sequence[Echo]) -> dict[str, Any]:
        grid = engine.grid
        moving = [echo for task, echo in zip(self._tasks, solved, strict=True) if task.b]
        methods = {echo.method for echo in moving or solved} - {""}
        return {
            "nodes": grid.summary.nodes,
            "elements": grid.summary.cells,
            "unknowns": engine.problem.main.operators.pattern.size,
            "degree": grid.degree,
            "reduced": grid.levels is not None,
            "ranks": self.comm.size,
            "groups": engine.groups,
            "method": "+".join(sorted(methods)) or "ts",
        }
