"""From the wanted accuracy to a mesh size and a degree.

The magnetization varies over two lengths: the wavelength 1/q that the gradient imprints
everywhere, and the diffusion length over which walls disturb it. Elements of degree p make an
error of order (k h)^(2p) on a wavenumber k. The constants come from random concentric layers with
exact signals; `benchmarks/accuracy.py` repeats that test.
"""

from dataclasses import replace

from spindoctor_fx.acquisition.hardness import Wavenumbers
from spindoctor_fx.geometry.sizing import Sizing
from spindoctor_fx.options import MeshOptions

# By degree, the largest k h at an accuracy of 1e-3.
_BULK = {2: 0.85, 3: 1.9}
_WALL = {2: 1.0, 3: 2.0}
_ALIASING = {2: 1.8, 3: 3.0}

_ANGLE = 0.5
"""Radians to a curved edge at an accuracy of 1e-3. Its volume error is the fourth power / 960."""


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
        return Sizing(
            options.size, options.size, 0.4 * order, order, options.layer or options.size
        ), degree
    if degree > 1:
        return replace(sizing_for(waves, accuracy, degree), layer=options.layer), degree
    # Degree 1 would need far more unknowns than anyone means to have; it gets those of degree 2.
    half = sizing_for(waves, accuracy, 2).scaled(0.5)
    return Sizing(half.size, half.wall_size, half.angle, order, options.layer), degree
