"""An approximate inverse of S + shift M for many columns at once, by one two-level cycle.

Any direction may enrich a Galerkin basis, so its responses need not be exact. That spares the
factorization, which in a solid period of tissue costs several times all the rest.
"""

import math

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.parallel import look_up, total
from spindoctor_fx.discretization.operators import AffineTerms, Operators
from spindoctor_fx.discretization.sparse import Matrix
from spindoctor_fx.solvers.petsc import user_chose_solver
from spindoctor_fx.solvers.preconditioner import prolongation_matrix

_SMOOTHERS = {2: (1 / 12, 3), 3: (1 / 50, 6)}
"""By the degree of the elements: the least eigenvalue that is smoothed, and the smoother's degree.

On packed spheres they leave an error of 10 to 20% in energy, which hardly enlarges the basis."""

_LEAST_SEPARATOR = 1000
"""The separator size from which the cycle is quicker than MUMPS, on packed spheres."""

_DISTORTED = 25
"""The trace of S over σ h for each unknown that the smoother copes with. Packed spheres have 7."""

_STIFFEST = 2e5
"""The condition number, roughly, up to which single precision serves."""


def suits(operators: Operators, values: Floats) -> bool:
    """Tell whether the cycle is both good and cheap for the matrix with these entries.

    Flat elements and nearly transparent membranes defeat its smoother. Both swell the trace.
    """
    terms, pattern = operators.terms, operators.pattern
    if terms.dimension < 3 or terms.degree not in _SMOOTHERS or user_chose_solver():
        return False
    trace, energy = total(terms.comm, np.array([pattern.diagonal(values).sum(), values.sum()]))
    spacing = np.cbrt(operators.volumes.sum() / pattern.size)
    usual = operators.coefficients.fastest * spacing * pattern.size
    mild = trace < min(_DISTORTED * usual, _STIFFEST * energy)
    return bool(mild and terms.separator > _LEAST_SEPARATOR)


class _Rows:
    """This rank's rows of a real PETSc matrix, which multiply columns in single precision."""

    def __init__(self, comm: MPI.Intracomm, matrix: PETSc.Mat) -> None:
        starts, columns, values = matrix.getValuesCSR()
        self.comm, self._wanted, count = comm, None, matrix.getSize()[1]
        if comm.size > 1:
            self._wanted, columns = np.unique(columns, return_inverse=True)
            count = len(self._wanted)
        entries = values.real.astype(np.float32)
        self.rows = csr_array((entries, columns, starts), shape=(len(starts) - 1, count))

    def __matmul__(self, columns: Floats) -> Floats:
        given = columns if self._wanted is None else look_up(self.comm, columns, self._wanted)
        return np.asarray(self.rows @ given)


class _Chebyshev:
    """Chebyshev's iteration. Scaling by the absolute row sums puts all eigenvalues below 1."""

    def __init__(self, matrix: _Rows) -> None:
        self.matrix, sums = matrix, abs(matrix.rows).sum(axis=1)
        self.scale = 1 / sums[:, None]

    def solve(self, loads: Floats, least: float, degree: int) -> Floats:
        """Approximate the solution, for the eigenvalues from `least` up."""
        centre, radius = (1 + least) / 2, (1 - least) / 2
        rest, ratio = self.scale * loads, radius / centre
        step = rest / centre
        found = step.copy()
        for _ in range(degree - 1):
            image = self.matrix @ step
            image *= self.scale
            rest -= image
            before, ratio = ratio, 1 / (2 * centre / radius - ratio)
            step *= before * ratio
            step += np.multiply(rest, 2 * ratio / radius, out=image)
            found += step
        return found


class TwoLevelCycle:
    """Smoothing, a correction in the linear elements, and smoothing again. It is collective."""

    def __init__(self, terms: AffineTerms, values: Floats) -> None:
        pattern, comm, up = terms.pattern, terms.comm, prolongation_matrix(terms)
        fine = Matrix(pattern, values)
        made = [up, up.transpose(PETSc.Mat()), fine.petsc.ptap(up)]
        self._up, self._down, coarse = (_Rows(comm, matrix) for matrix in made)
        self._fine, self._coarse = _Chebyshev(_Rows(comm, fine.petsc)), _Chebyshev(coarse)
        for matrix in (*made, fine):
            matrix.destroy()
        # The constant has about the least eigenvalue, and diffusion adds nothing to its energy.
        energy, norm = total(comm, np.array([values.sum(), abs(coarse.rows).sum(dtype=float)]))
        self._least, self._smoother = float(0.7 * energy / norm), _SMOOTHERS[terms.degree]

    def solve(self, columns: Floats) -> Floats:
        """Return the approximate solution for each column."""
        fine, loads = self._fine, np.ascontiguousarray(columns, np.float32)
        found = fine.solve(loads, *self._smoother)
        rest = self._down @ (loads - fine.matrix @ found)
        degree = math.ceil(1.5 / math.sqrt(self._least))  # This leaves 2 exp(-3) of the error.
        found += self._up @ self._coarse.solve(rest, self._least, degree)
        found += fine.solve(loads - fine.matrix @ found, *self._smoother)
        return found.astype(float)

    def destroy(self) -> None:
        """Do nothing, since PETSc holds nothing."""
