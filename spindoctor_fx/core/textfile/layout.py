"""Find which separator a table has, and which of its columns hold numbers."""

import re
from collections import defaultdict
from dataclasses import dataclass

from spindoctor_fx.core.textfile.fields import is_nan, is_number, separator_of, split, uncommented

_SAMPLE = 50  # Rows that must agree before the rest of a long file is left unexamined.
_TWO_NUMBERS = re.compile(r"[-+.,\deE]+\s+[-+.]*\d")

type _Pattern = tuple[str | None, tuple[int, ...]]


@dataclass(frozen=True)
class Layout:
    """A layout is the form of most of a table's early rows.

    Attributes:
        first: The index of the first line of this form.
        separator: The character between the fields; None stands for white space.
        numeric: The positions of the fields that are numbers.
        has_text: Whether any of the early rows has other fields too.
    """

    first: int
    separator: str | None
    numeric: tuple[int, ...]
    has_text: bool

    @property
    def width(self) -> int:
        """The number of fields up to the last number."""
        return self.numeric[-1] + 1


def find_layout(lines: list[str], allow_nan: bool) -> Layout | None:
    """Return the layout that accounts for the most numbers, or None if there is no number."""
    rows: dict[_Pattern, list[tuple[int, list[str]]]] = defaultdict(list)
    for index, line in enumerate(lines):
        readings = _readings(uncommented(line), allow_nan)
        for pattern, fields in readings.items():
            rows[pattern].append((index, fields))
        if any(len(rows[p]) >= _SAMPLE and _is_sure(p, rows[p][0][1]) for p in readings):
            break
    if not rows:
        return None

    def merit(pattern: _Pattern) -> tuple[bool, int, int, int]:
        (separator, numeric), found = pattern, [fields for _, fields in rows[pattern]]
        # White space wins a tie, unless there is text, or a name above each field that is empty.
        above = split(lines[max(rows[pattern][0][0] - 1, 0)], separator)
        named = all(above) and len(above) >= len(found[0])
        worded = any(len(fields) > len(numeric) and (named or all(fields)) for fields in found)
        sure = any(_is_sure(pattern, fields) for fields in found)
        return sure, len(found) * len(numeric), len(numeric), 2 * worded if separator else 1

    separator, numeric = best = max(rows, key=merit)
    first = rows[best][0][0]
    early = (split(uncommented(line), separator) for line in lines[first : first + _SAMPLE])
    return Layout(first, separator, numeric, any(len(fields) > len(numeric) for fields in early))


def _is_sure(pattern: _Pattern, fields: list[str]) -> bool:
    """Tell a row from a title such as "Scan 7", which has one number among words."""
    return len(pattern[1]) > 1 or len(fields) == 1


def _readings(text: str, allow_nan: bool) -> dict[_Pattern, list[str]]:
    """Return the fields of a line under each separator that finds the most numbers in it."""
    if not re.search(r"(?i)\d|nan", text):
        return {}

    def read(separator: str | None) -> tuple[_Pattern, list[str]]:
        fields = split(text, separator)
        numeric = (i for i, f in enumerate(fields) if is_number(f) or (allow_nan and is_nan(f)))
        return (separator, tuple(numeric)), fields

    (usual, numeric), fields = read(separator_of(text))
    if len(numeric) == len(fields):
        separators = [usual, "\t"] if usual is None and "\t" in text else [usual]
    else:
        separators = [*(mark for mark in ";\t," if mark in text), None]
    readings = dict(map(read, separators))
    # Numbers among the words of a field, as in "see 4 and 5", are not columns.
    parted = [
        len(numeric)
        for (separator, numeric), fields in readings.items()
        if separator and numeric and not any(map(_TWO_NUMBERS.match, fields))
    ]
    most = max(parted or [len(numeric) for _, numeric in readings])
    best = {pattern: fields for pattern, fields in readings.items() if len(pattern[1]) == most > 0}
    for (separator, numeric), fields in list(best.items()):
        # Between spaces, the first word may start a note that has numbers of its own.
        leading = tuple(position for i, position in enumerate(numeric) if position == i)
        if separator is None and len(leading) > 1:
            if len(fields) > len(numeric) + 1:
                del best[None, numeric]
            best[None, leading] = fields
    return best
