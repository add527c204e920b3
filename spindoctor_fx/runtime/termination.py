"""Ending a process, or a whole MPI job, with one message."""

import contextlib
import os
import shutil
import signal
import socket
import tempfile
import threading
import time
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

from spindoctor_fx.errors import InputError, SimulationError
from spindoctor_fx.runtime.libraries import MissingLibraryError, world

_GRACE = 3.0
"""Seconds for which a terminated rank leaves the message to rank 0. Slurm kills after 30."""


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
    """End the job with one line and status 1 if SIGTERM arrives within this block.

    A thread does that, because Python's handlers do not run while the main thread waits within
    MPI. Nothing needs unwinding: finished work is already on disk, and the system lifts the
    folder's lock.
    """
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    usual_descriptor = signal.set_wakeup_fd(writer.fileno())
    usual_handler = signal.signal(signal.SIGTERM, lambda *_: None)
    with _own_temporary_folder() as folder:
        watcher = threading.Thread(target=_watch, args=(reader, folder), daemon=True)
        watcher.start()
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, usual_handler or signal.SIG_DFL)
            signal.set_wakeup_fd(usual_descriptor)
            writer.close()
            watcher.join()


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


def _watch(reader: socket.socket, folder: str | None) -> None:
    with reader:
        while signal.SIGTERM not in (numbers := reader.recv(64)):
            if not numbers:
                return
    errors = _silence()  # The main thread runs on, and may miss its temporary files.
    if folder is not None:
        shutil.rmtree(folder, ignore_errors=True)
    comm, where = world(), ""
    if comm is not None and comm.rank > 0:
        time.sleep(_GRACE * (1 + comm.rank / comm.size))
        where = f" on rank {comm.rank}"
    advice = "finished work is kept, and the same command goes on from it"
    _end(comm, errors, f"error{where}: terminated by SIGTERM; {advice}", 1)
