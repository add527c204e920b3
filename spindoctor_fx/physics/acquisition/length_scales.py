"""Estimate the length scales of the magnetization, and choose a test set of encodings."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.legendre import leggauss

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients

_NODES, _WEIGHTS = leggauss(8)


@dataclass(frozen=True)
class Wavenumbers:
    """These wavenumbers bound the finest detail that any measurement makes, in rad/µm.

    Attributes:
        lasting: The wavenumber of the wave that survives to the echo.
        fleeting: The highest wavenumber that ever exists. A mesh too coarse for it refocuses it.
        wall: The inverse thickness of the boundary layers.
    """

    lasting: float
    fleeting: float
    wall: float

    @classmethod
    def of(cls, encodings: Sequence[Encoding], diffusivity: float) -> Self:
        """Estimate the wavenumbers for the least diffusivity, which smooths the least.

        The factors are empirical. `python -m benchmarks accuracy` checks the meshes that they give.
        """
        rows = [(1e-9, 1e-9, 1e-9)]
        for encoding in encodings:
            if encoding.b:
                # A wave dies as it is wound up, once its length reaches (σ/γg)^(1/3).
                localized = (encoding.strength / diffusivity) ** (1 / 3)
                fleeting = min(encoding.q_max, 2.5 * localized)
                lasting = encoding.q_max * min(1, np.sqrt(3 / (encoding.b * diffusivity)))
                layer = 1 / np.sqrt(diffusivity * encoding.profile.time_scale)
                rows.append((min(lasting, fleeting), fleeting, max(layer, fleeting / 1.3)))
        return cls(*np.max(rows, axis=0).tolist())

    @classmethod
    def at(
        cls, encodings: Sequence[Encoding], points: Sequence[Coefficients], comoving: bool
    ) -> Self:
        """Return the wavenumbers on a mesh that serves several sets of coefficients.

        In the co-moving frame spins at rest carry the whole wave, and its error drains them in
        proportion to b σ.
        """
        waves = cls.of(encodings, min(point.slowest for point in points))
        if comoving:
            fastest = max(point.fastest for point in points)
            whole = (e.q_max * max(1, e.b * fastest / 3) ** 0.2 for e in encodings)
            waves = replace(waves, lasting=max(1e-9, *whole))
        return waves.scaled(max(point.enlargement for point in points))

    def scaled(self, factor: float) -> Self:
        """Return the wavenumbers on a mesh that stands for a geometry so many times as large."""
        return type(self)(factor * self.lasting, factor * self.fleeting, factor * self.wall)


def hardest(encodings: Sequence[Encoding], diffusivity: float, count: int) -> list[Encoding]:
    """Choose a test set: a few encodings that stand for all in a test of convergence.

    They are the one with the finest wave, then those at which errors weigh most, which is where
    the signal has decayed but is not yet gone; each as unlike the others as there are.
    """
    left = [encoding for encoding in encodings if encoding.b]
    if len(left) <= 1:
        return left
    tensors = np.array([encoding.b_tensor.ravel() for encoding in left])
    b = np.array([encoding.b for encoding in left])
    times = np.log([encoding.profile.time_scale for encoding in left])
    features = np.column_stack([tensors / b[:, None], times / 2, np.log(b) / 4])
    chosen = [int(np.argmax(np.round(np.log([encoding.q_max for encoding in left]), 6)))]
    targets = (2, b.max() * diffusivity, 6)
    unlike = np.full(len(left), np.inf)
    while len(chosen) < min(count, len(left)):
        unlike = np.minimum(unlike, np.linalg.norm(features - features[chosen[-1]], axis=1))
        miss = np.abs(np.log(b * diffusivity / targets[(len(chosen) - 1) % 3]))
        score = np.round(unlike - miss, 6)
        score[chosen] = -np.inf
        chosen.append(int(score.argmax()))
    return [left[index] for index in chosen]


def time_quadrature(profile: Profile) -> tuple[Floats, Floats]:
    """Return times and weights that resolve the gradient's lobes, however short they are.

    The rule is Gauss's, in a variable that grows half with time and half with ∫|f| dt.
    """
    times = np.union1d(profile.knots, np.linspace(0, profile.duration, 801))
    steps = np.linalg.norm(np.diff(profile.integral(times), axis=0), axis=1)
    progress = times / profile.duration + np.append(0, np.cumsum(steps)) / (steps.sum() or 1)
    progress *= 2 / progress[-1]
    bounds = np.interp(np.append(0, np.cumsum(_WEIGHTS)), progress, times)
    return np.interp(_NODES + 1, progress, times), np.diff(bounds)
