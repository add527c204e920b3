"""The models that rest on a `Response`: the derivatives of a run, and the signals of a sweep."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.models.base import Assign, BlochTorrey, Model
from spindoctor_fx.models.enlarged import Enlarged, on_mesh
from spindoctor_fx.models.reduction import Scope, reduce
from spindoctor_fx.models.response import Response
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Setter, Variation, with_open_membranes
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.parametric.adjoint import AdjointSolver

STEP_SHARE = 0.05
"""The part of the accuracy that the steps in a reduced basis may use."""

_BATCH = {True: 512, False: 32}
"""The encodings between two checkpoints, in a reduced or local basis and without one."""


@dataclass(frozen=True)
class Derivatives(Model):
    """Its echoes hold the real part of the whole signal, and then the derivatives of that.

    Attributes:
        setters: The parameters.
        reduced: Whether to try a reduced basis, as pays where one did for the signals.
    """

    model: Enlarged
    setters: Sequence[Setter]
    reduced: bool

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        mine = [
            encodings[index] for index in assign(np.array([1e-3 + bool(e.b) for e in encodings]))
        ]
        point, accuracy = with_open_membranes(coefficients, self.setters), settings.solver.accuracy
        scope = Scope(lambda _: point, 0, encodings, self.setters)
        if found := reduce(self.model, scope, 2 * accuracy) if self.reduced else None:
            response = found[0]
        else:
            operators = self.model.solid.reduced(point.on_mesh, on_mesh(settings, point))
            response = Response(AdjointSolver(operators, settings), self.model.length, [point])
        variations = [Variation(setter, point) for setter in self.setters]
        for batch in itertools.batched(mine, _BATCH[bool(found) or operators.terms.local]):
            start = time.perf_counter()
            signals, slopes = response(batch, point, variations, 2 * STEP_SHARE * accuracy)
            seconds = (time.perf_counter() - start) / len(batch)
            for row in np.column_stack([signals.sum(axis=1), slopes]):
                yield Echo(row.real + 0j, seconds=seconds)


class Reduced(BlochTorrey):
    """Takes the signals from a reduced basis for all points of a sweep, and the rest from `full`.

    Args:
        full: The model that was reduced.
        response: The reduced model.
        setters: The parameters of the sweep.
        volumes: The volume of each compartment on the mesh.
    """

    def __init__(
        self, full: Enlarged, response: Response, setters: Sequence[Setter], volumes: Floats
    ) -> None:
        self._full, self._response, self._setters, self._volumes = full, response, setters, volumes
        self.key, self.summary, self.facts = full.key, full.summary, full.facts

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        mine, start = [encodings[i] for i in assign(np.ones(len(encodings)))], time.perf_counter()
        # Low b-values share their steps, whose error is then smooth in b and may be larger.
        tolerance = max(STEP_SHARE * settings.solver.accuracy, 2e-6 * bool(settings.basis_accuracy))
        if mine:
            signals = self._response(
                mine, with_open_membranes(coefficients, self._setters), [], tolerance
            )[0]
            seconds = (time.perf_counter() - start) / len(mine)
            yield from (Echo(m, seconds=seconds, method="reduced") for m in signals / self._volumes)

    def homogenized(
        self, profiles: Sequence[Profile], coefficients: Coefficients, settings: Settings
    ) -> Iterator[Floats]:
        return self._full.homogenized(profiles, coefficients, settings)
