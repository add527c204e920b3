"""Share work over ranks where there is MPI, and do it alone where there is none."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from spindoctor_fx.core.errors import SimulationWarning
from spindoctor_fx.core.runtime.libraries import world


class Ranks:
    """The ranks of a communicator; by default all, or this process alone if MPI is missing."""

    def __init__(self, comm: Any = None) -> None:
        if comm is None and (comm := world()) is not None:
            from spindoctor_fx.core.runtime.launcher import check_launcher

            check_launcher()
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size
        self._comm = comm

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Open a block in which all ranks fail together, and rank 0 warns for all."""
        with contextlib.ExitStack() as stack:
            if self.size > 1:
                from spindoctor_fx.core.parallel import failing_together

                stack.enter_context(failing_together(self._comm))
            if self.rank:
                stack.enter_context(
                    warnings.catch_warnings(action="ignore", category=SimulationWarning)
                )
            yield

    def on_root[T](self, work: Callable[[], T]) -> T:
        """Do the work on rank 0. Every rank gets its value, or its exception."""
        if self.size == 1:
            return work()
        from spindoctor_fx.core.parallel import on_root

        return on_root(self._comm, work)

    def merged[K, V](self, own: dict[K, V]) -> dict[K, V]:
        """Return the entries of all ranks."""
        parts = [own] if self.size == 1 else self._comm.allgather(own)
        return {key: value for part in parts for key, value in part.items()}
