"""dc/dt = -(Λ + N(q(t))) c, the reduced equations of the co-moving frame, for many gradients.

Krogstad's exponential Runge-Kutta method takes Λ exactly. The rest is no faster than q²σ, so all
gradients share the same real matrix products, and nothing is factorized.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.base import Settings, worst_error
from spindoctor_fx.solvers.frame import Frame
from spindoctor_fx.solvers.modal.system import ReducedSystem, schedule, times_real

type Snapshots = list[tuple[Complexes, Complexes]]
"""States (mode, encoding), weighted for a sum over time; and the factors on their terms."""

_MOST_DOUBLINGS = 10

_SECOND_ORDER = 5
"""From so many doublings stiff modes have reduced the order to 2, and the error is extrapolated."""

_COMMON = 7
"""From so many doublings, encodings whose error need only be smooth in b may all stop together."""


def _phis(z: Floats) -> Floats:
    """Return exp(z), and φ₁ to φ₃. Near 0 a series replaces φ_k = (φ_(k-1) - 1/(k-1)!) / z."""
    phis, far = [np.exp(z)], np.minimum(z, -0.5)
    for k in (1, 2, 3):
        series = sum(np.maximum(z, -0.5) ** n / math.factorial(n + k) for n in range(13))
        phis.append(np.where(z > -0.5, series, (phis[-1] - 1 / math.factorial(k - 1)) / far))
    return np.array(phis)[..., None]


@dataclass(eq=False)
class ComovingSystem(ReducedSystem):
    """The reduced equations in the co-moving frame, whose matrices add up to N."""

    frame: Frame = field(kw_only=True)
    batch = 96

    @cached_property
    def _side_by_side(self) -> Floats:
        return np.hstack(list(self.moments))

    def _slope(self, states: Complexes, factors: Complexes) -> Complexes:
        """Return -N c."""
        scaled = (factors[:, None] * states).reshape(-1, states.shape[1])
        return -times_real(self._side_by_side, scaled)

    def stops(self, profile: Profile, settings: Settings) -> tuple[Floats, bool, Hashable]:
        return *settings.stops(profile, closed=False), profile

    def snapshots(
        self, encodings: Sequence[Encoding], stops: Floats, weights: Floats
    ) -> tuple[Complexes, Complexes]:
        seen: Snapshots = []
        # What the steps miss would count as a residual too.
        self._march(encodings, stops[-1:], max(2, int(weights.max() ** 0.5 / 4)), seen)
        return np.hstack([states * weights for states, _ in seen]), np.hstack([f for _, f in seen])

    def _march(
        self,
        encodings: Sequence[Encoding],
        stops: Floats,
        fineness: int,
        seen: Snapshots | None = None,
    ) -> Complexes:
        """Return the states by (stop, mode, encoding), for encodings of one profile."""
        profile, axes = encodings[0].profile, np.stack([e.axes for e in encodings], 2)
        rate = self.frame.operators.coefficients.fastest * max(e.q_max for e in encodings) ** 2
        states = np.repeat(self.initial[:, None], len(encodings), axis=1).astype(complex)
        kept = {0.0: states}
        for start, end, least in schedule(profile, stops.tolist()):
            steps = fineness * max(2, least, math.ceil(1.5 * rate * (end - start)))
            areas = profile.integral(np.linspace(start, end, 2 * steps + 1))
            factors = self.frame.factors(self.axes.T @ np.einsum("kce,tc->tke", axes, areas))
            kept[end] = states = self._cross(states, (end - start) / steps, factors, seen)
        return np.array([kept[stop] for stop in stops.tolist()])

    def _cross(
        self, c: Complexes, step: float, factors: Complexes, seen: Snapshots | None
    ) -> Complexes:
        """Step the states across one interval, given the `factors` at every half step."""
        (half, h1, h2, _), (whole, w1, w2, w3) = (_phis(-self.rates * s) for s in (step / 2, step))
        every = max(1, len(factors) // 16)
        stages = zip(factors[::2], factors[1::2], factors[2::2], strict=False)
        for index, (now, middle, then) in enumerate(stages):
            first = step * self._slope(c, now)
            second = step * self._slope(guess := half * c + h1 * first / 2, middle)
            third = step * self._slope(guess + h2 * (second - first), middle)
            guess = whole * c + w1 * first + 2 * w2 * (third - first)
            fourth = step * self._slope(guess, then)
            c = guess + w2 * (2 * second - first - fourth)
            c += 4 * w3 * (first - second - third + fourth)
            if seen is not None and index % every == 0:
                seen.append((np.sqrt(every * step) * c, then))
        return c

    def solve(
        self,
        encodings: Sequence[Encoding],
        stops: Floats,
        half_way: bool,
        tolerances: Floats,
        smooth: bool = False,
    ) -> tuple[Complexes, Complexes]:
        """Halve the steps until the signals converge."""
        found = np.moveaxis(self._march(encodings, stops, 1), 2, 0)
        left, total = np.arange(len(encodings)), self.total
        plain = found.copy()
        for doubling in range(1, _MOST_DOUBLINGS):
            chosen = [encodings[index] for index in left.tolist()]
            coarse = plain[left]
            plain[left] = finer = np.moveaxis(self._march(chosen, stops, 2**doubling), 2, 0)
            if doubling >= _SECOND_ORDER:
                finer = finer + (finer - coarse) / 3
            errors = worst_error((finer - found[left]) @ self.integrals.T).max(axis=1)
            found[left] = finer
            left = left[going := ~(errors <= tolerances[left] * total)]
            # The error of steps that all encodings share is smooth in b.
            slack = 20 * 4 ** (doubling - _COMMON) if smooth and doubling >= _COMMON else 0
            if (errors[going] <= slack * tolerances[left] * total).all():
                return found[:, -1] @ self.integrals.T, found
        raise SimulationError('the modal steps do not converge; use solver.method = "ts"')
