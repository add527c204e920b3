"""The lowest eigenpairs of S ξ = λ M ξ, by LOBPCG (Knyazev 2001) with a shifted inverse.

The block is wider than the number of pairs, so it holds an eigenvalue of any multiplicity.
"""

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.core.parallel import total
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.solvers.linear import RealSolver

_MOST_STEPS = 200

_ROUNDING = 1e-13
"""An eigenvalue below this part of the mesh's typical one is 0."""


class _Space:
    """The functions that are orthogonal to the resting state of each connected component."""

    def __init__(self, operators: Operators) -> None:
        self._operators, own = operators, operators.coefficients
        # With balanced exchange, a compartment without spins drains into its neighbours.
        drained = np.bincount(own.components, own.balanced & (own.density == 0)) > 0
        rows = np.arange(operators.pattern.rows)
        places = (rows, own.components[operators.compartment])
        states = csr_array((own.scale[operators.compartment], places), (len(rows), len(drained)))
        weights = operators.terms.weights
        norms = np.sqrt(total(operators.comm, states.power(2).T @ weights))
        self.resting = (states / norms).tocsc()[:, np.flatnonzero(~drained)]
        self._means = (self.resting * weights[:, None]).T.tocsr()
        self._masses = operators.pattern.diagonal(operators.mass)

    def products(self, left: Floats, right: Floats) -> Floats:
        """Return leftᵀ right, summed over the ranks."""
        return total(self._operators.comm, left.T @ right)

    def mass(self, vectors: Floats) -> Floats:
        """Return M times the vectors."""
        return self._operators.pattern.multiply(self._operators.mass, vectors)

    def decomposed(self, matrix: Floats) -> tuple[Floats, Floats]:
        """Return a small matrix's eigenpairs, which must be the very same on all ranks."""
        comm = self._operators.comm
        return tuple(comm.bcast(eigh(matrix, driver="evd") if comm.rank == 0 else None))

    def orthonormal(self, vectors: Floats, known: Floats, weighted: Floats) -> Floats:
        """Return a basis of what the vectors add to the `known`, of which `weighted` is M times."""
        squares = np.einsum("ij,i,ij->j", vectors, self._masses, vectors)
        vectors = vectors / np.sqrt(np.maximum(total(self._operators.comm, squares), 1e-300))
        for _ in range(2):  # The second pass removes the rounding that the first has magnified.
            vectors -= self.resting @ total(self._operators.comm, self._means @ vectors)
            vectors -= known @ self.products(weighted, vectors)
            sizes, mixes = self.decomposed(self.products(vectors, self.mass(vectors)))
            kept = sizes > 1e-12
            vectors = vectors @ (mixes[:, kept] / np.sqrt(sizes[kept]))
            if not kept.any():
                break
        return vectors


def _shift(operators: Operators, typical: float) -> float:
    """Return a rate below those of diffusion across the whole mesh and of the slowest exchange."""
    own = operators.coefficients
    length = 2 * operators.terms.reach(np.eye(3))
    speed = own.permeability[own.permeability > 0].min(initial=own.slowest / length)
    return max(0.1 * float(speed) / length, 10 * _ROUNDING * typical)


def lowest_eigenpairs(operators: Operators, count: int, tolerance: float) -> tuple[Floats, Floats]:
    """Return the rising eigenvalues, and this rank's rows of the M-orthonormal eigenvectors.

    The operators must have no relaxation. `tolerance` is relative to each eigenvalue.
    """
    pattern, stiffness, space = operators.pattern, operators.stiffness, _Space(operators)
    resting = space.resting[:, :count].toarray()
    if not (wanted := count - resting.shape[1]):
        return np.zeros(count), resting
    traces = [pattern.diagonal(form).sum() for form in (stiffness, operators.mass)]
    typical = float(np.divide(*total(operators.comm, np.array(traces))))
    solver = RealSolver(operators, pattern, stiffness + _shift(operators, typical) * operators.mass)
    width, nothing = wanted + max(6, wanted // 3), np.empty((pattern.rows, 0))
    noise = np.random.default_rng(operators.comm.rank).normal(size=(pattern.rows, width))
    block, fresh = nothing, space.orthonormal(noise, nothing, nothing)
    for _ in range(_MOST_STEPS):
        basis = np.hstack([block, fresh])
        rates, mixes = space.decomposed(space.products(basis, pattern.multiply(stiffness, basis)))
        rates, moves = rates[:width], fresh @ mixes[block.shape[1] :, :width]
        block = basis @ mixes[:, :width]
        del basis
        weighted = space.mass(block)
        residuals = pattern.multiply(stiffness, block) - weighted * rates
        corrections = solver.solve(residuals)
        # This is about how far each Ritz value is still above its eigenvalue.
        excess = total(operators.comm, np.einsum("ij,ij->j", residuals, corrections))
        active = operators.comm.bcast(excess > tolerance * rates + 0.01 * _ROUNDING * typical)
        if not active[:wanted].any():
            break
        candidates = np.hstack([corrections[:, active], moves[:, active]])
        fresh = space.orthonormal(candidates, block, weighted)
    solver.destroy()
    if active[:wanted].any():
        raise SimulationError("the eigenvalues do not converge; check the units of the input")
    rates = np.where(rates > _ROUNDING * typical, rates, 0)[:wanted]
    return np.append(np.zeros(count - wanted), rates), np.hstack([resting, block[:, :wanted]])
