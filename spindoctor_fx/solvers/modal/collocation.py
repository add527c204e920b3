"""One step of exponential collocation for dc/dt = -(Λ + i Σ fₖ Bₖ + Σ gₖ Gₖ) c, in many columns.

Λ is taken exactly, and the rest as a polynomial through Gauss points. Explicit Runge-Kutta stages
would fall to order 2, because the Bₖ grow like √Λ. The collocation equations are solved by
iteration, so all columns share the same real matrix products, and nothing is factorized.
"""

import functools

import numpy as np
from numpy.polynomial.legendre import legder, leggauss, legval, legvander

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.core.errors import SimulationError

NO_CONVERGENCE = 'the modal steps do not converge; use solver.method = "ts"'

_MOST_SWEEPS = 60

_FAST, _FINE = 50.0, 32
"""The λ t from which exp(-λ t) is lost in rounding, and the Gauss points that reach so far."""

_ROUNDING = 1e-6
"""A bound on the relative error of a sweep in single precision, which is twice as fast."""


@functools.cache
def gauss(count: int) -> tuple[Floats, Floats]:
    """Return the Gauss points and weights on [0, 1]."""
    points, weights = leggauss(count)
    return (points + 1) / 2, weights / 2


@functools.cache
def _tables(count: int) -> tuple[Floats, Floats, Floats]:
    """Return what the weights need of the Lagrange polynomials p on the Gauss points.

    That is the ends t of the integrals; p times the weight at the points of a fine rule on
    [0, t], backwards; and the derivatives of p(t - t u) at u = 0. These are by (t, ..., p).
    """
    points, (fine, shares) = gauss(count)[0], gauss(_FINE)
    ends = np.append(points, 1)[:, None]
    series = np.linalg.inv(legvander(2 * points - 1, count - 1))
    values = shares[:, None] * legvander(2 * ends * (1 - fine) - 1, count - 1) @ series
    slopes = [
        (-2 * ends) ** k * legval(2 * ends[:, 0] - 1, legder(series, k)).T for k in range(count)
    ]
    return ends, values, np.stack(slopes, axis=1)


def exponential_weights(rates: Floats, step: float, count: int) -> tuple[Floats, Floats]:
    """Return exp(-λ t), and ∫₀ᵗ exp(-λ (t - s)) p(s) ds for each Lagrange polynomial p.

    They are by (rate, t, polynomial), where t is each Gauss point of the step and then its end.
    Sums of φ functions would cancel. So slow modes take a quadrature, and fast ones integration
    by parts.
    """
    ends, values, slopes = _tables(count)
    z = (step * ends * rates)[..., None]
    near = np.exp(-np.minimum(z, _FAST) * gauss(_FINE)[0]) @ values
    far = (1 / np.maximum(z, _FAST)) ** np.arange(1, count + 1) @ slopes
    integrals = step * ends[..., None] * np.where(z < _FAST, near, far)
    return np.exp(-z).swapaxes(0, 1).copy(), integrals.swapaxes(0, 1).copy()


class Collocation:
    """Steps with these real matrices. The first `drifts` are the Bₖ, and the rest the Gₖ."""

    def __init__(self, matrices: Floats, drifts: int) -> None:
        # Along endless prisms there is no drift.
        self._used = [
            k for k, matrix in enumerate(matrices) if k != drifts - 1 or not k or matrix.any()
        ]
        drifts, matrices = drifts - len(matrices) + len(self._used), matrices[self._used]
        last, self._drifts = matrices[-1], drifts
        # With one diffusivity for all compartments, the only G is a multiple of the identity.
        uniform = np.abs(last - last[0, 0] * np.eye(len(last))).max() < 1e-10 * last[0, 0]
        uniform &= drifts < len(matrices)
        self._scalar = float(last[0, 0]) * uniform
        self._terms = len(matrices) - int(uniform)
        double = matrices[: self._terms].transpose(1, 0, 2).reshape(len(last), -1)
        self._side_by_side: dict[type, Array] = {
            k: double.astype(k) for k in (np.float32, np.float64)
        }

    def _integral(
        self, weights: Floats, factors: Floats, own: Floats, other: Floats, kind: type
    ) -> Floats:
        """Integrate the real or the imaginary part of the slope, in this precision.

        The Bₖ act on the `other` part of the states, and the Gₖ on its `own`.
        """
        weights, factors, own, other = (
            array.astype(kind, copy=False)
            for array in (weights, factors[:, None], own[:, :-1], other[:, :-1])
        )
        scaled: Floats = np.empty((self._terms, *own.shape), kind)
        np.multiply(factors[: self._drifts], other, out=scaled[: self._drifts])
        np.multiply(factors[self._drifts : self._terms], own, out=scaled[self._drifts :])
        slope = (self._side_by_side[kind] @ scaled.reshape(-1, own[0].size)).reshape(own.shape)
        if self._scalar:
            slope += factors[-1] * kind(self._scalar) * own
        return np.asarray(weights @ slope)

    def step(
        self, start: Complexes, weights: tuple[Floats, Floats], factors: Complexes, tolerance: float
    ) -> Complexes:
        """Return the states by (mode, time, column), at the Gauss points and then at the end.

        The imaginary and the real parts are updated in turn, which halves the number of sweeps.

        Args:
            start: The states by (mode, column).
            weights: The `exponential_weights` of the step.
            factors: The i fₖ and the gₖ, by (term, point, column).
            tolerance: The norm of a sweep's change to a state at which the iteration stops.
        """
        (decay, integrals), factors = weights, factors[self._used]
        signed = [factors.imag - factors.real, -factors.imag - factors.real]
        parts = [np.repeat(p[:, None], decay.shape[1], axis=1) for p in (start.real, start.imag)]
        changes, size = parts.copy(), np.linalg.norm(start, axis=0).max()
        for sweep in range(_MOST_SWEEPS):
            kind = np.float32 if size * _ROUNDING < tolerance else np.float64
            for own in (1, 0):
                # After the first sweep, each change follows from the last ones alone.
                given = changes if sweep else parts
                change = self._integral(integrals, signed[own], given[own], given[1 - own], kind)
                changes[own] = change if sweep else change + (decay - 1) * parts[own]
                parts[own] += changes[own]
            size = np.sqrt(sum(np.einsum("mtc,mtc->tc", c, c) for c in changes).max())
            if size <= tolerance:
                return np.asarray(parts[0] + 1j * parts[1])
        raise SimulationError(NO_CONVERGENCE)
