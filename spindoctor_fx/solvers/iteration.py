"""The iterative solves of successive stages, each of which starts from those before it."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from spindoctor_fx.core.arrays import Complexes
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.core.parallel import total
from spindoctor_fx.discretization.sparse import Matrix
from spindoctor_fx.solvers.linear import preconditioned
from spindoctor_fx.solvers.petsc import is_set, user_chose_solver
from spindoctor_fx.solvers.preconditioner import Preconditioners

_REMEMBERED = 4
"""The solutions that a guess is made from. In ECS200axons two leave a half of the iterations, and
four or eight a third."""

_PATIENCE = 200
"""The iterations after which conjugate gradients are given up on a matrix that is not quite
Hermitian. They usually take fewer than 20."""


class StageIteration:
    """Solves with a matrix that changes slowly, from the Galerkin solution among the last few.

    PETSc's own guesses of that kind forget everything when the matrix changes.

    Args:
        matrix: The matrix, which is rewritten between solves.
        preconditioners: The preconditioner of each shift.
        tolerance: The relative tolerance.
        hermitian: Whether to use conjugate gradients.
        nearly: Whether the matrix is only nearly Hermitian, so that BiCGStab may have to take over.
    """

    def __init__(
        self,
        matrix: Matrix,
        preconditioners: Preconditioners,
        tolerance: float,
        hermitian: bool,
        nearly: bool,
    ) -> None:
        self._matrix, self._preconditioners, self._tolerance = matrix, preconditioners, tolerance
        self._solver = preconditioned(matrix, tolerance, hermitian, preconditioners.apply)
        self._nearly = hermitian and nearly
        if self._nearly and not is_set("ksp_max_it"):
            self._solver.ksp.setTolerances(max_it=_PATIENCE)
        pattern = matrix.pattern
        self._earlier, self._count = np.zeros((_REMEMBERED, pattern.rows), complex), 0
        sizes = ((pattern.rows, pattern.size), (PETSc.DECIDE, _REMEMBERED))
        self._basis = PETSc.Mat().createDense(sizes, comm=pattern.comm)
        self._basis.assemble()
        self._images: Any = None

    def solve(self, rhs: Any, solution: Any, shift: float, turns: Complexes) -> None:
        """Solve, with PETSc vectors. The solution over `turns` is what changes slowly."""
        self._preconditioners.prepare(shift, afresh=not self._count)
        # A solver that the user chose may take no guess.
        if self._count and not user_chose_solver() and not is_set("ksp_guess_type"):
            solution.array[:] = self._guess(rhs.array_r, turns)
            self._solver.ksp.setInitialGuessNonzero(True)
        try:
            self._solver.apply(rhs, solution)
        except SimulationError:
            if not self._nearly:
                raise
            self._solver.destroy()
            work = self._preconditioners.apply
            self._solver = preconditioned(self._matrix, self._tolerance, False, work)
            self._nearly = False
            self._solver.apply(rhs, solution)
        if size := solution.norm():
            place = self._earlier[self._count % _REMEMBERED]
            np.multiply(solution.array_r, turns.conj() / size, out=place)
            self._count += 1

    def _guess(self, rhs: Complexes, turns: Complexes) -> Complexes:
        basis = self._basis.getDenseArray().T
        np.multiply(self._earlier, turns, out=basis)
        self._images = self._matrix.petsc.matMult(self._basis, self._images)
        adjoint = basis.conj()
        products = [adjoint @ self._images.getDenseArray(readonly=True), adjoint @ rhs]
        small = total(self._matrix.pattern.comm, np.column_stack(products))
        if not np.isfinite(small).all():  # The solve will say so.
            return np.zeros_like(rhs)
        return np.asarray(np.linalg.lstsq(small[:, :-1], small[:, -1], rcond=1e-11)[0] @ basis)

    def destroy(self) -> None:
        """Free what PETSc holds, but for the matrix and the preconditioner."""
        for thing in (self._solver, self._basis, self._images):
            if thing is not None:
                thing.destroy()
