"""The libraries underneath."""

import platform

import dolfinx
import numpy as np
import scipy
from mpi4py import MPI
from petsc4py import PETSc

from spindoctor_fx._version import __version__


def versions() -> dict[str, str]:
    """For the record of a run."""
    return {
        "spindoctor_fx": __version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().splitlines()[0].split()).strip("\0"),
        "numpy": np.__version__,
        "scipy": scipy.__version__,
    }
