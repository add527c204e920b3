"""Load the compiled libraries, and explain what to do on a platform that lacks them."""

import contextlib
import gc
import importlib
import platform
from collections.abc import Iterator
from typing import Any

LOAD_ERRORS = (ImportError, OSError, RuntimeError)
"""What a failed import raises. mpi4py raises `RuntimeError` if it finds no MPI library."""

_LIBRARIES = {"mpi4py.MPI": "MPI", "petsc4py.PETSc": "PETSc", "dolfinx": "DOLFINx"}
_OLDEST_GLIBC = (2, 34)
"""From the tag of the DOLFINx wheel, manylinux_2_34_x86_64."""


class MissingLibraryError(ImportError):
    """MPI, PETSc or DOLFINx cannot be loaded. The message says how to get them."""


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector, which would search the modules' objects again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def world() -> Any:
    """Return the communicator of all ranks, or None if there is no MPI."""
    try:
        from mpi4py import MPI
    except LOAD_ERRORS:
        return None
    return MPI.COMM_WORLD


def require_libraries() -> None:
    """Raise `MissingLibraryError` for the first compiled library that cannot be imported."""
    for module, name in _LIBRARIES.items():
        try:
            importlib.import_module(module)
        except LOAD_ERRORS as error:
            reason = str(error).strip().partition("\n")[0]
            raise MissingLibraryError(
                f"{name} cannot be loaded ({reason}). pip installs DOLFINx, PETSc and MPI only on "
                f"Linux on x86-64 with glibc 2.34 or later; {_advice()}; see docs/hpc.md",
                name=module,
            ) from None


def _advice() -> str:
    system, machine = platform.system(), platform.machine()
    conda = "use conda (conda env create -f environment.yml, then pip install --no-deps .)"
    if system == "Windows":
        return "on Windows, install within WSL 2, or use the Dockerfile"
    if (system, machine) != ("Linux", "x86_64"):
        return f"on this {'macOS' if system == 'Darwin' else system} {machine} machine, {conda}"
    library, version = platform.libc_ver()
    if library != "glibc" or tuple(map(int, version.split(".")[:2])) < _OLDEST_GLIBC:
        found = f"glibc {version}" if library == "glibc" else "no glibc"
        return f"this machine has {found}, so {conda} or a container built from the Dockerfile"
    return f"this machine qualifies, so run pip install dolfinx-solver-complex, or {conda}"
