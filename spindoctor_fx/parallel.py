"""Collective idioms: work on the root, look up distributed rows, and fail without hanging."""

import contextlib
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from mpi4py import MPI

from spindoctor_fx.arrays import Array, Ints
from spindoctor_fx.errors import InputError, SimulationError

_PATIENCE = 3.0
"""Seconds that a failed rank waits to see whether all the others fail too."""


def on_root[T](comm: MPI.Intracomm, work: Callable[[], T]) -> T:
    """Do the work on rank 0. Every rank gets its value, or its exception."""
    if comm.size == 1:
        return work()
    if comm.rank == 0:
        try:
            outcome = work()
        except Exception as error:
            wait_idle(comm)
            ours = isinstance(error, InputError | SimulationError | OSError | MemoryError)
            comm.bcast((None, error if ours else RuntimeError(repr(error))))
            raise
        wait_idle(comm)
        comm.bcast((outcome, None))
        return outcome
    wait_idle(comm)
    value, failure = comm.bcast(None)
    if failure is not None:
        raise failure
    return cast("T", value)


def wait_idle(comm: MPI.Intracomm) -> None:
    """A barrier that sleeps: MPI's own spins, and slows the rank that all are waiting for."""
    request, pause = comm.Ibarrier(), 1e-5
    while not request.Test():
        time.sleep(pause)
        pause = min(1.5 * pause, 0.005)


def total(comm: MPI.Intracomm, values: Array) -> Array:
    """The sum of an array over the ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def greatest(comm: MPI.Intracomm, values: Array) -> float:
    """The largest entry on any rank, or 0."""
    return float(comm.allreduce(float(np.max(values, initial=0)), MPI.MAX))


def look_up(comm: MPI.Intracomm, rows: Array, wanted: Ints) -> Array:
    """Rows by global number, from an array of which the ranks hold consecutive parts."""
    if comm.size == 1:
        return rows[wanted]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    order = np.argsort(wanted, kind="stable")
    asked = comm.alltoall(np.split(wanted[order], np.searchsorted(wanted[order], starts[1:-1])))
    found = np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
    found[order] = np.concatenate(comm.alltoall([rows[a - starts[comm.rank]] for a in asked]))
    return found


def describe(error: BaseException) -> str:
    """One message for a failure: plain if it is one that we foresee, else with its traceback."""
    if isinstance(error, InputError | SimulationError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; use a coarser solver.accuracy or mesh, or more machines"
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    return "".join(traceback.format_exception(error)).rstrip()


@contextlib.contextmanager
def failing_together(comm: MPI.Intracomm) -> Iterator[None]:
    """An exception on all ranks is raised as usual. One on only some ends the whole job.

    The others would otherwise wait for ever in their next collective call.
    """
    if comm.size == 1:
        yield
        return
    failed = comm.Dup()
    try:
        yield
    except BaseException as error:
        notices = [failed.isend(None, rank) for rank in range(comm.rank + 1, comm.size)]
        everyone, deadline = failed.Ibarrier(), time.monotonic() + _PATIENCE
        while not everyone.Test():
            time.sleep(0.005)
            if time.monotonic() > deadline:
                if failed.iprobe():  # A lower rank has failed too, and speaks for both.
                    time.sleep(3 * _PATIENCE)
                print(
                    f"error on rank {comm.rank}: {describe(error)}", file=sys.__stderr__, flush=True
                )
                time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
                comm.Abort(2 if isinstance(error, InputError) else 1)
        for rank in range(comm.rank):
            failed.recv(source=rank)
        MPI.Request.waitall(notices)
        raise
    finally:
        failed.Free()
