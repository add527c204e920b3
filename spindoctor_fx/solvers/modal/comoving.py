"""dc/dt = -(Λ + N(q(t))) c, the reduced equations of the co-moving frame, for many gradients."""

import functools
import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.base import Settings, worst_error
from spindoctor_fx.solvers.frame import Frame
from spindoctor_fx.solvers.modal.collocation import (
    NO_CONVERGENCE,
    Collocation,
    exponential_weights,
    gauss,
)
from spindoctor_fx.solvers.modal.system import ReducedSystem, schedule

type Snapshots = list[tuple[Complexes, Complexes]]
"""States (mode, encoding), weighted for a sum over time; and the factors on their terms."""

_LEVELS = [(3, 1), (4, 1), (7, 1), (10, 1), *((10, 2**doubling) for doubling in range(1, 9))]
"""The Gauss points in a step, and the factor on the number of steps, at each refinement level."""

_COMMON = 6
"""From this level, encodings whose error need only be smooth in b may all stop together."""

_LONGEST = 2.0
"""The longest step, times q²σ. On packed spheres, longer ones lose more order than they save."""

_UNSEEN = 15
"""The last sweep may change a state by so many tolerances. On packed spheres, the error that is
then left in the signal is below a tenth of one."""


def _steps(
    profile: Profile, stops: Floats, rate: float, transient: float, level: int
) -> list[tuple[float, float, list[float]]]:
    """Return the start, the end and the steps of each stretch, where q²σ is at most `rate`.

    A jump of the gradient starts boundary layers, which a long step would pass over unnoticed at
    every level. So the steps grow from one that sees the shortest `transient`, in µs.
    """
    count, fineness = _LEVELS[level]
    ratio, shortest = max(0.1, 0.6 / count), transient * count**2 / 2
    found, before, steepest = [], math.inf, 0.0
    for start, end, least in schedule(profile, stops.tolist()):
        number = fineness * max(1, least // 2, math.ceil(rate * (end - start) / _LONGEST))
        step = (end - start) / number
        window = min(ratio * step, shortest, before)
        slopes = np.diff(profile.integral((start + window * np.arange(-1, 2)).clip(0)), axis=0)
        steepest = max(steepest, abs(slopes).max() / window)
        first = max(shortest, 3 * before)
        if abs(slopes[1] - slopes[0]).max() > 0.4 * steepest * window:
            first = min(shortest, ratio * step)
        marks = [step]
        while marks[0] > 1.5 * first:
            marks.insert(0, ratio * marks[0])
        found.append((start, end, np.diff([0, *marks]).tolist() + [step] * (number - 1)))
        before = step
    return found


@dataclass(eq=False)
class ComovingSystem(ReducedSystem):
    """The reduced equations in the co-moving frame, whose matrices add up to N."""

    frame: Frame = field(kw_only=True)
    batch = 96

    @functools.cached_property
    def _collocation(self) -> Collocation:
        return Collocation(self.moments, self.axes.shape[1])

    def stops(self, profile: Profile, settings: Settings) -> tuple[Floats, bool, Hashable]:
        return *settings.stops(profile, closed=False), profile

    def snapshots(
        self, encodings: Sequence[Encoding], stops: Floats, weights: Floats
    ) -> tuple[Complexes, Complexes]:
        seen: Snapshots = []
        self._march(encodings, stops[-1:], 0, float(weights.max() ** -2), seen)
        return np.hstack([states * weights for states, _ in seen]), np.hstack([f for _, f in seen])

    def _transient(self, encodings: Sequence[Encoding], tolerance: float) -> float:
        """Return the decay time of the fastest modes whose transients matter, in µs.

        After a jump g of the gradient, a mode that the drift B drives lags by g B / λ². As that
        decays it changes the signal by q g B² / λ³.
        """
        drives = np.max((self.moments[: self.axes.shape[1]] @ self.initial) ** 2, axis=0)
        rates = np.maximum(self.rates - self.rates.min(), 1 / encodings[0].profile.duration)
        effects = max(e.q_max * e.strength for e in encodings) * drives / rates**3
        matter = np.cumsum(effects[::-1])[::-1] > tolerance * (self.initial @ self.initial)
        return float(1 / rates[matter].max(initial=rates[0]))

    def _march(
        self,
        encodings: Sequence[Encoding],
        stops: Floats,
        level: int,
        tolerance: float,
        seen: Snapshots | None = None,
    ) -> Complexes:
        """Return the states by (stop, mode, encoding), for encodings of one profile."""
        profile, axes = encodings[0].profile, np.stack([e.axes for e in encodings], 2)
        rate = self.frame.operators.coefficients.fastest * max(e.q_max for e in encodings) ** 2
        transient = self._transient(encodings, tolerance)
        stretches, count = _steps(profile, stops, rate, transient, level), _LEVELS[level][0]
        tolerance *= _UNSEEN * math.hypot(*self.initial) / sum(len(s[2]) for s in stretches)
        # The decay that all modes share is left out of the steps.
        (points, shares), slowest = gauss(count), self.rates.min()
        weights = functools.cache(lambda h: exponential_weights(self.rates - slowest, h, count))
        state = np.repeat(self.initial[:, None], len(encodings), axis=1).astype(complex)
        kept = {0.0: state}
        for start, end, steps in stretches:
            for now, step in zip(itertools.accumulate(steps, initial=start), steps, strict=False):
                times = now + step * points
                q = self.axes.T @ np.einsum("kce,tc->tke", axes, profile.integral(times))
                factors, own = self.frame.factors(q), weights(float(f"{step:.13g}"))
                states = self._collocation.step(state, own, factors.swapaxes(0, 1), tolerance)
                state = states[:, -1]
                if seen is not None:
                    sizes = np.sqrt(step * shares) * np.exp(-slowest * times)
                    seen += [(size * states[:, k], factors[k]) for k, size in enumerate(sizes)]
            kept[end] = state * np.exp(-slowest * end)
        return np.array([kept[stop] for stop in stops.tolist()])

    def solve(
        self,
        encodings: Sequence[Encoding],
        stops: Floats,
        half_way: bool,
        tolerances: Floats,
        smooth: bool = False,
    ) -> tuple[Complexes, Complexes]:
        """Add Gauss points, and then halve the steps, until the signals converge."""
        first = int(tolerances.max() < 1e-5) + int(tolerances.max() < 1e-6)
        found = np.moveaxis(self._march(encodings, stops, first, min(tolerances)), 2, 0)
        left, total = np.arange(len(encodings)), self.total
        for level in range(first + 1, len(_LEVELS)):
            chosen = [encodings[index] for index in left.tolist()]
            finer = np.moveaxis(self._march(chosen, stops, level, min(tolerances[left])), 2, 0)
            errors = worst_error((finer - found[left]) @ self.integrals.T).max(axis=1)
            found[left] = finer
            left = left[going := ~(errors <= tolerances[left] * total)]
            # The error of steps that all encodings share is smooth in b.
            slack = 20 * 4 ** (level - _COMMON) if smooth and level >= _COMMON else 0
            if (errors[going] <= slack * tolerances[left] * total).all():
                return found[:, -1] @ self.integrals.T, found
        raise SimulationError(NO_CONVERGENCE)
