"""The first two terms of log S = -ADC b + c b² + ..., from signals at several b-values.

This ADC is that of equation (9) of the paper. The thresholds here trade truncation against noise,
and `benchmarks/cumulants.py` checks the result.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Floats

_MOST_TERMS = 5

_FAINTEST = 0.02
"""The least attenuation that is used. The logarithm of a weaker one magnifies the solver's
error."""

_SPACING = 1.3
"""The least ratio of two b-values that are both used. Closer ones would magnify errors too."""


@dataclass(frozen=True, eq=False)
class Cumulants:
    """The expansion at b = 0, by (term, ..., signal). The terms are the ADC and c.

    Attributes:
        values: The terms, or NaN where the data do not give them.
        errors: Estimates of their errors, which are infinite there.
    """

    values: Floats
    errors: Floats

    @classmethod
    def stacked(cls, parts: list[Self]) -> Self:
        """Join several expansions along a new second axis."""
        return cls(*(np.stack([getattr(p, f.name) for p in parts], 1) for f in fields(cls)))

    def or_better(self, other: Self) -> Self:
        """Take each value from whichever has the smaller error."""
        better = other.errors < self.errors
        return type(self)(
            np.where(better, other.values, self.values), np.minimum(other.errors, self.errors)
        )

    @property
    def adc(self) -> Floats:
        """The ADC, in mm²/s."""
        return np.asarray(self.values[0])

    @property
    def adc_error(self) -> Floats:
        """The error of the ADC, relative to itself."""
        return np.asarray(self.errors[0] / np.fmax(np.abs(self.adc), 1e-100))

    @property
    def kurtosis(self) -> Floats:
        """The kurtosis, 6 c / ADC²."""
        return np.asarray(6 * self.values[1] / np.maximum(self.adc**2, 1e-100))

    @property
    def kurtosis_error(self) -> Floats:
        """The absolute error of the kurtosis."""
        own = 6 * self.errors[1] / np.fmax(self.adc**2, 1e-100)
        return np.asarray(own + np.nan_to_num(2 * np.abs(self.kurtosis) * self.adc_error))


def fit_cumulants(b: Floats, attenuation: Floats, noise: Floats, fastest: float) -> Cumulants:
    """Extrapolate -log(S)/b to b = 0 with the polynomial whose estimated error is least.

    As in Ridders' differentiation, each run of consecutive b-values gives a candidate. Its error
    is the noise that it magnifies, plus what its last term changed. A candidate counts only if it
    agrees with the best from lower b-values. A least-squares fit to all of them, as in the paper,
    would let the highest ones bend the slope at 0.

    Args:
        b: The b-values, in any order.
        attenuation: The attenuations by (b, signal).
        noise: The solver's error in each row of `attenuation`.
        fastest: The greatest diffusivity, which bounds how soon log S can bend.
    """
    used: list[int] = []
    for index in np.argsort(b).tolist():
        if b[index] > (_SPACING * b[used[-1]] if used else 0):
            used.append(index)
    b, attenuation = b[used, None], attenuation[used]
    # The lowest b-value gives a rough ADC however faint its signal is.
    attenuation = np.where(attenuation > np.where(b > b[:1], _FAINTEST, 1e-9), attenuation, np.nan)
    rates, noises = -np.log(attenuation) / b, noise[used, None] / attenuation / b
    shape = (2, attenuation.shape[1])
    best = Cumulants(np.full(shape, np.nan), np.full(shape, np.inf))
    truncations: dict[int, Floats] = {}
    for first in range(len(b)):
        # A single b-value gives the ADC, and puts 0 for c, within the bounds of a mixture.
        values = np.array([rates[first], 0 * rates[first]])
        change = np.array([b[first], [1]]) * fastest / 2 * np.abs(rates[first])
        candidates = [Cumulants(values * [[1], [np.nan]], change * [[1], [np.inf]] + noises[first])]
        for count in range(2, min(_MOST_TERMS, len(b) - first) + 1):
            rows, top = slice(first, first + count), b[first + count - 1, 0]
            powers = np.vander(b[rows, 0] / top, increasing=True)
            weights = np.linalg.inv(powers)[:2] / [[1], [-top]]
            before, values = values, weights @ rates[rows]
            # A change may be small by chance, or because its b-value is too high to tell anything.
            decay = top * np.abs(rates[first]) * (count > 2 or 0.2)
            change = np.maximum(np.abs(values - before), np.clip(decay / 2, 0.02, 0.8) * change)
            # The next change is smaller again, if the series converges.
            truncation = change * np.clip(2 * decay, 0.4, 1) if count > 3 else change
            # The same degree cannot do better at higher b-values.
            truncation = truncations[count] = np.fmax(truncation, truncations.get(count, 0))
            candidates.append(Cumulants(values, truncation + np.abs(weights) @ noises[rows]))
        lower = best
        for found in candidates:
            apart = np.abs(found.values - lower.values) > found.errors + lower.errors
            unusable = apart.any(axis=0) | np.isnan(found.errors)
            best = best.or_better(Cumulants(found.values, np.where(unusable, np.inf, found.errors)))
    return best
