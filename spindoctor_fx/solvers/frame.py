"""The laboratory and the co-moving frame, and the choice between them.

In the laboratory frame the step shrinks as the domain grows. In the co-moving frame it does not,
but where diffusion is restricted the mesh has to resolve exp(i q·x), and any failure to do so
drains the signal for the whole sequence. An integrating factor gives the laboratory frame the steps
of the co-moving one.
"""

from abc import ABC, abstractmethod
from collections.abc import Container
from functools import cached_property

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.core.errors import warn
from spindoctor_fx.core.parallel import look_up
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.linear import factorizable, steps_factorized
from spindoctor_fx.solvers.modal.steps import comoving_factors
from spindoctor_fx.solvers.petsc import is_set, user_chose_solver


class Frame(ABC):
    """The equations M dξ/dt = -(S + Σₖ cₖ(t) Aₖ) ξ, for gradients along the columns of `axes`.

    Attributes:
        comoving: Whether the matrix is Hermitian, and continuous where the gradient jumps.
            Otherwise it is complex symmetric, and constant wherever the gradient is.
        skew: The indices of the Aₖ that are antisymmetric. The others are symmetric.
    """

    comoving: bool
    skew: Container[int]

    def __init__(self, operators: Operators, axes: Floats) -> None:
        self.operators, self.axes = operators, axes

    @abstractmethod
    def matrices(self) -> list[Floats]:
        """Return the entries of each Aₖ."""

    @abstractmethod
    def drive(self, profile: Profile) -> Profile:
        """Return the function of time on which the factors depend."""

    @abstractmethod
    def factors(self, values: Floats) -> Complexes:
        """Return the cₖ by (..., term, column), given the drive by (..., axis, column)."""

    @abstractmethod
    def phase(self, q: Floats) -> Complexes:
        """Return the factor that takes each unknown to the magnetization in the laboratory."""


class Laboratory(Frame):
    """The laboratory frame: A = S + i γg(t)·J, with x from the centre of each component."""

    comoving, skew = False, ()

    def matrices(self) -> list[Floats]:
        return [self.operators.moment(axis) for axis in self.axes.T]

    def drive(self, profile: Profile) -> Profile:
        return profile

    def factors(self, values: Floats) -> Complexes:
        return 1j * values

    def phase(self, q: Floats) -> Complexes:
        terms = self.operators.terms
        return np.exp(-1j * terms.centres @ q[: terms.dimension])[terms.compartment]


class IntegratingFactor(Laboratory):
    """The laboratory's equations for u = P⁻¹ξ, with P = exp(-i q(t)·X) and X the nodes' positions.

        M P u' + (S + i γg(t)·(J - M X)) P u = 0.

    u turns no faster than in the co-moving frame, but the equations are exactly the laboratory's,
    so nothing is dissipated. J - M X is of the size of an element and not of the domain, which
    leaves the matrix of a stage nearly real and symmetric. States are given out as ξ.
    """

    def matrices(self) -> list[Floats]:
        operators, pattern = self.operators, self.operators.pattern
        found = super().matrices()
        for moment, x in zip(found, self._positions.T, strict=True):
            far = look_up(pattern.comm, x, pattern.halo[0])[pattern.halo[1]]
            moment -= operators.mass * np.append(x[pattern.own[1]], far)
        return found

    @cached_property
    def _positions(self) -> Floats:
        return self.operators.terms.offsets @ self.axes

    def turns(self, profile: Profile, time: float) -> Complexes:
        """Return the diagonal of P."""
        return np.exp(-1j * (self._positions @ profile.integral(time)))


class Comoving(Frame):
    """The co-moving frame: A = S + i q(t)·drift + q(t)·σ q(t) M, for the unknown M exp(i q·x)."""

    comoving = True

    def __init__(self, operators: Operators, axes: Floats) -> None:
        super().__init__(operators, axes)
        self.skew, self._pairs = range(axes.shape[1]), np.triu_indices(axes.shape[1])

    def matrices(self) -> list[Floats]:
        operators, axes = self.operators, self.axes.T
        pairs: list[Floats] = [np.eye(len(self.axes))[:1]] * 2
        if not operators.coefficients.isotropic:
            pairs = [axes[indices] for indices in self._pairs]
        return [*map(operators.drift, axes), *map(operators.diffusive_mass, *pairs)]

    def drive(self, profile: Profile) -> Profile:
        return profile.integral

    def factors(self, values: Floats) -> Complexes:
        return comoving_factors(values, self.axes, self.operators.coefficients.isotropic)

    def phase(self, q: Floats) -> Complexes:
        terms = self.operators.terms
        positions = terms.offsets + terms.centres[terms.compartment]
        return np.exp(-1j * positions @ q[: terms.dimension])


def swept_phase(operators: Operators, encoding: Encoding) -> float:
    """Return about the angle through which the outermost spin turns, back and forth."""
    return encoding.profile.path * operators.terms.reach(encoding.axes)


def numerical_dissipation(operators: Operators, encoding: Encoding) -> float:
    """Return a bound on the part of the signal that the co-moving frame loses to the mesh.

    exp(i q·x) has no energy in the co-moving form, so that of its interpolant is all error.
    No spins rest in a compartment that runs through the period, where x has a jump.
    """
    terms, multiply = operators.terms, operators.pattern.multiply
    times = np.linspace(0, encoding.profile.duration, 400)
    history = encoding.profile.integral(times) @ encoding.axes.T
    history[:, terms.dimension :] = 0
    sizes = np.linalg.norm(history, axis=1)
    if not sizes.any():
        return 0
    q = history[sizes.argmax()]
    phase = terms.offsets @ q[: terms.dimension]
    wave = np.exp(1j * phase)
    if terms.periodic:
        energies = operators.by_compartment(phase * multiply(operators.diffusion, phase))
        linear = operators.volumes * (operators.coefficients.tensors @ q @ q)
        wave *= (energies < 1.01 * linear)[operators.compartment]
    image = multiply(operators.diffusion + operators.diffusive_mass(q, q), wave)
    image += 1j * multiply(operators.drift(q), wave)
    rate = operators.by_compartment((wave.conj() * image).real).sum() / operators.volumes.sum()
    return float(rate * np.trapezoid((sizes / sizes.max()) ** 4, times))


def warn_of_dissipation(operators: Operators, encoding: Encoding, settings: Settings) -> None:
    """Warn if the co-moving frame has to be taken on a mesh that is too coarse for it."""
    chosen = operators.terms.periodic and settings.space_controlled
    if not chosen and numerical_dissipation(operators, encoding) > settings.solver.accuracy:
        cause = "periodic cells" if operators.terms.periodic else 'solver.frame = "comoving"'
        warn(
            f"{cause} may lose more signal than solver.accuracy allows on this mesh; make it finer"
        )


def choose_frame(operators: Operators, encoding: Encoding, settings: Settings) -> Frame:
    """Take the frame with the fewest steps, of those that are allowed and accurate enough."""
    laboratory, comoving = (kind(operators, encoding.axes) for kind in (Laboratory, Comoving))
    if encoding.b and (operators.terms.periodic or settings.solver.frame == "comoving"):
        warn_of_dissipation(operators, encoding, settings)
        return comoving
    if (
        operators.terms.local
        or not encoding.b
        or not encoding.profile.refocused
        or settings.solver.frame == "laboratory"
    ):
        return laboratory
    iterating = not steps_factorized(operators)
    # The other matrices change at every stage, which costs iterations where factors would serve.
    if swept_phase(operators, encoding) < (6 if iterating else 100):
        return laboratory
    # A user's solver may need a symmetric matrix, and a user's scheme a constant mass matrix.
    plain = user_chose_solver() or is_set("ts_type")
    exact = laboratory if plain else IntegratingFactor(operators, encoding.axes)
    allowed = settings.solver.accuracy / 4
    users_big_mesh = not settings.space_controlled and not factorizable(operators)
    if users_big_mesh and encoding.b * operators.coefficients.fastest < 2.5:
        # Here the laboratory frame has an error of the same size, on the spins that move freely.
        allowed = 1e-2
    elif iterating and not plain:
        return exact  # It takes as few steps, and its matrix is not written anew at each stage.
    return comoving if numerical_dissipation(operators, encoding) <= allowed else exact
