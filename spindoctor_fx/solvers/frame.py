"""Choosing between the laboratory and the co-moving frame.

In the laboratory frame the step shrinks as the domain grows. In the co-moving frame it does not,
but where diffusion is restricted the mesh has to resolve exp(i q·x), and any failure to do so
drains the signal for the whole sequence.
"""

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.errors import warn
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.linear import factorizable

_SAMPLES = 400


def swept_phase(operators: Operators, encoding: Encoding) -> float:
    """About the angle through which the outermost spin turns, back and forth, in radians."""
    return encoding.profile.path * operators.reach(encoding.axes)


def false_decay(operators: Operators, encoding: Encoding) -> float:
    """A bound on the part of the signal that the co-moving frame loses to the mesh.

    exp(i q·x) has no energy in the co-moving form, so that of its interpolant is all error.
    No spins rest in the space that runs through periodic tissue.
    """
    times = np.linspace(0, encoding.profile.duration, _SAMPLES)
    history = encoding.profile.integral(times) @ encoding.axes.T
    sizes = np.linalg.norm(history, axis=1)
    q = history[sizes.argmax()]
    wave, multiply = np.exp(1j * operators.offsets @ q), operators.pattern.multiply
    if operators.periodic:
        wave *= (np.array(operators.medium.anatomy.labels) != "ecs")[operators.compartment]
    image = multiply(operators.diffusion + operators.diffusive_mass(q, q), wave)
    image += 1j * multiply(operators.drift(q), wave)
    rate = operators.by_compartment((wave.conj() * image).real).sum() / operators.volumes.sum()
    return float(rate * np.trapezoid((sizes / sizes.max()) ** 4, times))


def check_false_decay(operators: Operators, encoding: Encoding, settings: Settings) -> None:
    """Warn if the co-moving frame has to be taken on a mesh that is too coarse for it."""
    chosen = operators.periodic and settings.space_controlled
    if not chosen and false_decay(operators, encoding) > settings.solver.accuracy:
        cause = "periodic cells" if operators.periodic else 'solver.frame = "comoving"'
        warn(
            f"{cause} may lose more signal than solver.accuracy allows on this mesh; make it finer"
        )


def is_comoving(operators: Operators, encoding: Encoding, settings: Settings) -> bool:
    """Whether the co-moving frame is both cheaper and accurate enough."""
    if encoding.b and (operators.periodic or settings.solver.frame == "comoving"):
        check_false_decay(operators, encoding, settings)
        return True
    if not encoding.b or not encoding.profile.refocused or settings.solver.frame == "laboratory":
        return False
    big = not factorizable(operators)
    # Its matrix changes at every stage, which costs iterations where factors would have served.
    if swept_phase(operators, encoding) < (6 if big else 100):
        return False
    allowed = settings.solver.accuracy / 4
    exponent = encoding.b * operators.medium.fastest
    if big and not settings.space_controlled and exponent < 2.5:
        # Here the laboratory frame has an error of the same size, on the spins that move freely.
        allowed = 1e-2
    return false_decay(operators, encoding) <= allowed
