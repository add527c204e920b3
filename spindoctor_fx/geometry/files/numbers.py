"""Parse the long runs of numbers in the text that meshers write."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Ints
from spindoctor_fx.core.errors import InputError

_WHOLE = re.compile(rb"[-+]?\d+")
_REAL = re.compile(rb"[-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf)", re.IGNORECASE)


@dataclass(frozen=True, eq=False)
class Rows:
    """Lines of numbers, without the blank ones.

    Attributes:
        values: All the numbers in turn.
        starts: The index in `values` at which each row begins.
        widths: The count of numbers in each row.
        lines: The line of each row in the file.
    """

    path: Path
    values: Array
    starts: Ints
    widths: Ints
    lines: Ints

    def require(self, widths: Ints | int) -> None:
        """Refuse rows after the first that are not of these widths."""
        wanted = np.broadcast_to(widths, len(self.widths) - 1)
        for row in np.flatnonzero(self.widths[1:] != wanted)[:1]:
            raise InputError(
                f"{self.path}, line {self.lines[row + 1]}: there are {self.widths[row + 1]} "
                f"numbers instead of {wanted[row]}; correct the line, or export the mesh again"
            )

    def require_count(self, things: str) -> None:
        """Refuse rows unless the first begins with the count of the others."""
        if not len(self.values):
            raise InputError(f"{self.path} lists no {things}; export the mesh again")
        if self.values[0] != len(self.widths) - 1:
            raise InputError(
                f"{self.path}, line {self.lines[0]}: {self.values[0]:.12g} {things} are announced, "
                f"but {len(self.widths) - 1} follow; if the file is cut short, copy it again"
            )

    def table(self, width: int) -> Array:
        """Return the rows after the first, which must all have this width."""
        self.require(width)
        return self.values[self.widths[0] :].reshape(-1, width)


def parse_numbers(path: Path, text: bytes, first_line: int, whole: bool) -> Array:
    """Return all numbers in `text`, which begins on `first_line` of its file."""
    dtype = np.int64 if whole else np.float64
    if text.isspace():
        return np.empty(0, dtype)
    try:
        with warnings.catch_warnings():
            # Older NumPy only warns, and returns the numbers before the fault.
            warnings.simplefilter("error", DeprecationWarning)
            return np.fromstring(text, dtype, sep=" ")
    except (ValueError, DeprecationWarning):
        pattern, kind = (_WHOLE, "whole number") if whole else (_REAL, "number like -1.5")
    for word in re.finditer(rb"\S+", text):
        if not pattern.fullmatch(word[0]):
            first_line += text.count(b"\n", 0, word.start())
            shown = word[0][:40].decode(errors="replace")
            raise InputError(
                f"{path}, line {first_line}: {shown!r} is not a {kind}; "
                "correct it, or export the mesh again"
            )
    raise InputError(f"{path} has unreadable numbers after line {first_line}; export it again")


def parse_rows(path: Path, text: bytes, first_line: int, whole: bool) -> Rows:
    """Return the numbers in `text`, line by line."""
    values = parse_numbers(path, text, first_line, whole)
    characters = np.frombuffer(b"\n" + text + b"\n", dtype=np.uint8)
    printed = characters > ord(" ")
    words = np.flatnonzero(printed[1:] > printed[:-1])
    if len(words) != len(values):
        raise InputError(f"{path} has a stray sign after line {first_line}; export it again")
    starts = np.searchsorted(words, np.flatnonzero(characters == ord("\n")))
    widths = np.diff(starts)
    filled = np.flatnonzero(widths)
    return Rows(path, values, starts[filled], widths[filled], filled + first_line)


def is_whole(values: Array) -> Array:
    """Tell which floats stand for exactly one integer."""
    return (np.abs(values) < 2**53) & (values == np.round(values))


def whole_numbers(path: Path, values: Array, lines: Ints) -> Ints:
    """Convert node or element numbers from floats to integers, given the line of each row."""
    bad = ~is_whole(values)
    if bad.any():
        raise InputError(
            f"{path}, line {lines[np.nonzero(bad)[0][0]]}: {values[bad][0]:g} is not the number "
            "of a node or an element; write a whole number"
        )
    return values.astype(np.int64)
