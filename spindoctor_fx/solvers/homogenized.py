"""The homogenized ADC of closed compartments, stepped by PETSc TS.

Equations (10) to (12) of the paper, with the factor σ that (10) lacks, give
HADC = σ (1 - ∫ F h dt / ∫ F² dt). In small cells the two terms all but cancel. So instead of ω, as
in equation (15) and Algorithm 6, we solve for W = ∫ (ω - F x) dt:

    M W' + S W = -F(t) M x,      HADC · V ∫ F² dt = ∫ f (S x)·W dt = -∫ f (M x)·W' dt.

The first integral is accurate where diffusion is nearly free, the second where it is restricted.
One solve for each axis gives the whole tensor; two share a complex vector.

In periodic tissue, x gives way to the periodic χ with the same flux through the walls, S χ = S x.
What χ lacks of x adds the ADC of long times, σ - χ·Sχ / V.
"""

import itertools
from typing import Any

import numpy as np
from numpy.polynomial.legendre import leggauss

from spindoctor_fx.case.options import Solver
from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.stages import Stages, System
from spindoctor_fx.solvers.stepping import Control, integrate

_NODES, _WEIGHTS = leggauss(3)


def _principal_axes(inertia: Floats) -> Floats:
    """Return axes for each compartment, as columns, along which to solve.

    Across a thin, slanted compartment the ADC would otherwise be a small difference of large ones.
    """
    sizes, axes = np.linalg.eigh(inertia)
    slanted = sizes[:, 0] < 0.5 * np.diagonal(inertia, axis1=1, axis2=2).min(axis=1)
    return np.where(slanted[:, None, None], axes, np.eye(inertia.shape[1]))


class Homogenized:
    """Solves the HADC model for one profile after another."""

    def __init__(self, operators: Operators, solver: Solver) -> None:
        self._operators = operators
        self._tolerance = solver.rtol or solver.accuracy / 4
        self._diffusion = operators.diffusion
        self._stages = Stages(operators, self._diffusion)
        multiply, ones = operators.pattern.multiply, operators.terms.ones
        axes = np.eye(operators.terms.dimension)
        self._tensors = operators.coefficients.along(slice(len(axes))).tensors
        self._lasting = 0 * self._tensors
        if operators.terms.periodic:
            x = self._corrector(np.array([-multiply(operators.drift(axis), ones) for axis in axes]))
            moments = multiply(operators.mass, x.T).T
        else:
            x = operators.terms.coordinates.T
            moments = np.array([multiply(operators.moment(axis), ones) for axis in axes])
        means = np.array([operators.by_compartment(m * ones) for m in moments]) / operators.volumes
        x = x - means[:, operators.compartment] * ones
        moments = moments - means[:, operators.compartment] * operators.terms.weights
        self._turns = _principal_axes(self._products(moments, x))
        x, self._mass_x = (
            np.einsum("kn,nkl->ln", vectors, self._turns[operators.compartment])
            for vectors in (x, moments)
        )
        self._sigma = np.einsum("cki,ckl,cli->ci", self._turns, self._tensors, self._turns)
        self._stiffness_x = multiply(self._diffusion, x.T).T
        # By (compartment, axis, axis): ∫ x xᵀ about the compartment's centroid.
        self._inertia = self._products(self._mass_x, x)

    def _corrector(self, loads: Floats) -> Floats:
        """Return χ by axis. S is singular, so it is shifted a little and the solution refined."""
        operators, multiply = self._operators, self._operators.pattern.multiply
        radius = operators.terms.reach(np.eye(len(loads)))
        shift = 1e-6 * operators.coefficients.slowest / radius**2
        solver = RealSolver(operators, operators.pattern, self._diffusion + shift * operators.mass)
        chi = solver.solve(loads.T)
        chi = solver.solve(loads.T + shift * multiply(operators.mass, chi)).T
        solver.destroy()
        # In this form the error of χ enters squared, as it must where closed cells leave 0.
        work = self._products(2 * loads - multiply(self._diffusion, chi.T).T, chi)
        self._lasting = self._tensors * operators.volumes[:, None, None] - work
        return chi

    def _products(self, first: Floats, second: Floats) -> Floats:
        """Return the products of two sets of vectors, by (compartment, first, second)."""
        return np.stack([self._sums(first, row).real for row in second], axis=2)

    def _sums(self, vectors: Floats, state: Complexes | Floats) -> Complexes:
        """Return the product of each vector with the state, by (compartment, vector)."""
        return np.column_stack([self._operators.by_compartment(v * state) for v in vectors])

    def form(self, profile: Profile) -> Floats:
        """Return the quadratic form of b × HADC, by (compartment, axis, channel, axis, channel)."""
        operators = self._operators
        shape = (operators.terms.dimension, profile.channels)
        form = np.empty((len(operators.volumes), *shape, *shape))
        sources = list(itertools.product(*map(range, shape)))
        for pair in itertools.batched(sources, 2):
            both = self._column(profile, pair)
            for (axis, channel), part in zip(pair, (both.real, both.imag), strict=False):
                form[..., axis, channel] = part
        form = np.einsum("cki,ciajb,clj->ckalb", self._turns, form, self._turns)
        form += np.einsum("ckl,ab->ckalb", self._lasting, profile.integral.gram)
        form = (form + form.transpose(0, 3, 4, 1, 2)) / 2
        return np.asarray(form / operators.volumes[:, None, None, None, None])

    def _column(self, profile: Profile, pair: tuple[tuple[int, ...], ...]) -> Complexes:
        """Return the responses to two sources by (compartment, axis, channel), as Re and Im."""
        operators, stages, sigma = self._operators, self._stages, self._sigma
        axes, channels = (list(numbers) for numbers in zip(*pair, strict=True))
        units = np.array([1, 1j])[: len(pair)]
        loads = -units[:, None] * self._mass_x[axes]
        system = System(
            profile,
            np.array([operators.mass, self._diffusion]).T,
            factors=lambda *_: np.ones(1, complex),
            gradient=lambda _: np.zeros(operators.terms.dimension),
            hermitian=True,
            continuous=False,
            source=lambda time, piece: profile.integral(time, piece)[channels] @ loads,
        )
        free = np.zeros((len(sigma), operators.terms.dimension, profile.channels), complex)
        restricted, slope = free.copy(), profile.derivative
        between = operators.terms.mass_matrix.petsc.createVecRight()
        before = np.zeros(free.shape[:2], complex)

        def accumulate(ts: Any) -> None:
            nonlocal free, restricted, before
            start, end, piece = ts.getPrevTime(), ts.getTime(), stages.piece
            after = self._sums(self._mass_x, ts.getSolution().array_r)
            first, last = profile(start, piece), profile(end, piece)
            restricted -= after[..., None] * last - before[..., None] * first
            before = after
            if profile.silent[piece]:
                return
            for node, weight in zip(_NODES, _WEIGHTS * (end - start) / 2, strict=True):
                time = start + (node + 1) * (end - start) / 2
                ts.interpolate(time, between)
                state, value, change = between.array_r, profile(time, piece), slope(time, piece)
                free += weight * self._sums(self._stiffness_x, state)[..., None] * value
                restricted += weight * self._sums(self._mass_x, state)[..., None] * change

        variance = np.diagonal(self._inertia, axis1=1, axis2=2) / operators.volumes[:, None]
        if operators.terms.periodic:  # Along endless cylinders χ is 0, and so is W.
            variance = np.maximum(variance, 1e-2 * variance.max(axis=1, keepdims=True))
            # Without any wall χ is rounding noise, which no tolerance relative to itself can hold.
            size = operators.volumes[:, None] ** (2 / operators.terms.dimension)
            variance = np.maximum(variance, 1e-12 * size)
        zero, stop = np.zeros(operators.pattern.rows), np.array([profile.duration])
        control = self._control(profile, variance[:, axes].min(axis=1))
        [last] = integrate(stages, system, zero, stop, control, accumulate)
        between.destroy()
        if not profile.refocused:
            left = profile.integral(profile.duration)
            free -= self._sums(self._stiffness_x, last)[..., None] * left
            drift = self._inertia[:, :, axes] @ (units * left[channels]) / 2
            restricted -= (self._sums(self._stiffness_x, last) + drift)[..., None] * left
        small = variance < sigma * profile.time_scale
        return np.where(small[..., None], restricted, free)

    def _control(self, profile: Profile, variance: Floats) -> Control:
        """Return the step control, whose tolerance follows the size of W in each compartment."""
        operators, tolerance = self._operators, self._tolerance
        sigma, peak = self._sigma.max(axis=1), profile.integral.peak
        length = np.sqrt(np.minimum(variance, sigma * profile.time_scale))
        size = peak * length * np.minimum(variance / sigma, peak / profile.peak)
        lengths = np.diff(profile.knots)
        return Control(
            rtol=0.0,
            atol=tolerance * size[operators.compartment],
            linear_rtol=tolerance / 10,
            first_step=lambda piece: float(2 * tolerance**0.25 * lengths[piece]),
            curved_step=6 * tolerance**0.25 * profile.time_scale,
        )

    def destroy(self) -> None:
        """Free what PETSc holds."""
        self._stages.destroy()
