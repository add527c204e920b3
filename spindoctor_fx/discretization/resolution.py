"""From the wanted accuracy to a mesh size and a degree.

The magnetization varies over two lengths: the wavelength 1/q that the gradient imprints
everywhere, and the diffusion length over which walls disturb it. Elements of degree p make an
error of order (k h)^(2p) on a wavenumber k. The constants come from random concentric layers with
exact signals; `benchmarks/accuracy.py` repeats that test.
"""

from dataclasses import replace

from spindoctor_fx.case.options import MeshOptions
from spindoctor_fx.case.spec import Case
from spindoctor_fx.geometry.sizing import Sizing
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.length_scales import Wavenumbers
from spindoctor_fx.physics.acquisition.protocol import acquisition_of

TIME_SHARE = 0.25
"""The part of the accuracy that the error in time may use. The mesh has the rest."""

# By degree, the largest k h at an accuracy of 1e-3.
_BULK = {2: 0.85, 3: 1.9}
_WALL = {2: 1.0, 3: 2.0}
_ALIASING = {2: 1.8, 3: 3.0}

_ANGLE = 0.5
"""The radians of a curved edge at an accuracy of 1e-3. Its volume error is the angle⁴ / 960."""


def demands(case: Case) -> list[Encoding]:
    """Return the encodings that the mesh must be good for. An ADC asks as much as b = 100."""
    rows = acquisition_of(case.protocol).measurements
    pairs = [(row, row.encoding) for row in rows if "btpde" in case.solver.models]
    pairs += [(row, row.unit.scaled(10)) for row in {id(row.unit): row for row in rows}.values()]
    return [one for row, encoding in pairs for one in row.oriented(encoding)]


def sizing_for(waves: Wavenumbers, accuracy: float, degree: int) -> Sizing:
    """Return the sizes of the coarsest curved mesh on which degree 2 or 3 meets the accuracy."""
    tighter = (min(accuracy, 1e-2) / 1e-3) ** (1 / (2 * degree))
    size = min(_BULK[degree] * tighter / waves.lasting, _ALIASING[degree] / waves.fleeting)
    wall = min(size, _WALL[degree] * tighter / waves.wall)
    return Sizing(size, wall, min(0.7, _ANGLE * (accuracy / 1e-3) ** 0.25))


def choose(
    waves: Wavenumbers, accuracy: float, radius: float, options: MeshOptions
) -> tuple[Sizing, int]:
    """Return the sizing and degree for a generated shape whose walls mostly have this radius."""
    degree = options.degree
    if degree is None:
        # Degree 3 needs fewer unknowns for a wave, but more where the shape sets the size.
        quadratic = sizing_for(waves, accuracy, 2)
        shape_bound = quadratic.wall_size >= 0.7 * quadratic.angle * radius
        degree = 2 if options.size or (shape_bound and accuracy >= 3e-4) else 3
    order = min(degree, 2)
    if options.size is not None:
        layer = options.layer or options.size
        return Sizing(options.size, options.size, 0.4 * order, order, layer), degree
    if degree > 1:
        return replace(sizing_for(waves, accuracy, degree), layer=options.layer), degree
    # Degree 1 would need far more unknowns than anyone means to have; it gets those of degree 2.
    half = sizing_for(waves, accuracy, 2).scaled(0.5)
    return Sizing(half.size, half.wall_size, half.angle, order, options.layer), degree
