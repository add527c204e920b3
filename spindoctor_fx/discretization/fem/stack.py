"""Checks and versions of the numerical libraries."""

import platform

import dolfinx
import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc

from spindoctor_fx._version import __version__
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.core.runtime.isolation import keeping_signal_handlers

# PETSc's import replaces the program's signal handlers with one that prints a banner and aborts.
with keeping_signal_handlers():
    PETSc.Sys.popSignalHandler()


def check_petsc() -> None:
    """Refuse a real-valued PETSc, which would drop the phase of the magnetization."""
    if np.dtype(PETSc.ScalarType) != np.complex128:
        raise SimulationError(
            f"PETSc was built for {np.dtype(PETSc.ScalarType)}, and the magnetization needs "
            'complex128; with conda install "petsc=*=complex*", and with pip remove petsc and '
            "petsc4py and reinstall dolfinx-solver-complex"
        )


def versions() -> dict[str, str]:
    """Return the versions of the package and its libraries, for the record of a run."""
    return {
        "spindoctor_fx": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
