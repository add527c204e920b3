"""The ADC and the kurtosis from signals at several b-values."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.arrays import Floats

_MOST_TERMS = 6
_STABLE = 1e-4
_FAINTEST = 0.02
"""A weaker signal says little about b = 0, and its logarithm magnifies the solver's error."""

_SPACING = 1.3
"""The least ratio of two b-values that are both used. Closer ones would magnify errors too."""


@dataclass(frozen=True, eq=False)
class Fit:
    """One value for each signal; NaN where the data do not give it.

    Attributes:
        adc: -c₁ of log S = c₁ b + c₂ b² + ..., in mm²/s.
        kurtosis: 6 c₂ / c₁².
        change: The relative change of the ADC with the last degree: a measure of its error.
    """

    adc: Floats
    kurtosis: Floats
    change: Floats


def fit_adc(b: Floats, attenuation: Floats) -> Fit:
    """Raise the degree of the polynomial until the slope is stable; `attenuation` is (b, signal).

    Each further degree takes in the next higher b-value. A least-squares fit to all of them, as in
    the paper, lets the highest ones bend the slope at 0.
    """
    used: list[int] = []
    for index in np.argsort(b).tolist():
        if b[index] > (_SPACING * b[used[-1]] if used else 0) and len(used) < _MOST_TERMS:
            used.append(index)
    adc, curvature, change, last, reach = np.full((5, attenuation.shape[1]), np.nan)
    if not used:
        return Fit(adc, curvature, change)
    b, attenuation = b[used], attenuation[used]
    rates = -np.log(np.where(attenuation > 1e-9, attenuation, np.nan)) / b[:, None]
    adc, going = rates[0].copy(), np.isfinite(rates[0])
    for count in range(2, len(b) + 1):
        terms = np.linalg.inv(np.vander(b[:count] / b[count - 1], increasing=True)) @ rates[:count]
        step = np.abs(terms[0] - adc) / np.maximum(np.abs(adc), 1e-300)
        # Growing changes mean that the series has left its range, or that errors have taken over.
        going &= (attenuation[count - 1] > _FAINTEST) & ~(
            step > np.fmax(change, last) * (count > 3 or 3)
        )
        stable = (step < _STABLE) & (change < _STABLE)
        adc[going], curvature[going] = terms[0, going], -terms[1, going] / b[count - 1]
        last[going], change[going], reach[going] = change[going], step[going], b[count - 1]
        going &= ~stable
    # A signal that has hardly decayed has no curvature to speak of.
    kurtosis = 6 * curvature / np.where(adc * reach > 0.02, adc, np.nan) ** 2
    return Fit(adc, kurtosis, change)
