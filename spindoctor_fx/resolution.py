"""From the wanted accuracy to a mesh size and a degree.

The magnetization varies over two lengths: the wavelength 1/q that the gradient imprints
everywhere, and the diffusion length over which walls disturb it. Elements of degree p make an
error of order (k h)^(2p) on a wavenumber k. The constants come from random concentric layers with
exact signals; `benchmarks/accuracy.py` repeats that test.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.geometry.sizing import Sizing
from spindoctor_fx.options import MeshOptions

# By degree, the largest k h at an accuracy of 1e-3.
_BULK = {2: 0.85, 3: 1.9}
_WALL = {2: 1.0, 3: 2.0}
_ALIASING = {2: 1.8, 3: 3.0}

_ANGLE = 0.5
"""Radians to a curved edge at an accuracy of 1e-3. Its volume error is the fourth power / 960."""


@dataclass(frozen=True)
class Wavenumbers:
    """The finest detail that any measurement makes, in rad/µm.

    Attributes:
        lasting: Of the wave that survives to the echo.
        fleeting: Of the finest wave that ever exists. A mesh that cannot hold it refocuses it.
        wall: Of the boundary layers.
    """

    lasting: float
    fleeting: float
    wall: float

    @classmethod
    def of(cls, encodings: Sequence[Encoding], diffusivity: float) -> Self:
        """For the slowest diffusivity, which smooths the least."""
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


def sizing_for(waves: Wavenumbers, accuracy: float, degree: int) -> Sizing:
    """The coarsest curved mesh on which degree 2 or 3 meets the accuracy."""
    tighter = (min(accuracy, 1e-2) / 1e-3) ** (1 / (2 * degree))
    size = min(_BULK[degree] * tighter / waves.lasting, _ALIASING[degree] / waves.fleeting)
    wall = min(size, _WALL[degree] * tighter / waves.wall)
    return Sizing(size, wall, min(0.7, _ANGLE * (accuracy / 1e-3) ** 0.25))


def choose(
    waves: Wavenumbers, accuracy: float, radius: float, options: MeshOptions
) -> tuple[Sizing, int]:
    """The sizing and degree for a generated shape whose walls mostly have this radius."""
    degree = options.degree
    if degree is None:
        # Degree 3 needs fewer unknowns for a wave, but more where the shape sets the size.
        quadratic = sizing_for(waves, accuracy, 2)
        shape_bound = quadratic.wall_size >= 0.7 * quadratic.angle * radius
        degree = 2 if options.size or (shape_bound and accuracy >= 3e-4) else 3
    order = min(degree, 2)
    if options.size is not None:
        return Sizing(options.size, options.size, 0.4 * order, order, layer=options.size), degree
    if degree > 1:
        return sizing_for(waves, accuracy, degree), degree
    # Degree 1 would need far more unknowns than anyone means to have; it gets those of degree 2.
    half = sizing_for(waves, accuracy, 2).scaled(0.5)
    return Sizing(half.size, half.wall_size, half.angle, order), degree


def hardest(encodings: Sequence[Encoding], diffusivity: float, count: int) -> list[Encoding]:
    """A few encodings that stand for all in a test of convergence.

    They are the one with the finest wave, then those at which errors weigh most, which is where
    the signal has decayed but is not yet gone; each as unlike the others as there are.
    """
    left = [encoding for encoding in encodings if encoding.b]
    if len(left) <= count:
        return left
    tensors = np.array([encoding.b_tensor.ravel() for encoding in left])
    b = np.array([encoding.b for encoding in left])
    times = np.log([encoding.profile.time_scale for encoding in left])
    features = np.column_stack([tensors / b[:, None], times / 2, np.log(b) / 4])
    chosen = [int(np.argmax(np.round(np.log([encoding.q_max for encoding in left]), 6)))]
    targets = (2, b.max() * diffusivity, 6)
    while len(chosen) < count:
        unlike = np.linalg.norm(features[:, None] - features[chosen], axis=2).min(axis=1)
        miss = np.abs(np.log(b * diffusivity / targets[(len(chosen) - 1) % 3]))
        score = np.round(unlike - miss, 6)
        score[chosen] = -np.inf
        chosen.append(int(score.argmax()))
    return [left[index] for index in chosen]
