"""Set the environment variables that must be right before MPI, PETSc or HDF5 is loaded."""

import atexit
import gc
import os
from pathlib import Path

_INITIAL_UID_MAP = ["0", "0", "4294967295"]
"""The content of /proc/self/uid_map outside of any user namespace; see user_namespaces(7)."""


def prepare_mpi() -> None:
    """Let MPICH start within a rootless container, and under an inherited PMIx variable."""
    if _in_user_namespace():
        # Ranks in different namespaces may not read each other's memory or /proc entries.
        os.environ.setdefault("MPIR_CVAR_CH4_CMA_ENABLE", "0")
        os.environ.setdefault("UCX_POSIX_USE_PROC_LINK", "n")
    if "PMIX_NAMESPACE" in os.environ and _cannot_use_pmix():
        del os.environ["PMIX_NAMESPACE"]


def prepare_command() -> None:
    """Make the settings that are only right for a process that runs nothing but our command."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")  # Before NumPy starts threads that would only idle.
    atexit.register(gc.freeze)  # Searching all modules for garbage at the exit takes 0.3 s.
    # HDF5 files are only read in place, and its locks fail on some network file systems.
    os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
    # PETSc would otherwise answer signals, such as that of a closed pipe, with its banner.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}"


def _in_user_namespace() -> bool:
    try:
        return Path("/proc/self/uid_map").read_text().split() != _INITIAL_UID_MAP
    except OSError:
        return False


def _cannot_use_pmix() -> bool:
    """Tell whether PMIx is certainly not how this process reaches the others.

    PyPI's MPICH is built without it, and MPICH's own launcher does not offer it. Any other MPI
    library may need the variable.
    """
    from importlib import metadata

    started_by_hydra = "HYDI_CONTROL_FD" in os.environ and "PMI_FD" in os.environ
    return started_by_hydra or any(metadata.distributions(name="mpich"))
