"""The implicit stages of M ξ' + A(t) ξ = r(t): their residuals and their linear solves."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.discretization.sparse import Matrix
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.iteration import StageIteration
from spindoctor_fx.solvers.linear import LinearSolver, ShiftedSolvers, iterative, steps_factorized
from spindoctor_fx.solvers.petsc import delegate
from spindoctor_fx.solvers.preconditioner import Preconditioners

_MASS_ONLY = 1e14
"""TS finds the first ξ' with a shift above this, and then divides the matrix by it."""


@dataclass(frozen=True, eq=False)
class System:
    """The equations with A(t) = terms[:, 1:] @ factors(t, piece), on the pieces of `profile`.

    Attributes:
        terms: The entries of M, and then a column for each factor. The first of those is 1.
        source: The right-hand side r(t, piece).
        gradient: For a piece on which A is its first term + i γg·J with a γg that is worth a
            factorization, that γg; else None.
        hermitian: Whether A is Hermitian, or with `turns` nearly so. Else it is complex symmetric.
        continuous: Whether A and r stay continuous where the profile jumps.
        turns: The diagonal of a unitary P(t). With it the equations are M P u' + A P u = r.
    """

    profile: Profile
    terms: Floats
    factors: Callable[[float, int], Complexes]
    gradient: Callable[[int], Floats | None]
    hermitian: bool
    continuous: bool
    source: Callable[[float, int], Array] | None = None
    turns: Callable[[float], Complexes] | None = None


class Stages:
    """The callbacks of a TS.

    A stage solves with shift M + A(t). Where A is constant that matrix is factorized. Where it
    varies, the factors without the gradient precondition it. Big meshes iterate on it. The residual
    is found with the same matrix, which is written only when the shift or A has changed.

    Attributes:
        piece: The piece of the profile that is being stepped through.
    """

    def __init__(self, operators: Operators, stiffness: Floats) -> None:
        self.operators = operators
        self.factorized = steps_factorized(operators)
        self.piece = 0
        self._matrix = Matrix(operators.pattern)
        self._shifted = ShiftedSolvers(operators, stiffness, 0)
        self._preconditioners = Preconditioners(operators, stiffness)
        self._mass = iterative(operators.terms.mass_matrix, 1e-10, hermitian=True)
        self._residual, self._work = self._matrix.petsc.createVecs()
        self._iterating: LinearSolver | StageIteration | None = None
        self._shift = 0.0

    def attach(self, ts: Any, system: System, tolerance: float) -> None:
        """Become the problem of a TS, with linear solves of this relative tolerance."""
        self._system = system
        self._factors = np.zeros(system.terms.shape[1], complex)
        self._time, self._turns = math.nan, np.ones(1, complex)
        if self._iterating is not None:
            self._iterating.destroy()
        if self.factorized:
            defaults = {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": tolerance}
            self._iterating = LinearSolver(self._matrix, defaults | {"ksp_atol": 1e-200})
            delegate(self._iterating.ksp, self._solve_without_gradient)
        else:
            self._iterating = StageIteration(
                self._matrix, self._preconditioners, tolerance, system.hermitian, bool(system.turns)
            )
        self._mass.ksp.setTolerances(rtol=tolerance / 10)
        ts.setIFunction(self._function, self._residual)
        ts.setIJacobian(self._set_jacobian, self._matrix.petsc)
        snes = ts.getSNES()
        snes.setOptionsPrefix(f"{ts.getOptionsPrefix()}stage_")
        snes.setType(PETSc.SNES.Type.KSPONLY)
        snes.getKSP().setType(PETSc.KSP.Type.PREONLY)
        delegate(snes.getKSP(), self._solve)

    def _move_to(self, time: float, shift: float) -> None:
        factors = np.append(shift, self._system.factors(time, self.piece))
        if not np.array_equal(factors, self._factors):
            self._matrix.combine(self._system.terms, factors)
            self._factors = factors
        if self._system.turns is not None and time != self._time:
            self._time, self._turns = time, self._system.turns(time)

    def _function(self, _ts: Any, time: float, state: Any, rate: Any, residual: Any) -> None:
        shift, work = self._factors[0].real, self._work
        self._move_to(time, shift)
        np.multiply(self._turns, state.array_r, out=work.array)
        self._matrix.petsc.mult(work, residual)
        work.array[:] = self._turns * rate.array_r - shift * work.array_r
        self.operators.terms.mass_matrix.petsc.multAdd(work, residual, residual)
        if self._system.source is not None:
            residual.array[:] -= self._system.source(time, self.piece)

    def _set_jacobian(self, _ts: Any, time: float, _u: Any, _v: Any, shift: float, *_: Any) -> None:
        self._shift = shift
        if shift >= _MASS_ONLY:
            self._factors = np.zeros_like(self._factors)  # TS is about to spoil the matrix.
        elif self._exact_gradient() is None:
            self._move_to(time, shift)
        self._matrix.changed()

    def _exact_gradient(self) -> Floats | None:
        return self._system.gradient(self.piece) if self.factorized else None

    def _solve(self, rhs: Any, solution: Any) -> None:
        if self._shift >= _MASS_ONLY:
            self._mass.apply(rhs, solution)
        elif (gradient := self._exact_gradient()) is not None:
            solution.array[:] = self._shifted.get(self._shift, gradient)(rhs.array_r)
        elif isinstance(self._iterating, StageIteration):
            self._iterating.solve(rhs, solution, self._shift, self._turns)
        else:
            assert self._iterating is not None
            self._iterating.apply(rhs, solution)
        if self._system.turns is not None:
            solution.array[:] *= self._turns.conj()

    def _solve_without_gradient(self, rhs: Any, solution: Any) -> None:
        nearest = 2.0 ** round(np.log2(self._shift))
        solve = self._shifted.get(nearest, np.zeros(self.operators.terms.dimension))
        solution.array[:] = solve(rhs.array_r)

    def destroy(self) -> None:
        """Free what PETSc holds."""
        if self._iterating is not None:
            self._iterating.destroy()
        solvers = (self._mass, self._shifted, self._preconditioners)
        for thing in (*solvers, self._residual, self._work, self._matrix):
            thing.destroy()
