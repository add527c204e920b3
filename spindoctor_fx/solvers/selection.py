"""Giving each encoding to a method."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding, by_profile
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import SimulationError
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Echo, Method, Settings
from spindoctor_fx.solvers.costs import Costs
from spindoctor_fx.solvers.krylov import Krylov
from spindoctor_fx.solvers.modal.method import Modal
from spindoctor_fx.solvers.modal.periodic import PeriodicModal
from spindoctor_fx.solvers.ts import TimeStepping

_MOST_VECTORS = 3000
_MOST_NUMBERS = 1e8
"""Vectors times a rank's unknowns. The basis and its work space take 40 bytes for each."""


class Selection:
    """The methods for one set of operators. Each is set up when it is first needed.

    Attributes:
        modal: The method with a basis, if there is one. One that is given serves all encodings.
    """

    def __init__(
        self, operators: Operators, settings: Settings, modal: Modal | PeriodicModal | None = None
    ) -> None:
        self._operators, self._settings = operators, settings
        self.modal, self._inherited = modal and modal.with_settings(settings), modal is not None
        self._methods: dict[str, Method] = {"modal": self.modal} if self.modal else {}
        self._chosen: dict[Profile, str] = {}

    def _marching(
        self, encodings: Sequence[Encoding], costs: Costs
    ) -> tuple[dict[Profile, str], dict[Encoding, float]]:
        """The method without a basis for each profile, and the cost of each encoding by it."""
        estimates, wanted = {"krylov": costs.krylov, "ts": costs.ts}, self._settings.solver.method
        chosen, marching = {}, dict[Encoding, float]()
        for profile, mine in by_profile([e for e in encodings if not self._rests(e)]).items():
            each = {name: [cost(e) for e in mine] for name, cost in estimates.items()}
            chosen[profile] = wanted if wanted in each else min(each, key=lambda n: sum(each[n]))
            marching |= dict(zip(mine, each[chosen[profile]], strict=True))
        return chosen, marching

    def seconds(self, encodings: Sequence[Encoding], settings: Settings) -> tuple[float, float]:
        """Estimate the time that the encodings take one by one, and at least in a basis."""
        other, costs = Selection(self._operators, settings), Costs(self._operators, settings)
        if not (marching := other._marching(encodings, costs)[1]):
            return 0, 0
        cost = costs.modal(list(marching), 1)
        return sum(marching.values()), sum(cost(*p) for p in costs.least_vectors(list(marching)))

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        """Choose for all of a protocol, and return each encoding's cost."""
        if self._inherited:
            self._chosen = dict.fromkeys(by_profile(encodings), "modal")
            return np.ones(len(encodings))
        costs, wanted = Costs(self._operators, self._settings), self._settings.solver.method
        self._chosen, marching = self._marching(encodings, costs)
        needed = list(marching)
        if needed and wanted in ("auto", "modal"):
            budget = max(sum(marching.values()) / groups, *marching.values())
            if self._try_modal(needed, costs, groups, budget if wanted == "auto" else math.inf):
                self._chosen = dict.fromkeys(self._chosen, "modal")
                marching = dict.fromkeys(marching, 1.0)
        return np.array([marching.get(encoding, 1e-9) for encoding in encodings])

    def _try_modal(
        self, encodings: Sequence[Encoding], costs: Costs, groups: int, budget: float
    ) -> bool:
        """How many vectors it takes shows only as they are found; so give up once it is dearer."""
        cost = costs.modal(encodings, groups)
        least = sum(cost(*piece) for piece in costs.least_vectors(encodings))
        fields = any(self._settings.field_times(e.profile).size for e in encodings)
        # In periodic tissue the fields converge with the residual.
        fields &= not (self._operators.periodic or self._settings.rough_fields)
        if math.isfinite(budget) and (fields or least > budget):
            return False

        def affordable(unknowns: int, vectors: int) -> bool:
            rows = unknowns / self._operators.comm.size
            fits = vectors <= _MOST_VECTORS and vectors * rows <= _MOST_NUMBERS
            return fits and cost(unknowns, vectors) <= 1.5 * budget

        kind = PeriodicModal if self._operators.periodic else Modal
        settings = self._settings
        if settings.basis_accuracy:
            solver = settings.solver.replace(accuracy=settings.basis_accuracy)
            settings = replace(settings, solver=solver)
        modal = kind(self._operators, settings, encodings)
        if modal.build(affordable):
            self.modal = modal.with_settings(self._settings) if settings.basis_accuracy else modal
            self._methods["modal"] = self.modal
            return True
        if math.isfinite(budget):
            return False
        raise SimulationError(
            "the modal basis grows too large for this geometry and these gradients; use "
            'solver.method = "auto"'
        )

    def _rests(self, encoding: Encoding) -> bool:
        return not encoding.b and self._operators.medium.at_rest

    def _relaxed(self, encoding: Encoding) -> Echo:
        medium, end = self._operators.medium, encoding.profile.duration
        times = np.append(self._settings.field_times(encoding.profile), end)
        means = (medium.density * np.exp(-times[:, None] / medium.t2)).astype(complex)
        return Echo(means[-1], means[:-1, self._operators.compartment])

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """One for each encoding, in order."""
        names = ["rest" if self._rests(e) else self._chosen[e.profile] for e in encodings]
        streams = {
            name: self._stream(
                name, list(itertools.compress(encodings, (n == name for n in names)))
            )
            for name in dict.fromkeys(names)
        }
        for name in names:
            echo = next(streams[name])
            if not np.isfinite(echo.means).all():
                raise SimulationError(
                    f"the method {name!r} gave a signal that is not a number; check the units "
                    "of the input, or try another solver.method"
                )
            yield echo if name == "rest" else self._unscaled(echo, name)

    def _unscaled(self, echo: Echo, method: str) -> Echo:
        scale = self._operators.medium.scale
        fields = (
            echo.fields * scale[self._operators.compartment] if len(echo.fields) else echo.fields
        )
        return Echo(echo.means * scale, fields, echo.seconds, method)

    def _stream(self, name: str, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        if name == "rest":
            return map(self._relaxed, encodings)
        makers: dict[str, Callable[[Operators, Settings], Method]] = {
            "ts": TimeStepping,
            "krylov": Krylov,
        }
        if name not in self._methods:
            self._methods[name] = makers[name](self._operators, self._settings)
        return self._methods[name].echoes(encodings)

    def destroy(self) -> None:
        for method in self._methods.values():
            method.destroy()
