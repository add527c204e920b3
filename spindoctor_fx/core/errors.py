"""The errors and warnings come in the three kinds that a caller treats differently."""

import contextlib
import difflib
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar

_listeners: ContextVar[tuple[Callable[[str], object], ...]] = ContextVar("listeners", default=())


class InputError(ValueError):
    """The input is wrong. The message names the place and the cure.

    Args:
        problem: The fault and its cure, in words.
        key: The dotted case key at fault, if there is one.

    Examples:
        >>> sd.Tissue(diffusivity=-1)
        Traceback (most recent call last):
        spindoctor_fx.core.errors.InputError: diffusivity: must be greater than 0, not -1
    """

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem = problem
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


class SimulationError(RuntimeError):
    """The input is valid, but no trustworthy result could be computed from it.

    Examples:
        >>> options = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1}
        >>> sd.simulate(case, solver=sd.Solver(method="ts", petsc_options=options))
        Traceback (most recent call last):
        spindoctor_fx.core.errors.SimulationError: ...
    """


class SimulationWarning(UserWarning):
    """The result is computed as asked, but may not be what was meant.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="error", category=sd.SimulationWarning):
        ...     sd.describe(case.replace(tissue=case.tissue.replace(t2=80)))
        Traceback (most recent call last):
        spindoctor_fx.core.errors.SimulationWarning: tissue.t2 = 80 ... did you mean "80 ms"?
    """


def warn(message: str) -> None:
    """Issue a `SimulationWarning`."""
    for listener in _listeners.get():
        listener(message)
    warnings.warn(message, SimulationWarning, stacklevel=2)


@contextlib.contextmanager
def _with_listeners(*listeners: Callable[[str], object]) -> Iterator[None]:
    token = _listeners.set(listeners)
    try:
        yield
    finally:
        _listeners.reset(token)


def on_warning(listener: Callable[[str], object]) -> contextlib.AbstractContextManager[None]:
    """Open a block that calls `listener` with the message of each `warn`, shown or not."""
    return _with_listeners(*_listeners.get(), listener)


@contextlib.contextmanager
def noting_warnings() -> Iterator[list[str]]:
    """Yield a list that gains the message of each `warn`, whether or not it is shown."""
    messages: list[str] = []
    with on_warning(messages.append):
        yield messages


def unnoted_warnings() -> contextlib.AbstractContextManager[None]:
    """Open a block whose warnings the enclosing blocks do not note."""
    return _with_listeners()


@contextlib.contextmanager
def ignoring_warnings() -> Iterator[None]:
    """Neither show nor record the warnings of auxiliary work, which are not about the result."""
    with warnings.catch_warnings(action="ignore", category=SimulationWarning), unnoted_warnings():
        yield


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return the cure for a name that is not among `choices`: the nearest, or else the list."""
    names = list(choices)
    if nearest := difflib.get_close_matches(word.lower(), names, n=1):
        return f"did you mean {nearest[0]!r}?"
    return "use one of " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")


def legible(text: str, most: int = 40) -> str:
    """Return a user's text as one short line, with its control characters spelled out."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    return line if len(line) <= most else f"{line[: most // 2 - 2]}...{line[1 - most // 2 :]}"
