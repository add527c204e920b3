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
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.frame import Frame
from spindoctor_fx.solvers.modal.collocation import (
    NO_CONVERGENCE,
    gauss,
)
from spindoctor_fx.solvers.modal.stepper import Stepper
from spindoctor_fx.solvers.modal.steps import LEVELS, graded_steps, shortest_transient, worst_error
from spindoctor_fx.solvers.modal.system import ReducedSystem

type Snapshots = list[tuple[Complexes, Complexes]]
"""States (mode, encoding), weighted for a sum over time; and the factors on their terms."""

_COMMON = 6
"""From this level, encodings whose error need only be smooth in b may all stop together."""

_UNSEEN = 15
"""The last sweep may change a state by so many tolerances. On packed spheres, the error that is
then left in the signal is below a tenth of one."""


@dataclass(eq=False)
class ComovingSystem(ReducedSystem):
    """The reduced equations in the co-moving frame, whose matrices add up to N."""

    frame: Frame = field(kw_only=True)
    batch = 96

    @functools.cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self.rates, self.moments, self.axes.shape[1], self.change)

    def stops(self, profile: Profile, settings: Settings) -> tuple[Floats, bool, Hashable]:
        return *settings.stops(profile, closed=False), profile

    def snapshots(
        self, encodings: Sequence[Encoding], stops: Floats, weights: Floats
    ) -> tuple[Complexes, Complexes]:
        seen: Snapshots = []
        self._march(encodings, stops[-1:], 0, float(weights.max() ** -2), seen)
        return np.hstack([states * weights for states, _ in seen]), np.hstack([f for _, f in seen])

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
        drives = self.moments[: self.axes.shape[1]] @ self.initial
        transient = shortest_transient(self.rates, drives, self.initial, encodings, tolerance)
        stretches = graded_steps(profile, stops, (rate, rate), transient, level)
        count = LEVELS[level][0]
        tolerance *= _UNSEEN * math.hypot(*self.initial) / sum(len(s[2]) for s in stretches)
        (points, shares), stepper = gauss(count), self._stepper
        state = np.repeat(self.initial[:, None], len(encodings), axis=1).astype(complex)
        kept = {0.0: state}
        for start, end, steps in stretches:
            for now, step in zip(itertools.accumulate(steps, initial=start), steps, strict=False):
                times = now + step * points
                q = self.axes.T @ np.einsum("kce,tc->tke", axes, profile.integral(times))
                factors, stored = self.frame.factors(q), bool(profile.is_stored(now + step / 2))
                states = stepper.step(state, step, factors.swapaxes(0, 1), tolerance, stored)
                state = states[:, -1]
                if seen is not None:
                    elapsed = times - profile.stored_until(times)
                    sizes = np.sqrt(step * shares) * np.exp(-stepper.slowest * elapsed)
                    more = ((0, 0), (0, int(self.change is not None)), (0, 0))
                    factors = np.pad(factors, more, constant_values=stored)
                    seen += [(size * states[:, k], factors[k]) for k, size in enumerate(sizes)]
            # Snapshots take no signals, and their copy of the system has other rates.
            kept[end] = state * (stepper.shared_decay(profile, end) if seen is None else 1)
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
        for level in range(first + 1, len(LEVELS)):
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
