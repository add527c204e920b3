"""The equations as a short sum of fixed matrices, with factors that depend on the parameters.

    M dξ/dt = -Σₖ cₖ(t) Aₖ ξ,        Aₖ = Σᵣ φᵣ(p) Aₖᵣ.

The Aₖ fall into orders by their power of the gradient. Order 0 is S alone, with c = 1. Order 1 has
the moments, or in the co-moving frame the drifts; that frame has order 2 as well. A geometry that
is s times as large has σ/s², κ/s, ρₛ/s and the gradient g s on the same mesh.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Variation
from spindoctor_fx.solvers.modal.steps import comoving_factors

_INDEPENDENT = 1e-8
"""The relative singular value below which samples of the rates add no term."""


def rates(coefficients: Coefficients, order: int, comoving: bool) -> Floats:
    """Return all the numbers in which the matrices of one order are linear.

    For order 0 they are σ, 1/T2 and ρₛ by compartment, and then κ a₀², κ a₀ a₁ and κ a₁² by
    interface.
    """
    s, sigma = coefficients.enlargement, coefficients.diffusivity
    if order:
        return sigma * s ** (order - 2) if comoving else np.array([s])
    first, second = coefficients.sides.T
    membranes = coefficients.permeability / s * [first**2, first * second, second**2]
    bulk = (sigma / s**2, 1 / coefficients.t2, coefficients.relaxivity / s)
    return np.concatenate([*bulk, membranes.ravel()])


@dataclass(frozen=True, eq=False)
class Expansion:
    """How the factors of the matrices follow from the coefficients and from the gradient.

    Attributes:
        axes: Orthonormal columns that span the gradients.
        isotropic: Whether all diffusivities are scalars, so that order 2 has a single matrix.
        weights: For each order, the `rates` of each term, by (term, rate).
        projections: For each order, the matrix that takes `rates` to the factors φ.
    """

    axes: Floats
    comoving: bool
    isotropic: bool
    weights: list[Floats]
    projections: list[Floats]

    @classmethod
    def spanning(
        cls,
        points: Sequence[Coefficients],
        variations: Sequence[Variation],
        axes: Floats,
        comoving: bool,
    ) -> Self:
        """Find the fewest terms that give the equations at some points, and some derivatives."""
        weights, projections = [], []
        for order in range(2 + comoving):

            def formula(coefficients: Coefficients, order: int = order) -> Floats:
                return rates(coefficients, order, comoving)

            rows = [*map(formula, points), *(v.size * v(formula) for v in variations)]
            if not order:  # S takes other values of the same terms in storage.
                rows += [formula(point.stored) for point in points]
                rows += [v.size * v(lambda c: formula(c.stored)) for v in variations]
            samples = np.array(rows)
            sizes = np.abs(samples).max(axis=0)
            inverse = 1 / np.where(sizes > 0, sizes, np.inf)
            _, strengths, basis = np.linalg.svd(samples * inverse, full_matrices=False)
            basis = basis[strengths > _INDEPENDENT * strengths[0]]
            weights.append(basis * sizes)
            projections.append(basis * inverse)
        return cls(
            axes, comoving, points[0].along(slice(len(axes))).isotropic, weights, projections
        )

    def factors(self, coefficients: Coefficients) -> Floats:
        """Return the φ of all terms, one order after another; and last what storage adds to S's."""
        found = [
            rows @ rates(coefficients, k, self.comoving) for k, rows in enumerate(self.projections)
        ]
        stored = self.projections[0] @ rates(coefficients.stored, 0, self.comoving)
        return np.concatenate([*found, stored - found[0]])

    def combined(self, terms: Sequence[Array], coefficients: Coefficients) -> Array:
        """Return the Aₖ and then the change in storage, given each order's Aₖᵣ by (r, k, ...)."""
        factors = np.split(self.factors(coefficients), np.cumsum([len(part) for part in terms]))
        pairs = zip(factors, [*terms, terms[0]], strict=True)
        return np.concatenate([np.tensordot(*pair, 1) for pair in pairs])

    def in_time(self, encodings: Sequence[Encoding], times: Floats) -> Complexes:
        """Return the cₖ but the first by (k, time, encoding), for encodings of one profile.

        The last is that of the change in storage.
        """
        profile, axes = encodings[0].profile, np.stack([e.axes for e in encodings], 2)
        drive = profile.integral if self.comoving else profile
        values = self.axes.T @ np.einsum("kce,tc->tke", axes, drive(times))
        found = (
            comoving_factors(values, self.axes, self.isotropic) if self.comoving else 1j * values
        )
        stored = np.broadcast_to(profile.is_stored(times)[:, None], found[:, 0].shape)
        return np.concatenate([found.swapaxes(0, 1), stored[None]])


def by_factors(
    terms: Sequence[Array],
    multiply: Callable[[Any, Complexes], Complexes],
    in_time: Complexes,
    states: Complexes,
    adjoints: Complexes,
) -> Floats:
    """Return the derivatives of the real signals by the φ, -∫ cₖ λᵀ Aₖᵣ ξ dt, by (term, encoding).

    Args:
        terms: Each order's Aₖᵣ by (r, k, ...).
        multiply: The product of one such matrix with columns.
        in_time: The cₖ but the first, by (k, time, encoding).
        states: The solution ξ by (unknown, time, encoding).
        adjoints: The adjoint solution λ likewise, times the weights of the quadrature.
    """
    columns, found = np.ascontiguousarray(states).reshape(len(states), -1), []
    for part in terms:
        shape = (*part.shape[:2], *states.shape[1:])
        images = (multiply(matrix, columns).reshape(states.shape) for row in part for matrix in row)
        found.append(np.reshape([np.einsum("nte,nte->te", adjoints, i) for i in images], shape))
    products, ends = [*found, found[0]], np.cumsum([part.shape[1] for part in terms])
    factors = np.split(np.concatenate([np.ones_like(in_time[:1]), in_time]), ends)
    return -np.vstack(
        [np.einsum("rkte,kte->re", *pair).real for pair in zip(products, factors, strict=True)]
    )


def by_parameters(
    expansion: Expansion,
    coefficients: Coefficients,
    variations: Sequence[Variation],
    of_factors: Floats,
    ends: tuple[Floats, Floats],
) -> Floats:
    """Return the derivatives by (encoding, parameter), by the chain rule.

    Args:
        expansion: The terms of the equations.
        coefficients: The point at which to differentiate.
        variations: The parameters.
        of_factors: What `by_factors` returns.
        ends: By (encoding, compartment), the integral of λ at time 0, and the weighted signal.
    """
    slopes = (
        variation(expansion.factors) @ of_factors
        + ends[0] @ variation(lambda c: c.density / c.scale)
        + ends[1] @ (variation(lambda c: c.scale) / coefficients.scale)
        for variation in variations
    )
    return np.column_stack(list(slopes))
