"""PETSc's options database, through which experts tune every solver."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401  # MPI must be loaded before PETSc.
from petsc4py import PETSc

from spindoctor_fx.core.errors import InputError, SimulationError

PREFIX = "sdfx_"


@contextlib.contextmanager
def options(values: Mapping[str, Any], override: bool = False) -> Iterator[None]:
    """Set options for a while. Unless `override`, those that the user has set stay."""
    database = PETSc.Options(PREFIX)
    before = {key: database.getString(key) if key in database else None for key in values}
    for key, value in values.items():
        if override or before[key] is None:
            database[key] = None if value is True else value
    try:
        yield
    finally:
        for key, value in before.items():
            if value is None:
                del database[key]
            else:
                database[key] = value
                database.hasName(key)  # Setting it has marked it as unread.


def given_names() -> list[str]:
    """Return the names of all options with our prefix, and mark them as read.

    PETSc would otherwise end by calling each one that this run did not need a spelling mistake.
    """
    database = PETSc.Options(PREFIX)
    return [name for name in database.getAll() if name in database]


def is_set(*keys: str) -> bool:
    """Tell whether the user has set any of these options."""
    return any(key in PETSc.Options(PREFIX) for key in keys)


def user_chose_solver() -> bool:
    """Tell whether the user chose the linear solver, which is then applied to each matrix."""
    return is_set("ksp_type", "pc_type")


def configure(thing: Any, defaults: Mapping[str, Any]) -> None:
    """Apply the user's options, and ours where there are none, to a TS or KSP."""
    try:
        with options(defaults):
            thing.setFromOptions()
    except PETSc.Error as error:
        raise InputError(_last_line(error), "solver.petsc_options") from None


@dataclass
class _Delegate:
    """The context of a PETSc preconditioner that is written in Python."""

    work: Callable[[Any, Any], None]

    def apply(self, _pc: Any, rhs: Any, solution: Any) -> None:
        self.work(rhs, solution)


def delegate(ksp: Any, work: Callable[[Any, Any], None]) -> None:
    """Hand the work of a KSP's preconditioner to a function of two vectors."""
    ksp.getPC().setType(PETSc.PC.Type.PYTHON)
    ksp.getPC().setPythonContext(_Delegate(work))


@contextlib.contextmanager
def plain_errors() -> Iterator[None]:
    """Turn PETSc's errors, which come with its call stack, into ours."""
    try:
        yield
    except PETSc.Error as error:
        cause = error.__cause__ or error.__context__
        if cause is not None and not isinstance(cause, PETSc.Error):
            raise cause from None
        raise SimulationError(f"PETSc failed: {_last_line(error)}") from None


def _last_line(error: Exception) -> str:
    return str(error).strip().splitlines()[-1].partition("] ")[2] or str(error)
