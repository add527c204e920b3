"""Linear solves: factorizations that are kept and reused, or iterations on big meshes."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.discretization.sparse import Matrix, Pattern
from spindoctor_fx.solvers import mumps
from spindoctor_fx.solvers.petsc import (
    PREFIX,
    configure,
    delegate,
    given_names,
    is_set,
    user_chose_solver,
)
from spindoctor_fx.solvers.preconditioner import Preconditioner, Preconditioners

_LARGEST_DIRECT = 1.2e9
"""The limit on unknowns times separator size. Beyond it, factors take gigabytes and minutes."""

_LEAST_ITERATED = 10_000
"""The unknowns of a solid from which time steps iterate. At 11,000 to 31,000, in packed axons and a
soma, that was three to eight times faster than factorizing; at 5,000, hardly."""

_STIFF = 0.15
"""The trace of S over the volume, in 1/µs, from which one solve takes hundreds of iterations."""

_THIN_SEPARATOR = 450
"""The separator size up to which PETSc's factors solve two to three times faster than MUMPS's."""


def factorizable(operators: Operators) -> bool:
    """Tell whether to factorize."""
    if user_chose_solver():
        return False
    if operators.terms.local:
        return True
    separator, widest = operators.terms.separator, _LARGEST_DIRECT / operators.pattern.size
    if not widest < separator <= 4 * widest:
        return separator <= widest
    # Where iterating is slow, one factorization may take the memory of the usual two.
    return min(separator, operators.terms.usual_separator) <= (1 + _stiff(operators)) * widest


def steps_factorized(operators: Operators) -> bool:
    """Tell whether time steps factorize. They stop sooner, since their factors serve few solves."""
    if not factorizable(operators):
        return False
    terms = operators.terms
    if terms.local or terms.dimension < 3 or operators.pattern.size < _LEAST_ITERATED:
        return True
    tuned = any(name.startswith(("pc_factor_", "mat_", "ts_type")) for name in given_names())
    thin = min(terms.separator, terms.usual_separator) <= _THIN_SEPARATOR
    return tuned or thin or _stiff(operators)


def _stiff(operators: Operators) -> bool:
    return bool(operators.diffusion_trace > _STIFF * operators.volumes.sum())


class LinearSolver:
    """A KSP on a matrix that may be rewritten between solves.

    Attributes:
        ordering: Our choice of MUMPS's ordering, if we have chosen MUMPS.
    """

    def __init__(self, matrix: Matrix, defaults: dict[str, Any]) -> None:
        self.matrix = matrix
        self.ordering: int | None = None
        self.ksp = PETSc.KSP().create(matrix.pattern.comm)
        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setOperators(matrix.petsc)
        configure(self.ksp, defaults)
        self._in, self._out = matrix.petsc.createVecs()

    def apply(self, rhs: Any, solution: Any) -> None:
        """Solve, with PETSc vectors."""
        self._checked(lambda: self.ksp.solve(rhs, solution))

    def apply_to_columns(self, loads: Any, solutions: Any) -> None:
        """Solve for each column of a dense PETSc matrix."""
        self._checked(lambda: self.ksp.matSolve(loads, solutions))

    def _checked(self, solve: Callable[[], None]) -> None:
        """Solve, again if MUMPS needs more work space. A solve that failed is never a result."""
        while True:
            try:
                self.ksp.setUp()
                if self.ksp.getPC().getFailedReason() and mumps.enlarge(self.ksp, self.ordering):
                    continue
                solve()
                break
            except PETSc.Error:  # Too little space for the substitutions is raised, not flagged.
                if not mumps.enlarge(self.ksp, self.ordering):
                    raise
        if (reason := self.ksp.getConvergedReason()) < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            raise SimulationError(
                f"a linear solve failed ({names.get(reason, reason)}); look for very flat "
                "elements, or choose another solver in solver.petsc_options"
            )

    def solve(self, rhs: Array) -> Complexes:
        """Return the solution for this rank's rows of a right-hand side."""
        self._in.array[:] = rhs
        self.apply(self._in, self._out)
        return np.array(self._out.array_r)

    def destroy(self) -> None:
        """Free what PETSc holds, but for the matrix."""
        for thing in (self._in, self._out, self.ksp):
            thing.destroy()


def direct(operators: Operators, matrix: Matrix, many: bool = False) -> LinearSolver:
    """Return an LDLᵀ solver of a complex symmetric matrix, for one right-hand side or `many`."""
    matrix.petsc.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    matrix.petsc.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    defaults = {"ksp_type": "preonly", "pc_type": "cholesky"}
    if operators.comm.size == 1 and operators.terms.separator <= _THIN_SEPARATOR and not many:
        ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
        own = {"pc_factor_mat_ordering_type": ordering, "pc_factor_shift_type": "none"}
        return LinearSolver(matrix, defaults | own)
    solver = LinearSolver(matrix, defaults | {"pc_factor_mat_solver_type": "mumps"})
    if not is_set("pc_factor_mat_solver_type"):
        dissect = operators.terms.separator > 1000 and PETSc.Sys.hasExternalPackage("metis")
        solver.ordering = mumps.METIS if dissect else mumps.MINIMUM_FILL
        mumps.tune(solver.ksp, solver.ordering)
    return solver


def iterative(matrix: Matrix, tolerance: float, hermitian: bool) -> LinearSolver:
    """Return a solver with Jacobi's preconditioner, which suffices for a mass matrix."""
    return LinearSolver(matrix, _iterating(tolerance, hermitian) | {"pc_type": "jacobi"})


def _iterating(tolerance: float, hermitian: bool) -> dict[str, Any]:
    """Return the options of conjugate gradients if the matrix is Hermitian, and else of BiCGStab.

    PETSc's conjugate gradients for complex symmetric matrices stop at a harmless change of sign.
    """
    kind = "cg" if hermitian else "bcgs"
    return {"ksp_type": kind, "ksp_rtol": tolerance, "ksp_atol": 1e-200, "ksp_max_it": 20_000}


def preconditioned(
    matrix: Matrix, tolerance: float, hermitian: bool, work: Callable[[Any, Any], None]
) -> LinearSolver:
    """Return an iterative solver with this preconditioner, unless the user chose the solver."""
    if user_chose_solver():
        return iterative(matrix, tolerance, hermitian)
    solver = LinearSolver(matrix, _iterating(tolerance, hermitian) | {"pc_type": "none"})
    delegate(solver.ksp, work)
    return solver


class RealSolver:
    """Solves with a real positive definite matrix. Two right-hand sides share a complex vector."""

    def __init__(self, operators: Operators, pattern: Pattern, values: Floats) -> None:
        self._matrix = Matrix(pattern, values)
        self._preconditioner: Preconditioner | None = None
        if factorizable(operators):
            self._solver = direct(operators, self._matrix, many=pattern.size > 2000)
        elif user_chose_solver():
            self._solver = iterative(self._matrix, 1e-8, hermitian=True)
        else:
            self._preconditioner = Preconditioner(operators.terms, self._matrix)
            self._solver = preconditioned(self._matrix, 1e-8, True, self._preconditioner.apply)

    def solve(self, columns: Floats) -> Floats:
        """Return the solution for each column."""
        pattern, count = self._matrix.pattern, columns.shape[1]
        packed = np.ascontiguousarray(np.pad(columns, ((0, 0), (0, count % 2)))).view(complex)
        for start in range(0, packed.shape[1], 32):
            chunk = packed[:, start : start + 32]
            sizes = ((pattern.rows, pattern.size), (PETSc.DECIDE, chunk.shape[1]))
            loads, solutions = (PETSc.Mat().createDense(sizes, comm=pattern.comm) for _ in range(2))
            loads.getDenseArray()[:] = chunk
            loads.assemble()
            solutions.assemble()
            self._solver.apply_to_columns(loads, solutions)
            chunk[:] = solutions.getDenseArray(readonly=True)
            loads.destroy()
            solutions.destroy()
        return packed.view(float)[:, :count]

    def destroy(self) -> None:
        """Free what PETSc holds."""
        self._solver.destroy()
        if self._preconditioner is not None:
            self._preconditioner.destroy()
        self._matrix.destroy()


class ShiftedSolvers:
    """Solvers of shift M + S + i gradient·J. The last few factorizations are kept.

    The opposite gradient has the conjugate matrix, so the two lobes of a pair share one.
    """

    def __init__(
        self, operators: Operators, stiffness: Floats, tolerance: float, room: int = 4
    ) -> None:
        self._operators, self._stiffness, self._tolerance = operators, stiffness, tolerance
        self._direct = factorizable(operators)
        load = operators.pattern.size * operators.terms.separator
        self._room = room if load < 2e8 else 1 + (self._direct and load <= _LARGEST_DIRECT)
        self._kept: OrderedDict[tuple[float, ...], LinearSolver] = OrderedDict()
        self._preconditioners = Preconditioners(operators, stiffness)

    def get(self, shift: float, gradient: Floats) -> Callable[[Array], Complexes]:
        """Return the function that solves with this matrix. It is good until the next call."""
        flip = bool(gradient.any()) and gradient[np.flatnonzero(gradient)[0]] < 0
        gradient = -gradient if flip else gradient
        key = tuple(float(f"{value:.11g}") for value in (shift, *gradient))
        if key not in self._kept:
            self._kept[key] = solver = self._spare()
            solver.matrix.values.real = shift * self._operators.mass + self._stiffness
            solver.matrix.values.imag = self._operators.moment(gradient)
            solver.matrix.changed()
        self._kept.move_to_end(key)
        if not self._direct:
            self._preconditioners.prepare(shift)
        solve = self._kept[key].solve
        return (lambda rhs: solve(rhs.conj()).conj()) if flip else solve

    def _spare(self) -> LinearSolver:
        """Return a new solver, or the oldest, which keeps its ordering and only refactorizes."""
        if len(self._kept) == self._room:
            return self._kept.popitem(last=False)[1]
        matrix = Matrix(self._operators.pattern)
        if self._direct:
            return direct(self._operators, matrix)
        return preconditioned(matrix, self._tolerance, False, self._preconditioners.apply)

    def destroy(self) -> None:
        """Free what PETSc holds."""
        for solver in self._kept.values():
            solver.destroy()
            solver.matrix.destroy()
        self._kept.clear()
        self._preconditioners.destroy()
