"""Choosing an integrator for each encoding, by its estimated cost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding, by_profile
from spindoctor_fx.solvers.base import Echo, Integrator, Settings
from spindoctor_fx.solvers.costs import Costs
from spindoctor_fx.solvers.krylov import Krylov
from spindoctor_fx.solvers.modal.method import Modal, build_modal
from spindoctor_fx.solvers.ts import TimeStepping

_MOST_VECTORS = 3000
_MOST_NUMBERS = 1e8
"""The limit on vectors times a rank's unknowns. The basis and its work space take 40 bytes each.

Periodic tissue may take three times as many, since its only other method is far slower."""


class Relaxation:
    """The exact solution without a gradient, where the magnetization stays uniform."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        self._operators, self._settings = operators, settings

    def solve(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """Yield an echo for each encoding."""
        coefficients = self._operators.coefficients
        initial = coefficients.density / coefficients.scale
        for encoding in encodings:
            times = self._settings.stops(encoding.profile, closed=False)[0]
            means = initial * np.exp(-coefficients.relaxation(encoding.profile, times)) + 0j
            yield Echo(
                means[-1], means[:-1, self._operators.compartment] * self._operators.terms.ones
            )

    def destroy(self) -> None:
        """Do nothing, since PETSc holds nothing."""


class Selection:
    """The integrator of each encoding of a protocol. Making it is collective, and builds a basis.

    Attributes:
        methods: The name of each encoding's method; empty for one that needs none.
        costs: The estimated cost of each.
    """

    def __init__(
        self, operators: Operators, settings: Settings, encodings: Sequence[Encoding]
    ) -> None:
        self._operators, self._settings, self._encodings = operators, settings, encodings
        needed = _needing_a_solve(operators, encodings)
        chosen: dict[Encoding, tuple[str, float]] = {}
        self._modal = (
            settings.bases.borrow(settings) if settings.bases and settings.borrow else None
        )
        if needed and self._modal is None:
            costs = Costs(operators, settings)
            chosen = _without_basis(needed, costs, settings)
            each = [cost for _, cost in chosen.values()]
            if settings.solver.method in ("auto", "modal", "local"):
                budget = max(sum(each) / settings.groups, *each)
                self._modal = self._try_modal(needed, costs, budget)
        if self._modal is not None:
            chosen = dict.fromkeys(needed, ("modal", 1.0))
        self.methods = [chosen[e][0] if e in chosen else "" for e in encodings]
        self.costs: Floats = np.array([chosen[e][1] if e in chosen else 1e-9 for e in encodings])

    def _try_modal(self, encodings: list[Encoding], costs: Costs, budget: float) -> Modal | None:
        """Build a basis, whose size shows only as it grows, and give up once it costs too much."""
        operators, settings = self._operators, self._settings
        cost, wanted = costs.modal(encodings), settings.solver.method == "modal"
        fields = any(settings.field_times(e.profile).size for e in encodings)
        # In periodic tissue the fields converge with the residual.
        periodic = operators.terms.periodic
        fields &= not (periodic or settings.rough_fields)
        if not wanted and (fields or costs.least_modal(encodings) > budget):
            return None

        def affordable(unknowns: int, vectors: int) -> bool:
            numbers = vectors * unknowns / operators.comm.size
            fits = vectors <= _MOST_VECTORS and numbers <= _MOST_NUMBERS * (1 + 2 * periodic)
            return fits and (wanted or cost(unknowns, vectors) <= 1.5 * budget)

        accuracy = settings.basis_accuracy or settings.solver.accuracy
        solver = settings.solver.replace(accuracy=accuracy)
        modal = build_modal(operators, replace(settings, solver=solver), encodings, affordable)
        if modal is None and wanted:
            raise SimulationError(
                "the modal basis grows too large for this geometry and these gradients; use "
                'solver.method = "auto"'
            )
        return modal and replace(modal, settings=settings)

    def solve(self, indices: Sequence[int]) -> Iterator[Echo]:
        """Yield the echoes of some of the encodings, each with the name of its method."""
        names = [self.methods[index] for index in indices]
        integrators = {name: self._integrator(name) for name in dict.fromkeys(names)}
        streams = {
            name: integrator.solve([self._encodings[i] for i in indices if self.methods[i] == name])
            for name, integrator in integrators.items()
        }
        for name in names:
            yield replace(next(streams[name]), method=name)
        for integrator in integrators.values():
            integrator.destroy()

    def _integrator(self, method: str) -> Integrator:
        if method == "modal":
            assert self._modal is not None
            return self._modal
        kind = Krylov if method == "krylov" else TimeStepping if method else Relaxation
        return kind(self._operators, self._settings)


def _needing_a_solve(operators: Operators, encodings: Sequence[Encoding]) -> list[Encoding]:
    return [e for e in encodings if e.b or not operators.coefficients.at_rest]


def _without_basis(
    encodings: Sequence[Encoding], costs: Costs, settings: Settings
) -> dict[Encoding, tuple[str, float]]:
    """Choose one method for each time profile, and return it with each encoding's cost."""
    estimates, wanted = {"krylov": costs.krylov, "ts": costs.ts}, settings.solver.method
    chosen: dict[Encoding, tuple[str, float]] = {}
    for group in by_profile(encodings).values():
        each = {name: [cost(e) for e in group] for name, cost in estimates.items()}
        name = wanted if wanted in each else min(each, key=lambda name: sum(each[name]))
        chosen |= {e: (name, cost) for e, cost in zip(group, each[name], strict=True)}
    return chosen


def estimate_seconds(
    operators: Operators, settings: Settings, encodings: Sequence[Encoding]
) -> tuple[float, float]:
    """Estimate the time that the encodings take one by one, and at least in a modal basis."""
    if not (needed := _needing_a_solve(operators, encodings)):
        return 0, 0
    costs = Costs(operators, settings)
    one_by_one = sum(cost for _, cost in _without_basis(needed, costs, settings).values())
    return one_by_one, costs.least_modal(needed)
