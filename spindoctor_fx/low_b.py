"""Solving the low b-values of the ADC, as far as they do not dominate a large run."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding, distinct
from spindoctor_fx.acquisition.protocol import Measurement
from spindoctor_fx.analysis.low_b import PRECISE
from spindoctor_fx.arrays import Floats
from spindoctor_fx.dataset.signals import attenuations
from spindoctor_fx.engine import Engine
from spindoctor_fx.errors import SimulationWarning
from spindoctor_fx.ledger import Ledger
from spindoctor_fx.problem import SolidProblem
from spindoctor_fx.solvers.base import Echo

_ALLOWANCE = 20.0
"""Estimated seconds that the low b-values may take in any run, however short the rest is."""

_BORROWING = 2.0
"""Estimated seconds from which the measurements' own modal basis is used, if there is one."""

_BASIS_ACCURACY = 2e-5


class LowBSolver:
    """A `Sampler` for the Bloch-Torrey equation. It is collective, and changes the engine.

    Args:
        engine: It has solved the measurements.
        ledger: Keeps the solves.
        tasks: The encodings of the measurements.
        solved: Their echoes.
        points: The number of media that share the allowance.
    """

    def __init__(
        self,
        engine: Engine,
        ledger: Ledger,
        tasks: Sequence[Encoding],
        solved: Sequence[Echo],
        points: int,
    ) -> None:
        self._engine, self._ledger, self._tasks = engine, ledger, tasks
        self._own = engine.settings
        self._plain = replace(self._own, field_times=lambda _: np.empty(0), basis_store=None)
        self._modal = any(echo.method == "modal" for echo in solved)
        self._allowance, self._spent = _ALLOWANCE / points, 0.0
        self._basis: Any = None
        if isinstance(engine.problem, SolidProblem):
            self._basis = engine.problem.main.methods.modal

    def __call__(self, rows: Sequence[Measurement], precise: bool) -> Floats | None:
        engine, settings = self._engine, self._plain
        if precise:
            method = "analytical" if engine.grid.exact else "auto"
            solver = settings.solver.replace(
                accuracy=min(PRECISE, settings.solver.accuracy),
                method=method,
                frame="auto",
                rtol=None,
                atol=None,
                petsc_options={},
            )
            accuracy = min(_BASIS_ACCURACY, self._own.solver.accuracy)
            settings = replace(settings, solver=solver, basis_accuracy=accuracy)
        rests = [Encoding(row.unit.profile, 0 * row.unit.axes).simplified() for row in rows]
        tasks, sources = distinct([row.encoding for row in rows] + rests)
        one_by_one, in_basis = engine.world.bcast(engine.problem.seconds(tasks, settings))
        # The estimate for a basis is a lower bound, which thin shapes exceed several times.
        seconds = min(one_by_one, 4 * in_basis)
        borrowed = self._modal and seconds > _BORROWING
        if not (borrowed or self._affordable(seconds)):
            return None

        def prepare() -> None:
            if borrowed and self._basis is None:
                assert isinstance(engine.problem, SolidProblem)
                engine.adopt(engine.medium, self._own)
                engine.problem.plan(self._tasks, engine.groups)
                self._basis = engine.problem.main.methods.modal
            engine.adopt(engine.medium, settings, self._basis if borrowed else None)

        with warnings.catch_warnings(action="ignore", category=SimulationWarning):
            echoes = self._ledger.echoes(
                engine, tasks, " low b-values" + " precisely" * precise, prepare
            )
        means = np.array([echoes[index].means for index, _ in sources])
        return attenuations(means * engine.grid.solid.volumes)

    def _affordable(self, seconds: float) -> bool:
        """Whether these solves and the earlier ones take less than the measurements did."""
        if self._spent + seconds > self._allowance:
            engine = self._engine
            if (
                self._spent + seconds
                > engine.world.bcast(engine.problem.seconds(self._tasks, self._own))[0]
            ):
                return False
        self._spent += seconds
        return True
