"""These collective calls work on the root, look up distributed rows, and fail without hanging."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
from mpi4py import MPI

from spindoctor_fx.core.arrays import Array, Ints
from spindoctor_fx.core.errors import InputError, SimulationError
from spindoctor_fx.core.runtime.termination import abort, describe

_PATIENCE = 3.0
"""A failed rank waits so many seconds for the others to fail too. More would delay an abort."""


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
    """Sleep at a barrier. MPI's own spins, and slows the rank that all are waiting for."""
    request, pause = comm.Ibarrier(), 1e-5
    while not request.Test():
        time.sleep(pause)
        pause = min(1.5 * pause, 0.005)


def total(comm: MPI.Intracomm, values: Array) -> Array:
    """Return the sum of an array over the ranks."""
    if comm.size == 1:
        return values
    result = np.array(values, order="C")
    comm.Allreduce(MPI.IN_PLACE, result)
    return result


def greatest(comm: MPI.Intracomm, values: Array) -> float:
    """Return the largest entry on any rank, or 0."""
    return float(comm.allreduce(float(np.max(values, initial=0)), MPI.MAX))


def look_up(comm: MPI.Intracomm, rows: Array, wanted: Ints) -> Array:
    """Return rows by global number, from an array of which the ranks hold consecutive parts."""
    if comm.size == 1:
        return rows[wanted]
    starts = np.cumsum([0, *comm.allgather(len(rows))])
    order = np.argsort(wanted, kind="stable")
    asked = comm.alltoall(np.split(wanted[order], np.searchsorted(wanted[order], starts[1:-1])))
    found = np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
    found[order] = np.concatenate(comm.alltoall([rows[a - starts[comm.rank]] for a in asked]))
    return found


@contextlib.contextmanager
def failing_together(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise an exception on all ranks as usual, but end the whole job if only some have one.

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
                status = 2 if isinstance(error, InputError) else 1
                abort(comm, f"error on rank {comm.rank}: {describe(error)}", status)
        for rank in range(comm.rank):
            failed.recv(source=rank)
        MPI.Request.waitall(notices)
        raise
    finally:
        failed.Free()
