"""Weigh the directions of a shell, so that their sum is near the mean over all orientations."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints, spiral
from spindoctor_fx.models.adc.harmonics import even_harmonics
from spindoctor_fx.physics.acquisition.shells import UNWEIGHTED_B

TOLERANCE = 0.01
"""The error of a shell's mean attenuation up to which it counts as a powder average. That is
about a scan's noise, once it is averaged over the shell."""

_HIGHEST_ORDER = 12
_TYPICAL_DIFFUSIVITY = 2e-3
"""The weights are chosen for this diffusivity, so that they depend on the protocol alone."""

_NOISE = 0.01
"""The noise of one measurement's attenuation, against which uneven weights must pay."""

_STICKS = 400


def _stick_errors(directions: Floats, weights: Floats, exponent: float) -> Floats:
    """Return the error of weighted means for a stick in its worst orientation."""
    from scipy.special import hyp1f1

    means = np.array([weights @ np.exp(-exponent * (directions @ n) ** 2) for n in spiral(_STICKS)])
    return np.asarray(np.abs(means - hyp1f1(0.5, 1.5, -exponent)).max(axis=0))


def _weights(directions: Floats, b: float) -> Floats:
    """Return the weights that give the constant term of a fit with spherical harmonics.

    Its order is that with the least error for a stick, noise included. Order 0 is the plain mean.
    """
    count = len(directions)
    sizes = [(n + 1) * (n + 2) // 2 for n in range(2, _HIGHEST_ORDER + 1, 2)]
    basis, found = even_harmonics(directions, _HIGHEST_ORDER), [np.full(count, 1 / count)]
    for size in (size for size in sizes if size <= count):
        weights = np.linalg.pinv(basis[:, :size], rtol=1e-6)[0]
        found.append(weights / weights.sum())
    errors = _stick_errors(directions, np.array(found), b * _TYPICAL_DIFFUSIVITY)
    return found[int((errors + _NOISE * np.linalg.norm(found, axis=1)).round(9).argmin())]


@dataclass(frozen=True, eq=False)
class Shells:
    """The shells of a protocol, with the weights of their measurements.

    Attributes:
        members: The indices of each shell's measurements.
        weights: The weight of each measurement in its shell. Those of a shell add up to 1.
        b: The mean b-value of each shell, in s/mm².
        errors: The error that each shell's directions leave in the attenuation of a stick.
    """

    members: list[Ints]
    weights: Floats
    b: Floats
    errors: Floats

    @classmethod
    def of(cls, members: list[Ints], b: Floats, directions: Floats, fastest: float) -> Self:
        """Weigh some shells, and judge them for the greatest diffusivity of a tissue."""
        weights, errors = np.empty(len(b)), np.zeros(len(members))
        means = np.array([b[own].mean() if np.ptp(b[own]) else b[own[0]] for own in members])
        for index, (own, mean) in enumerate(zip(members, means, strict=True)):
            weights[own], vectors = 1 / len(own), directions[own]
            if not (mean and vectors.any(axis=1).all()):  # It has b = 0, or is a powder already.
                continue
            if len(own) >= 6 and (mean > UNWEIGHTED_B or not np.ptp(b[own])):
                weights[own] = _weights(vectors, mean)
            errors[index] = _stick_errors(vectors, weights[own], mean * fastest)
        return cls(members, weights, means, errors)

    @property
    def index(self) -> Ints:
        """The shell of each measurement, from 0."""
        index = np.empty(len(self.weights), int)
        for number, own in enumerate(self.members):
            index[own] = number
        return index

    @property
    def counts(self) -> Floats:
        """The number of equally weighted measurements whose mean is as noisy as each shell's."""
        return np.array([1 / np.sum(self.weights[own] ** 2) for own in self.members])

    def mean(self, values: Array, axis: int = -1) -> Array:
        """Average values along their axis of measurements."""
        values = np.moveaxis(values, axis, -1)
        return np.stack([values[..., own] @ self.weights[own] for own in self.members], axis)
