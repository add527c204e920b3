"""Read a file of items that go by position, one to a line, as in SpinDoctor's input files."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_text
from spindoctor_fx.core.textfile.fields import is_number, value_of

_QUOTES = tuple("'\"\u2018\u2019\u201c")
_STRING = re.compile("['\"\u2018\u2019\u201c](.*?)['\"\u2019\u201d]")


def _without_comment(line: str) -> str:
    string = _STRING.match(line)
    return string[0] if string else re.split("[%#]", line)[0].strip()


class Items:
    """Items count from 1. Blank lines, comments and a title are not items.

    Attributes:
        places: The file and line of the item that was read for each case key.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.places = path, dict[str, str]()
        lines = [_without_comment(line.strip()) for line in read_text(path).split("\n")]
        self._lines = [(number, line) for number, line in enumerate(lines, 1) if line]
        while self._lines and re.match(r"[^\W\d]{2}", self._lines[0][1]):
            del self._lines[0]

    def first_quoted(self) -> int | None:
        """Return the first item that is a string."""
        found = (i for i, (_, line) in enumerate(self._lines, 1) if line.startswith(_QUOTES))
        return next(found, None)

    def fault(self, item: int, problem: str) -> InputError:
        """Return the error for an item, with its file and line."""
        return InputError(f"{self.path}, line {self._lines[item - 1][0]}: {problem}")

    def _line(self, item: int, name: str, key: str) -> str:
        if item > len(self._lines):
            raise InputError(f"{self.path} ends before item {item}, {name}; add it")
        number, line = self._lines[item - 1]
        self.places[key] = f"{self.path}, line {number}"
        return line

    def string(self, item: int, name: str, key: str = "") -> str:
        """Return the text between an item's quotes."""
        found = _STRING.match(self._line(item, name, key))
        if not found or not found[1].strip() or "\0" in found[1]:
            raise self.fault(item, f"{name} must be a name in single quotes")
        return found[1].strip()

    def numbers(self, item: int, name: str, count: int, key: str = "") -> list[float]:
        """Return the first `count` numbers of an item. More may follow, and do not count."""
        line = self._line(item, name, key)
        words = re.split(r"\s*;\s*|,?\s+", line.replace("\u2212", "-").strip("[],;"))[:count]
        if len(words) < count:
            raise self.fault(item, f"{name} needs {count} numbers, with spaces between them")
        for word in words:
            if re.fullmatch(r"[1-9]\d{0,2},\d{3}", word):
                raise self.fault(item, f"the comma in {word!r} may mark thousands or decimals")
            if not is_number(word) and word.lower() != "inf":
                raise self.fault(item, f"{name} must be a number, not {word[:40]!r}")
        return [value_of(word) if is_number(word) else math.inf for word in words]

    def number(self, item: int, name: str, key: str = "") -> float:
        """Return the first number of an item."""
        return self.numbers(item, name, 1, key)[0]

    def count(self, item: int, name: str, key: str = "") -> int:
        """Return the first number of an item, which must be a whole number from 1."""
        value = self.number(item, name, key)
        if not 1 <= value <= 1e6 or not value.is_integer():
            raise self.fault(item, f"{name} must be a whole number from 1, not {value:g}")
        return int(value)

    def choices[T](self, item: int, name: str, count: int, meanings: Mapping[float, T]) -> list[T]:
        """Return the meanings of the first `count` codes of an item."""
        values = self.numbers(item, name, count)
        for value in values:
            if value not in meanings:
                known = ", ".join(f"{code:g} ({meaning})" for code, meaning in meanings.items())
                raise self.fault(item, f"{name} is {value:g}; use {known}")
        return [meanings[value] for value in values]
