"""Collect the warnings of a run from all ranks, and give those of a sweep once."""

import contextlib
import re
import warnings
from collections.abc import Iterable, Iterator

from mpi4py import MPI

from spindoctor_fx.core.errors import SimulationWarning, unnoted_warnings, warn

_AT_POINTS = "at some or all points, "


def of_all_ranks(comm: MPI.Intracomm, messages: Iterable[str]) -> list[str]:
    """Return the distinct messages of all ranks, in their order. It is collective."""
    distinct: dict[str, str] = {}
    for text in (text for part in comm.allgather(list(messages)) for text in part):
        distinct.setdefault(text.removeprefix(_AT_POINTS), text)
    return list(distinct.values())


def one_of_each_kind(messages: Iterable[str]) -> list[str]:
    """Return one of the messages that differ only in their numbers, as that of several points."""
    texts = (message.removeprefix(_AT_POINTS) for message in messages)
    return [_AT_POINTS + text for text in {re.sub(r"[\d.]+", "", t): t for t in texts}.values()]


@contextlib.contextmanager
def each_kind_once(comm: MPI.Intracomm, swept: bool = True) -> Iterator[None]:
    """Give each kind of warning once in a sweep, and not with other numbers for every point."""
    if not swept:
        yield
        return
    with warnings.catch_warnings(record=True) as caught, unnoted_warnings():
        warnings.simplefilter("always", SimulationWarning)
        yield
    for text in one_of_each_kind(of_all_ranks(comm, (str(one.message) for one in caught))):
        warn(text)
