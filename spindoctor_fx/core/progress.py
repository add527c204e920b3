"""Report how far a run is: with a bar on a terminal, and a few plain lines in a log."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

_LOG_INTERVAL = 30.0  # Seconds between lines: a sign of life that does not flood a log.


class Progress:
    """A progress object reports on standard error if `shown`, and always times the phases."""

    def __init__(self, shown: bool) -> None:
        self.seconds = {"mesh": 0.0, "assemble": 0.0, "solve": 0.0}
        self._shown = shown
        self._bar: Any = None
        self._phase = ""
        self._clock = self._last_line = time.perf_counter()
        self._last_done = 0.0

    def _switch(self, phase: str) -> str:
        now, before = time.perf_counter(), self._phase
        if before:
            self.seconds[before] = self.seconds.get(before, 0.0) + now - self._clock
        self._clock, self._phase = now, phase
        return before

    @contextlib.contextmanager
    def phase(self, name: str) -> Iterator[None]:
        """Time a phase. Time in a phase within a phase counts for the inner one only."""
        outer = self._switch(name)
        try:
            yield
        finally:
            self._switch(outer)

    def say(self, text: str) -> None:
        """Print a line, if progress is shown."""
        if self._shown:
            print(text, file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        """Print a line as a sign of life, unless one was printed lately."""
        if time.perf_counter() - self._last_line > _LOG_INTERVAL / 3:
            self._last_line = time.perf_counter()
            self.say(text)

    @contextlib.contextmanager
    def bar(self, title: str) -> Iterator[None]:
        """Open a block in which `advance` moves a bar, or adds a line to the log now and then."""
        self._last_line, self._last_done = time.perf_counter(), 0.0
        if not (self._shown and sys.stderr.isatty()):
            yield
            return
        from rich import console, progress

        with progress.Progress(console=console.Console(stderr=True), transient=True) as bar:
            self._bar = (bar, bar.add_task(title, total=1))
            try:
                yield
            finally:
                self._bar = None

    def advance(self, done: float) -> None:
        """Report the fraction of the work that is done, from 0 to 1."""
        if self._bar is not None:
            self._bar[0].update(self._bar[1], completed=done)
        elif (
            time.perf_counter() - self._last_line > _LOG_INTERVAL and done > self._last_done + 0.05
        ):
            self._last_line, self._last_done = time.perf_counter(), done
            self.say(f"{done:.0%} solved")
