"""The controls of MUMPS, and recovery when it underestimates its work space."""

from typing import Any

from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.solvers.petsc import options

METIS, MINIMUM_FILL = 5, 2
"""Orderings, as values of ICNTL(7)."""

_TOO_LITTLE_SPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
"""Values of INFOG(1) for a work array or a message buffer that is too small."""

_NO_MEMORY = (-5, -7, -13)
"""Values of INFOG(1) for an allocation that failed."""

_OVER_LIMIT = -19
"""The value of INFOG(1) when the limit in ICNTL(23) is too low."""

_LARGEST_MARGIN = 1600
"""The most extra work space to try, in percent: five tries, doubling from 100."""


def tune(ksp: Any, ordering: int) -> None:
    """Set the controls for our matrices, before the first factorization."""
    ksp.getPC().setFactorSetUpSolverType()
    factor = ksp.getPC().getFactorMatrix()
    factor.setMumpsIcntl(7, ordering)
    factor.setMumpsCntl(1, 0.0)  # The real part is positive definite: no pivoting is needed.


def enlarge(ksp: Any, ordering: int | None) -> bool:
    """After a failure, factorize with more work space if MUMPS lacked it, and say whether.

    INFOG is the same on all ranks, so they decide alike. Later factorizations keep the margin.

    Raises:
        MemoryError: MUMPS could not allocate its arrays.
        SimulationError: A larger margin cannot help.
    """
    pc = ksp.getPC()
    if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
        return False
    factor = pc.getFactorMatrix()
    status, margin = factor.getMumpsInfog(1), factor.getMumpsIcntl(14)
    if status in _NO_MEMORY:
        raise MemoryError
    if status not in (*_TOO_LITTLE_SPACE, _OVER_LIMIT):
        return False
    if limit := factor.getMumpsIcntl(23):
        cure = f"raise mat_mumps_icntl_23 from {limit} MB, or remove it"
    else:
        cure = f"set mat_mumps_icntl_14 above {margin} in solver.petsc_options, or use fewer ranks"
    if status == _OVER_LIMIT or margin >= _LARGEST_MARGIN:
        raise SimulationError(f"MUMPS ran out of work space (error {status}); {cure}")
    # PETSc keeps the error in the factor, so it is replaced, and its options are read again.
    matrices = ksp.getOperators()
    ksp.reset()
    ksp.setOperators(*matrices)
    if ordering is not None:
        tune(ksp, ordering)
    with options({"mat_mumps_icntl_14": max(100, 2 * margin)}, override=True):
        ksp.setUp()
    return True
