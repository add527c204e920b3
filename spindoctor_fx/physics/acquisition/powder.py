"""Choose the rotations of an encoding whose signals give its mean over all orientations.

Walls never spread the phases of spins more widely than free diffusion does. So no signal varies
much faster with the orientation than that of a stick, exp(-b σ cos²θ), which sets the order of
the rule. In a small shape the phases are bounded by q × size too, which may lower the order.

The mean is also over both signs of the gradient, which give conjugate signals. So it is real.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.physics.acquisition.directions import rotation
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.quadrature import reflections, sphere_rule

type Rule = tuple[Floats, Floats]
"""Rotation matrices, and their weights, which add up to 1."""

_SHARE = 0.15
"""The part of the accuracy that the rule may use."""

_ALIASING = 3.2
"""The error of a rule over the first Fourier coefficient that it misses on a great circle. For
Gauss's rule and a stick it tends to π, and `benchmarks/powder.py` checks the other rules."""

_LOW_ORDER = 5
"""The ADC and the kurtosis are of degree 2 and 4 in the gradient, so this order is exact."""

_MOST_ROTATIONS = 100_000
_HIGHEST_ORDER = 2001

_Z = np.eye(3)[2]


def _order(exponent: float, phase: float, tolerance: float) -> int:
    """Return the odd order that averages exp(-exponent cos²θ), or else exp(i phase cos θ)."""
    from scipy.special import ive, jv

    missed = np.arange(2, _HIGHEST_ORDER + 2, 2)
    errors = ive(missed / 2, min(exponent, 1e8) / 2)
    if phase < _HIGHEST_ORDER:
        errors = np.minimum(errors, np.where(missed > phase, jv(missed, phase), np.inf))
    enough = missed[_ALIASING * errors <= tolerance]
    return int(enough[0] - 1) if len(enough) else _HIGHEST_ORDER


def _frame(tensor: Floats) -> Floats:
    """Return orthonormal rows, of which z is about the main axis and y has the least of a tensor.

    Eigenvectors would differ between machines, since planar and spherical tensors have no own.
    """
    rows, rest = [], np.eye(3)
    for _ in range(2):
        left = rest @ tensor @ rest / np.trace(tensor)
        left = left if np.trace(left) > 1e-12 else rest
        column = rest @ left[:, (np.diagonal(left) / np.trace(left)).round(6).argmax()]
        rows.append(column / np.linalg.norm(column))
        rest = rest - np.outer(rows[-1], rows[-1])
    return np.array([rows[1], np.cross(rows[0], rows[1]), rows[0]])


def _spins(count: int) -> Floats:
    """Return rotations about z in even steps."""
    angles = 2 * np.pi * np.arange(count) / count
    cos, sin, zero = np.cos(angles), np.sin(angles), 0 * angles
    return np.array([[cos, -sin, zero], [sin, cos, zero], [zero, zero, zero + 1]]).T


def turned(encoding: Encoding, rotations: Floats) -> list[Encoding]:
    """Return an encoding in each of some orientations."""
    axes = rotations @ encoding.axes
    axes *= np.abs(axes) > 1e-13 * np.abs(encoding.axes).max()
    return [Encoding(encoding.profile, own + 0) for own in axes]


@dataclass(frozen=True)
class Powder:
    """What the mean over orientations needs to know of a tissue.

    Attributes:
        fastest: The greatest diffusivity, in mm²/s.
        accuracy: The accuracy of the signals.
        symmetry: Whether the tissue is unchanged by all rotations, or by those about z. Either
            implies all three mirrors.
        mirrors: The axes that are normal to the tissue's planes of symmetry.
        radius: The radius of a ball that holds the tissue, in µm; None if it is endless.
        reach: The tissue's greatest distance from the origin, in µm. It matters only for a
            gradient that does not refocus.
    """

    fastest: float
    accuracy: float
    symmetry: Literal["spherical", "axial"] | None = None
    mirrors: tuple[int, ...] = ()
    radius: float | None = None
    reach: float = 0.0

    def _exponents(self, encoding: Encoding) -> Floats:
        """Return the tensor whose value along a stick is the exponent of its decay."""
        # A phase of at most p needs about the order that an exponent of (p / 4)² does.
        left = encoding.q(encoding.profile.duration) * (not encoding.profile.refocused)
        return self.fastest * encoding.b_tensor + np.outer(left, left) * (self.reach / 4) ** 2

    def _order(self, encoding: Encoding, tolerance: float) -> int:
        phase, profile = np.inf, encoding.profile
        if self.radius is not None and profile.refocused:
            phase = self.radius * float(np.linalg.norm(encoding.axes, 2)) * profile.path
        return _order(np.linalg.eigvalsh(self._exponents(encoding))[-1], phase, tolerance)

    def _tolerance(self, reference: Encoding) -> float:
        """Return the allowed error. A filter leaves of a stick's signal about 1 / √(b σ)."""
        return float(_SHARE * self.accuracy / np.sqrt(1 + 1.3 * self.fastest * reference.b))

    def rule(self, encoding: Encoding, reference: Encoding) -> Rule:
        """Return the rule for a signal that is judged against that of a reference."""
        if not encoding.b or self.symmetry == "spherical":
            return np.eye(3)[None], np.ones(1)
        tolerance = self._tolerance(reference)
        order = max(_LOW_ORDER, self._order(encoding, tolerance))
        return self._rule(self._exponents(encoding), order, tolerance)

    def low_b_rule(self, unit: Encoding, reference: Encoding) -> Rule:
        """Return one rule for all b-values, with which the ADC and the kurtosis at 0 are right."""
        if self.symmetry == "spherical":
            return np.eye(3)[None], np.ones(1)
        tolerance = self._tolerance(reference)
        order = _LOW_ORDER - 1 + (self._order(reference, tolerance) if reference.b else 1)
        exponents = self._exponents(unit)
        return self._rule(exponents / np.trace(exponents), order, min(tolerance, 1e-4))

    def _rule(self, exponents: Floats, order: int, tolerance: float) -> Rule:
        """Turn the encoding's main axis over the sphere, and the encoding about that axis."""
        frame = _frame(exponents)
        second, third, main = np.maximum(np.diagonal(frame @ exponents @ frame.T), 0)
        # Walls couple axes that the b-tensor does not, by up to twice their geometric mean.
        across, beyond = 2 * np.sqrt(main * np.array([second + third, third]))
        linear, flat = across <= tolerance, beyond <= tolerance
        spins = 1 if linear else 1 + min(order, _order(across, np.inf, tolerance))
        count = (order + 1) * spins * (1 if self.symmetry else order + 1) / 6
        if order >= _HIGHEST_ORDER or count > _MOST_ROTATIONS:
            raise InputError(
                f"a powder average with b × diffusivity = {np.trace(exponents):.3g} takes too many "
                "orientations; check the units, lower b, or raise solver.accuracy",
                "acquisition.directions",
            )
        if self.symmetry == "axial":  # Only where the tissue's axis lies in the frame matters.
            group = reflections((0, 1, 2) if linear else (1,) if flat else ())
            axes, weights = sphere_rule(order, spins, group)
            return np.array([rotation(axis, _Z) for axis in axes]) @ frame, weights
        # The opposite of an encoding in one plane is also a rotation of it.
        poles, weights = sphere_rule(order, order + 1, reflections(self.mirrors, proper=not flat))
        rotations = np.array([rotation(_Z, pole) for pole in poles])[:, None] @ _spins(spins)
        return rotations.reshape(-1, 3, 3) @ frame, weights.repeat(spins) / spins


def orientations(encoding: Encoding) -> list[Encoding]:
    """Return an encoding along the axes and diagonals of a cube, which stand for all in a mesh."""
    if not encoding.b:
        return [encoding]
    poles = sphere_rule(7, 8, reflections(()))[0]
    rotations = np.array([rotation(_Z, pole) for pole in poles]) @ _frame(encoding.b_tensor)
    return turned(encoding, rotations)
