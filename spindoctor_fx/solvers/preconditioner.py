"""The preconditioner of meshes that are too large to factorize.

It approximates the inverse of a real matrix shift M + S, so one serves every gradient, both frames
and a range of steps.

Degrees 2 and 3 add Jacobi's correction to one in the linear elements of the same mesh, which is
found by algebraic multigrid. Incomplete Cholesky factors in Jacobi's place gain nothing there, and
break down on slivers. Degree 1 takes those factors, or multigrid where the steps are very stiff.
"""

import math
from typing import Any

from petsc4py import PETSc

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.discretization.operators import AffineTerms, Operators
from spindoctor_fx.discretization.sparse import Matrix
from spindoctor_fx.solvers.petsc import PREFIX, configure, options, user_chose_solver

_TWO_LEVELS = 2
"""The `stiffness_ratio` from which linear elements are a coarse level. In ECS200axons at degree 2
they cut a solve from 67 products to 20 at a ratio of 30, and below 2 the mass matrix dominates."""

_MULTIGRID = 500
"""The `stiffness_ratio` from which algebraic multigrid on the whole matrix does. At degree 1 a
solve takes 57 products against 73 at a ratio of 570, and 65 against 198 at 5,700."""

_SHIFT_SPACING = 4.0
"""The ratio of the shifts that get a preconditioner. Setting one up takes 15 to 100 products."""

_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "icc"}
_ALGEBRAIC = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 1000,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


def stiffness_ratio(matrix: Matrix) -> float:
    """Return the trace of shift M + S over the sum of its entries, to which diffusion adds nothing.

    That is the mean energy of a basis function over that of a constant, and about the condition
    number after diagonal scaling.
    """
    diagonal = matrix.petsc.getDiagonal()
    trace, total = diagonal.sum().real, matrix.pattern.comm.allreduce(matrix.values.sum().real)
    diagonal.destroy()
    return float(trace / max(total, 1e-15 * trace))


def prolongation_matrix(terms: AffineTerms) -> Any:
    """Return the interpolation from linear elements as a PETSc matrix. The caller destroys it."""
    pattern, (weights, vertices) = terms.pattern, terms.prolongation
    indices = (array.astype(PETSc.IntType) for array in (weights.indptr, weights.indices))
    sizes = ((pattern.rows, pattern.size), (vertices, weights.shape[1]))
    return PETSc.Mat().createAIJ(sizes, csr=(*indices, weights.data), comm=pattern.comm)


def _set_up(matrix: Any, defaults: dict[str, Any]) -> Any:
    pc = PETSc.PC().create(matrix.comm)
    pc.setOptionsPrefix(PREFIX)
    pc.setOperators(matrix)
    configure(pc, defaults)
    with options(defaults):  # The solvers within it read theirs only now.
        pc.setUp()
        pc.setUpOnBlocks()
    return pc


class Preconditioner:
    """A symmetric positive definite approximation of an inverse.

    Attributes:
        matrix: The real matrix, on the terms' pattern or on a block of that. It must not change.
    """

    def __init__(self, terms: AffineTerms, matrix: Matrix) -> None:
        self.matrix, pattern, fine = matrix, matrix.pattern, matrix.petsc
        ratio = stiffness_ratio(matrix)
        fine.setOption(PETSc.Mat.Option.SPD, True)
        by_degree = terms.degree > 1 and pattern is terms.pattern
        algebraic = not by_degree and ratio > _MULTIGRID
        one_level = _INCOMPLETE if terms.degree == 1 else {"pc_type": "jacobi"}
        self._fine = _set_up(fine, _ALGEBRAIC if algebraic else one_level)
        self._coarse: tuple[Any, ...] = ()
        if by_degree and ratio > _TWO_LEVELS:
            up = prolongation_matrix(terms)
            linear = fine.ptap(up)
            linear.setOption(PETSc.Mat.Option.SPD, True)
            self._coarse = (_set_up(linear, _ALGEBRAIC), up, *linear.createVecs(), linear)

    def apply(self, residual: Any, correction: Any) -> None:
        """Add up the corrections of the levels. Taking them in turn would cost two products."""
        self._fine.apply(residual, correction)
        if self._coarse:
            solver, up, restricted, solved, _ = self._coarse
            up.multTranspose(residual, restricted)
            solver.apply(restricted, solved)
            up.multAdd(solved, correction, correction)

    def destroy(self) -> None:
        """Free what PETSc holds, but for the matrix."""
        for thing in (self._fine, *self._coarse):
            thing.destroy()


class Preconditioners:
    """Keeps the preconditioner of shift M + S for as long as the shift stays near."""

    def __init__(self, operators: Operators, stiffness: Floats) -> None:
        self._operators, self._stiffness = operators, stiffness
        self._kept: Preconditioner | None = None
        self._shift = 0.0

    def prepare(self, shift: float, afresh: bool = True) -> None:
        """Serve this shift from now on. If `afresh`, earlier shifts make no difference."""
        if not afresh and 1 / _SHIFT_SPACING < self._shift / shift < _SHIFT_SPACING:
            return
        rounded = _SHIFT_SPACING ** round(math.log(shift, _SHIFT_SPACING))
        if rounded != self._shift and not user_chose_solver():
            self.destroy()
            operators = self._operators
            matrix = Matrix(operators.pattern, rounded * operators.mass + self._stiffness)
            self._kept, self._shift = Preconditioner(operators.terms, matrix), rounded

    def apply(self, residual: Any, correction: Any) -> None:
        """Apply the preconditioner that was prepared last."""
        assert self._kept is not None
        self._kept.apply(residual, correction)

    def destroy(self) -> None:
        """Free what PETSc holds."""
        if self._kept is not None:
            self._kept.destroy()
            self._kept.matrix.destroy()
        self._kept, self._shift = None, 0.0
