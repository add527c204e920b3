"""Signals and their derivatives from reduced terms, with steps that are checked beforehand."""

import itertools
import math
from collections.abc import Hashable, Sequence

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.length_scales import hardest
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Variation
from spindoctor_fx.solvers.modal.collocation import NO_CONVERGENCE
from spindoctor_fx.solvers.modal.steps import LEVELS, worst_error
from spindoctor_fx.solvers.parametric.dynamics import Dynamics, ReducedTerms

SLOPE_TOLERANCE = 3.0
"""The error allowed in a parameter times the derivative by it, over that in the signal."""

_BATCH = 64
_PROBES = 3


def solved(
    dynamics: Dynamics,
    encodings: Sequence[Encoding],
    variations: Sequence[Variation],
    weights: Complexes,
    level: int,
    tolerance: float,
) -> tuple[Complexes, Floats]:
    """Return what `ReducedSolver` does, for encodings of one profile and at one level of steps."""
    profile = encodings[0].profile
    outputs = dynamics.outputs.T @ weights.T if variations else None
    paths = dynamics.paths(encodings, level, tolerance, bool(variations), outputs)
    slopes = (
        dynamics.slopes(paths, weights, variations, profile) if variations else weights[:, :0].real
    )
    return dynamics.signals(paths[0], profile), slopes


def difference(
    first: tuple[Complexes, Floats], second: tuple[Complexes, Floats], sizes: Sequence[float]
) -> float:
    """Return the largest change of a signal, or of a derivative by a parameter of some size."""
    slopes = np.abs(first[1] - second[1]) * sizes / SLOPE_TOLERANCE
    return float(max(worst_error(first[0] - second[0]).max(), slopes.max(initial=0)))


class ReducedSolver:
    """Solves reduced equations at any point of their parameters.

    Args:
        reduced: The terms of the equations.
        extremes: The points at which the steps for each time profile are chosen. The same steps
            then serve all points, so that their error is a smooth function of the parameters.
    """

    def __init__(self, reduced: ReducedTerms, extremes: Sequence[Coefficients]) -> None:
        self.reduced, self.centres, self._extremes = reduced, reduced.centres, extremes
        self._levels: dict[Hashable, int] = {}
        self._last: tuple[Coefficients, Dynamics] | None = None

    def _at(self, coefficients: Coefficients) -> Dynamics:
        if self._last is None or self._last[0] is not coefficients:
            self._last = coefficients, Dynamics(self.reduced, coefficients)
        return self._last[1]

    def _level(
        self, encodings: Sequence[Encoding], variations: Sequence[Variation], tolerance: float
    ) -> int:
        """Return the coarsest level of steps that the next one confirms, at all extremes."""
        octave = math.ceil(math.log2(max(e.b for e in encodings) or 1))
        key = (encodings[0].profile, octave, tolerance, bool(variations))
        if key not in self._levels:
            probes = hardest(encodings, self._extremes[0].slowest, _PROBES) or encodings[:1]
            ones, level = np.ones((len(probes), len(self.reduced.integrals)), complex), 0
            for point in self._extremes:
                dynamics, own = self._at(point), [v.at(point) for v in variations]
                allowed = tolerance * dynamics.at_rest(probes[0].profile)
                coarse = solved(dynamics, probes, own, ones, level, tolerance)
                while True:
                    if level + 1 == len(LEVELS):
                        raise SimulationError(NO_CONVERGENCE)
                    fine = solved(dynamics, probes, own, ones, level + 1, tolerance)
                    if difference(coarse, fine, [v.size for v in own]) <= allowed:
                        break
                    coarse, level = fine, level + 1
            self._levels[key] = level
        return self._levels[key]

    def __call__(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        variations: Sequence[Variation],
        weights: Complexes,
        tolerance: float,
    ) -> tuple[Complexes, Floats]:
        """Return the signals, and the derivatives of the real parts of their weighted sums.

        Signals and weights are by (encoding, compartment), derivatives by (encoding, parameter).
        The tolerance is a part of the signal at b = 0.
        """
        signals = np.empty(weights.shape, complex)
        slopes, groups = np.empty((len(encodings), len(variations))), dict[object, list[int]]()
        for index, encoding in enumerate(encodings):
            groups.setdefault(encoding.profile, []).append(index)
        for members in groups.values():
            level = self._level([encodings[index] for index in members], variations, tolerance)
            members.sort(key=lambda index: encodings[index].b)
            for batch in map(list, itertools.batched(members, _BATCH)):
                chosen, dynamics = [encodings[index] for index in batch], self._at(coefficients)
                found = solved(dynamics, chosen, variations, weights[batch], level, tolerance)
                signals[batch], slopes[batch] = found
        return signals, slopes
