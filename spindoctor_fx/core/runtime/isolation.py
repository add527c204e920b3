"""Run work in a forked process, so that a crash in compiled code does not end the caller."""

import contextlib
import faulthandler
import os
import pickle
import signal
import socket
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, cast

from spindoctor_fx.core.errors import SimulationWarning, warn

_in_child = False


class CrashError(Exception):
    """The child process ended without an answer.

    Attributes:
        cause: The name of the signal that ended it, or its exit status in words.
    """

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause


def in_child_process[T](work: Callable[[], T]) -> T:
    """Return the value of `work`, or raise its exception, and repeat its warnings.

    The work must not use MPI, and its other effects are lost. It runs in this process if this is
    already such a child, or if the system cannot fork.
    """
    if _in_child or not hasattr(os, "fork"):
        return work()
    ours, theirs = socket.socketpair()
    with ours, theirs:
        try:
            # Python warns of the threads of MPI, whose locks the child never takes.
            with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
                child = os.fork()
        except OSError:
            child = None
        if child == 0:
            _serve(work, theirs)
        theirs.close()
        answer = None if child is None else _receive(child, ours)
    if answer is None:
        return work()
    value, error, warned = answer
    for warning in warned:
        if isinstance(warning, SimulationWarning):
            warn(str(warning))
        else:
            warnings.warn(warning, stacklevel=2)
    if error is not None:
        raise error
    return cast("T", value)


def _receive(child: int, channel: socket.socket) -> Any:
    answer, status = None, 0
    try:
        with channel.makefile("rb") as stream, contextlib.suppress(EOFError, pickle.PickleError):
            answer = pickle.load(stream)
    except BaseException:
        os.kill(child, signal.SIGKILL)
        raise
    finally:
        with contextlib.suppress(ChildProcessError):  # The caller may ignore SIGCHLD.
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    if answer is None:
        raise CrashError(signal.Signals(-status).name if status < 0 else f"exit status {status}")
    return answer


def _serve(work: Callable[[], Any], channel: socket.socket) -> NoReturn:
    global _in_child
    _in_child, status = True, 1
    try:
        _detach(channel)
        value, failure = None, None
        with warnings.catch_warnings(record=True, action="always") as warned:
            try:
                value = work()
            except Exception as error:
                error.add_note(f"In a child process:\n{traceback.format_exc().rstrip()}")
                failure = error
        with channel.makefile("wb") as stream:
            answer = (value, failure, [warning.message for warning in warned])
            pickle.dump(answer, stream, pickle.HIGHEST_PROTOCOL)
        status = 0
    finally:
        os._exit(status)  # The exit handlers, such as MPI's, belong to the parent.


def _detach(channel: socket.socket) -> None:
    """Make this child silent, holding none of its parent's locks, and ending when that does."""
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    signal.set_wakeup_fd(-1)
    faulthandler.disable()
    for crash in (signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT):
        signal.signal(crash, signal.SIG_DFL)  # PETSc's handler would abort the whole job.
    nowhere = os.open(os.devnull, os.O_RDWR)
    for descriptor in {0, 1, 2} - {channel.fileno()}:
        os.dup2(nowhere, descriptor)
    os.closerange(3, channel.fileno())
    os.closerange(max(3, channel.fileno() + 1), os.sysconf("SC_OPEN_MAX"))

    def end_with_parent() -> None:
        with contextlib.suppress(OSError):
            channel.recv(1)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()


@contextlib.contextmanager
def keeping_signal_handlers() -> Iterator[None]:
    """Put back the handlers that were set from Python, after a library has reset them."""
    try:
        yield
    finally:
        if threading.current_thread() is threading.main_thread():
            for number in signal.valid_signals():
                if (handler := signal.getsignal(number)) not in (None, signal.SIG_DFL):
                    signal.signal(number, handler)
