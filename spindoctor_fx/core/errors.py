"""What can go wrong, in the three kinds that a caller treats differently."""

import difflib
import warnings
from collections.abc import Iterable


class InputError(ValueError):
    """The input is wrong. The message names the place and the cure.

    `key` is the dotted case key at fault, when there is one.
    """

    def __init__(self, problem: str, key: str = "") -> None:
        super().__init__(problem, key)
        self.problem = problem
        self.key = key

    def __str__(self) -> str:
        return f"{self.key}: {self.problem}" if self.key else self.problem


class SimulationError(RuntimeError):
    """The input is valid, but no trustworthy result could be computed from it."""


class SimulationWarning(UserWarning):
    """The result is computed as asked, but may not be what was meant."""


def warn(message: str) -> None:
    """Issue a `SimulationWarning`."""
    warnings.warn(message, SimulationWarning, stacklevel=2)


def suggest(word: str, choices: Iterable[str]) -> str:
    """The cure for a name that is not among `choices`: the nearest one, or else the list."""
    names = list(choices)
    if nearest := difflib.get_close_matches(word.lower(), names, n=1):
        return f"did you mean {nearest[0]!r}?"
    return "use one of " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
