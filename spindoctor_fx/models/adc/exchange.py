"""The apparent exchange rate of filter exchange (Lasič et al. 2011).

    ADC'(t_m) = ADC_eq (1 - σ exp(-AXR t_m))

What is fitted is the filter's effect 1 - ADC' / ADC_eq, with the ADC_eq of each mixing time t_m.
"""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints

NOTES = (
    "",
    "one mixing time",
    "the ADCs are unknown",
    "the filter has no effect at these mixing times",
    "no recovery: the mixing times are too short or nothing exchanges",
    "the mixing times are too long",
    "the recovery is not exponential",
)
"""Why there is no rate, by the number that results store. New reasons go at the end."""

_LEAST_NOISE = 1e-4
"""The least error of the filter's effect: a tenth of the default accuracy of a signal."""

_SIGNIFICANT = 3
"""A value counts if it is so many times its uncertainty."""


@dataclass(frozen=True, eq=False)
class Recovery:
    """The fits to some series of mixing times. What the data do not give is NaN.

    Attributes:
        rate: The apparent exchange rate, in the inverse unit of the times.
        rate_uncertainty: What the errors of the ADCs and the misfit leave uncertain of it.
        efficiency: The filter's efficiency σ.
        efficiency_uncertainty: The same for the efficiency.
        reason: The index of the entry of `NOTES` that applies.
    """

    rate: Floats
    rate_uncertainty: Floats
    efficiency: Floats
    efficiency_uncertainty: Floats
    reason: Ints


def _projected(times: Floats, effect: Floats, rate: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the decay at these rates, its best factor, and the residuals."""
    decay = np.exp(-rate[..., None] * times)
    factor = np.sum(effect * decay, axis=-1) / np.sum(decay**2, axis=-1)
    return decay, factor, effect - factor[..., None] * decay


def _best_rate(times: Floats, effect: Floats) -> Floats:
    """Find the rate of least squares on a grid, and then by bisection. Times run from 0 to 1."""
    grid = np.sinh(np.linspace(-2, np.arcsinh(12 / times[times > 0].min()), 60))
    misfits = [np.sum(_projected(times, effect, rate)[2] ** 2, axis=-1) for rate in grid]
    best = np.clip(np.argmin(misfits, axis=0), 1, len(grid) - 2)
    low, high = grid[best - 1], grid[best + 1]
    for _ in range(40):
        decay, factor, residuals = _projected(times, effect, middle := (low + high) / 2)
        rising = factor * np.sum(residuals * times * decay, axis=-1) > 0
        low, high = np.where(rising, low, middle), np.where(rising, middle, high)
    return np.asarray((low + high) / 2)


def fit_recovery(times: Floats, effect: Floats, noise: Floats) -> Recovery:
    """Fit σ exp(-AXR t) to the filter's `effect`, whose errors are `noise`; both by (..., time)."""
    if not (span := np.ptp(times)):
        nothing = np.full(effect.shape[:-1], np.nan)
        return Recovery(nothing, nothing, nothing, nothing, np.ones(nothing.shape, int))
    known = np.isfinite(effect + noise).all(axis=-1)
    effect = np.where(known[..., None], effect, 0)
    noise = np.maximum(np.where(known[..., None], noise, 0), _LEAST_NOISE)
    start, times = times.min() / span, (times - times.min()) / span
    rate = _best_rate(times, effect)
    decay, factor, residuals = _projected(times, effect, rate)
    # To first order, the data change the factor and the rate through the rows of `gains`.
    gains = np.linalg.pinv(np.stack([decay, -times * decay], axis=-1))
    gains[..., 1, :] /= np.where(factor, factor, 1e-100)[..., None]
    gains[..., 0, :] += (factor * start)[..., None] * gains[..., 1, :]  # Back to a time of 0.
    carried = np.sum(np.abs(gains) * noise[..., None, :], axis=-1)
    scatter = np.sqrt(np.sum(residuals**2, axis=-1) / max(1, len(times) - 2))
    errors = carried + scatter[..., None] * np.linalg.norm(gains, axis=-1)
    seen, good = np.abs(effect) > _SIGNIFICANT * noise, rate > _SIGNIFICANT * errors[..., 1]
    faults = [
        ~known,
        ~seen.any(axis=-1),
        (rate < 1) & (rate <= _SIGNIFICANT * carried[..., 1]),
        ~seen[..., times > 0].any(axis=-1) | (rate <= _SIGNIFICANT * carried[..., 1]),
        ~good,
    ]
    reason = np.select(faults, list(range(2, len(NOTES))))
    growth = np.exp(np.minimum(rate * start, 100))
    # Without any recovery, the effect itself is the efficiency.
    given = (reason == 0) | (reason == 4)
    given &= np.abs(factor) > _SIGNIFICANT * errors[..., 0]
    return Recovery(
        np.where(reason, np.nan, rate / span),
        np.where(reason, np.nan, errors[..., 1] / span),
        np.where(given, factor * growth, np.nan),
        np.where(given, errors[..., 0] * growth, np.nan),
        reason,
    )
