"""Steps of reduced equations whose relaxation changes while the magnetization is stored."""

import functools

import numpy as np

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.modal.collocation import Collocation, exponential_weights
from spindoctor_fx.solvers.modal.steps import times_real


class Stepper:
    """Steps dc/dt = -(Λ + N) c by collocation, without the decay that all modes share.

    Args:
        rates: The diagonal of Λ.
        moments: The matrices of N.
        drifts: How many of them have imaginary factors.
        change: What storage adds to Λ, if anything. It is then stepped in its own eigenmodes.
    """

    def __init__(
        self, rates: Floats, moments: Floats, drifts: int, change: Floats | None = None
    ) -> None:
        self._rates, self._moments, self._drifts, self._change = rates, moments, drifts, change
        self._collocation, self.slowest = Collocation(moments, drifts), float(rates.min())
        self._weights = functools.lru_cache(64)(
            lambda step, count: exponential_weights(rates - rates.min(), step, count)
        )

    @functools.cached_property
    def _stored(self) -> tuple["Stepper", Floats]:
        assert self._change is not None
        rates, modes = np.linalg.eigh(np.diag(self._rates) + self._change)
        return Stepper(rates, modes.T @ self._moments @ modes, self._drifts), modes

    def shared_decay(self, profile: Profile, time: float) -> float:
        """Return the factor that the steps up to this time have left out."""
        stored = float(profile.stored_until(time)) * (self._change is not None)
        own = self._stored[0].slowest * stored if stored else 0
        return float(np.exp(-self.slowest * (time - stored) - own))

    def step(
        self, start: Array, length: float, factors: Complexes, tolerance: float, stored: bool
    ) -> Complexes:
        """Return what `Collocation.step` does, for `factors` by (term, Gauss point, column)."""
        if stored and self._change is not None:
            stepper, modes = self._stored
            states = stepper.step(
                times_real(modes.T, start + 0j), length, factors, tolerance, False
            )
            return times_real(modes, states.reshape(len(states), -1)).reshape(states.shape)
        weights = self._weights(float(f"{length:.11g}"), factors.shape[1])
        if factors.any():
            return self._collocation.step(start, weights, factors, tolerance)
        return np.asarray(weights[0] * start[:, None], complex)
