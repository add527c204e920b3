"""The implicit stages of M ξ' + A(t) ξ = r(t): their residuals and their linear solves."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.discretization.sparse import Matrix
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.linear import LinearSolver, ShiftedSolvers, factorizable, iterative

_MASS_ONLY = 1e14
"""TS finds the first ξ' with a shift above this, and then divides the matrix by it."""


@dataclass(frozen=True, eq=False)
class System:
    """The equations with A(t) = terms @ factors(t, piece), on the pieces of `profile`.

    Attributes:
        terms: One column of matrix entries for each factor. The first has the factor 1.
        source: The right-hand side r(t, piece).
        gradient: For a piece on which A is the first term + i γg·J with a γg that is worth a
            factorization, that γg; else None.
        hermitian: Whether A is Hermitian. Otherwise it is complex symmetric.
        continuous: Whether A and r stay continuous where the profile jumps.
    """

    profile: Profile
    terms: Floats
    factors: Callable[[float, int], Complexes]
    gradient: Callable[[int], Floats | None]
    hermitian: bool
    continuous: bool
    source: Callable[[float, int], Array] | None = None


@dataclass
class _Preconditioner:
    """Hands a PETSc preconditioner's work to a function."""

    work: Callable[[Any, Any], None]

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        self.work(rhs, solution)


def _delegate(ksp: Any, work: Callable[[Any, Any], None]) -> None:
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(_Preconditioner(work))


class Stages:
    """The callbacks of a TS.

    A stage solves with shift M + A(t). Where A is constant that matrix is factorized. Where it
    varies, the factors without the gradient precondition it. Big meshes iterate on it.

    Attributes:
        piece: The piece of the profile that is being stepped through.
    """

    def __init__(self, operators: Operators, stiffness: Floats) -> None:
        self.operators = operators
        self.factorized = factorizable(operators)
        self.piece = 0
        self._generator, self._jacobian = Matrix(operators.pattern), Matrix(operators.pattern)
        self._shifted = ShiftedSolvers(operators, stiffness, 0)
        self._mass = iterative(operators.terms.mass_matrix, 1e-10, hermitian=True)
        self._residual = self._generator.petsc.createVecLeft()
        self._iterating: LinearSolver | None = None
        self._factors = np.zeros(0, complex)
        self._shift = 0.0

    def attach(self, ts: Any, system: System, tolerance: float) -> None:
        """Become the problem of a TS, with linear solves of this relative tolerance."""
        self._system, self._factors = system, np.zeros(0, complex)
        if self._iterating is not None:
            self._iterating.destroy()
        if self.factorized:
            defaults = {"ksp_type": "gmres", "pc_type": "none", "ksp_rtol": tolerance}
            self._iterating = LinearSolver(self._jacobian, defaults | {"ksp_atol": 1e-200})
            _delegate(self._iterating.ksp, self._solve_without_gradient)
        else:
            self._iterating = iterative(self._jacobian, tolerance, system.hermitian)
        self._mass.ksp.setTolerances(rtol=tolerance / 10)
        ts.setIFunction(self._function, self._residual)
        ts.setIJacobian(self._set_jacobian, self._jacobian.petsc)
        snes = ts.getSNES()
        snes.setOptionsPrefix(f"{ts.getOptionsPrefix()}stage_")
        snes.setType(PETSc.SNES.Type.KSPONLY)
        snes.getKSP().setType(PETSc.KSP.Type.PREONLY)
        _delegate(snes.getKSP(), self._solve)

    def _move_to(self, time: float) -> None:
        factors = self._system.factors(time, self.piece)
        if not np.array_equal(factors, self._factors):
            self._generator.combine(self._system.terms, factors)
            self._factors = factors

    def _function(self, _ts: Any, time: float, state: Any, rate: Any, residual: Any) -> None:
        self._move_to(time)
        self._generator.petsc.mult(state, residual)
        self.operators.terms.mass_matrix.petsc.multAdd(rate, residual, residual)
        if self._system.source is not None:
            residual.array[:] -= self._system.source(time, self.piece)

    def _set_jacobian(self, _ts: Any, time: float, _u: Any, _v: Any, shift: float, *_: Any) -> None:
        self._shift = shift
        if shift < _MASS_ONLY and self._exact_gradient() is None:
            self._move_to(time)
            mass = self.operators.terms.mass_matrix.values.view(float)
            np.multiply(mass, shift, out=self._jacobian.values.view(float))
            self._jacobian.values += self._generator.values
        self._jacobian.changed()

    def _exact_gradient(self) -> Floats | None:
        return self._system.gradient(self.piece) if self.factorized else None

    def _solve(self, rhs: Any, solution: Any) -> None:
        if self._shift >= _MASS_ONLY:
            self._mass.apply(rhs, solution)
        elif (gradient := self._exact_gradient()) is not None:
            solution.array[:] = self._shifted.get(self._shift, gradient)(rhs.array_r)
        else:
            assert self._iterating is not None
            self._iterating.apply(rhs, solution)

    def _solve_without_gradient(self, rhs: Any, solution: Any) -> None:
        nearest = 2.0 ** round(np.log2(self._shift))
        solve = self._shifted.get(nearest, np.zeros(self.operators.terms.dimension))
        solution.array[:] = solve(rhs.array_r)

    def destroy(self) -> None:
        """Free what PETSc holds."""
        if self._iterating is not None:
            self._iterating.destroy()
        for thing in (self._mass, self._shifted, self._residual, self._generator, self._jacobian):
            thing.destroy()
