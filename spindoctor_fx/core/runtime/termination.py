"""End a process, or a whole MPI job, with one message."""

import _thread
import contextlib
import os
import shutil
import signal
import tempfile
import threading
import time
import traceback
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any, NoReturn

from spindoctor_fx.core.errors import InputError, SimulationError
from spindoctor_fx.core.runtime.libraries import MissingLibraryError, world

_TURN, _LAST_TURN = 1.0, 15
"""A terminated rank leaves the message to each lower one for so many seconds, counting up to so
many ranks. The sum is well within the 30 s after which Slurm by default kills a job."""


def describe(error: BaseException) -> str:
    """Return the message for a failure: plain if we foresee it, and else with its traceback."""
    if isinstance(error, InputError | SimulationError | MissingLibraryError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; use a coarser solver.accuracy or mesh, or more machines"
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    return "".join(traceback.format_exception(error)).rstrip()


def abort(comm: Any, message: str, status: int) -> NoReturn:
    """Print one message, and end every rank of `comm` without MPI's own report."""
    _end(comm, _silence(), message, status)


def _silence() -> int:
    """Discard further output to standard error, and return a descriptor that still reaches it."""
    errors = os.dup(2)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
    return errors


def _end(comm: Any, errors: int, message: str, status: int) -> NoReturn:
    with contextlib.suppress(OSError):
        os.write(errors, f"{message}\n".encode(errors="backslashreplace"))
    if comm is not None and comm.size > 1:
        time.sleep(0.2)  # The launcher drops output that it has not yet forwarded.
        comm.Abort(status)
    os._exit(status)


@contextlib.contextmanager
def ending_on_sigterm() -> Iterator[None]:
    """Start MPI, and end the job with one line and status 1 if SIGTERM arrives within this block.

    The signal is blocked, and a thread waits for it. A handler would not do: PETSc, Gmsh and METIS
    each replace it, and Python does not run it while the main thread waits within MPI. Nothing
    needs unwinding: finished work is already on disk, and the system lifts the folder's lock.
    """
    if not hasattr(signal, "sigwait"):  # Windows.
        yield
        return
    comm, over = Future[Any](), threading.Event()

    def watch() -> None:
        signal.sigwait({signal.SIGTERM})
        if not over.is_set():
            _thread.interrupt_main(signal.SIGTERM)
            _terminate(comm, folder)

    def wait_for_watcher(*_: Any) -> None:
        """Halt the main thread, whose calls to PETSc would keep the interpreter lock."""
        if comm.done() and watcher.ident is not None and watcher.is_alive():
            signal.pthread_kill(watcher.ident, signal.SIGTERM)
            watcher.join()

    usual_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    with _own_temporary_folder() as folder:
        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        usual_handler = signal.signal(signal.SIGTERM, wait_for_watcher)
        try:
            comm.set_result(world())  # MPI's threads inherit the mask.
            yield
        finally:
            over.set()
            wait_for_watcher()
            signal.signal(signal.SIGTERM, usual_handler or signal.SIG_DFL)
            signal.pthread_sigmask(signal.SIG_SETMASK, usual_mask)


@contextlib.contextmanager
def _own_temporary_folder() -> Iterator[str | None]:
    """Gather all temporary files in one folder, since an abort runs no exit handlers."""
    usual, own = tempfile.tempdir, None
    with contextlib.suppress(OSError):
        tempfile.tempdir = own = tempfile.mkdtemp(prefix="spindoctor-fx-")
    try:
        yield own
    finally:
        tempfile.tempdir = usual
        if own is not None:
            shutil.rmtree(own, ignore_errors=True)


def _terminate(started: Future[Any], folder: str | None) -> NoReturn:
    errors, comm, where = _silence(), None, ""
    with contextlib.suppress(TimeoutError):
        comm = started.result(timeout=_TURN * _LAST_TURN)
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)
    if comm is not None and comm.rank > 0:
        time.sleep(_TURN * (1 + min(comm.rank, _LAST_TURN)))
        where = f" on rank {comm.rank}"
    advice = "finished work is kept, and the same command goes on from it"
    _end(comm, errors, f"error{where}: terminated by SIGTERM; {advice}", 1)
