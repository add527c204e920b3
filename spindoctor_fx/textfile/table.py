"""Tables of numbers. A row that cannot be read is an error, never skipped."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import InputError
from spindoctor_fx.textfile.decoding import read_text
from spindoctor_fx.textfile.fields import is_number, separator_of, split, uncommented, value_of
from spindoctor_fx.textfile.heading import find_heading

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
_SAMPLE = 50

type _Rows = list[tuple[int, list[str]]]


@dataclass(frozen=True, eq=False)
class Table:
    """Finite numbers in rows of one length.

    Attributes:
        values: The numbers, (row, column).
        header: The name of each column as typed, or nothing.
        lines: The line of the file, from 1, that holds each row.
    """

    values: Floats
    header: tuple[str, ...]
    lines: Ints


def read_table(path: Path) -> Table:
    """Read numbers separated by white space, commas or semicolons, below an optional header."""
    return parse_table(path, read_text(path))


def parse_table(path: Path, content: str) -> Table:
    """The same for text that came from `path`."""
    lines = content.rstrip().split("\n")
    first, separator, width = _layout(path, lines)
    header, start = find_heading(path, lines[:first], separator, width)
    values = _clean_values(lines[start:], separator)
    if values is not None and values.shape == (len(lines) - start, width):
        return Table(values, header, np.arange(start, len(lines)) + 1)
    rows = [
        (number, split(text, separator))
        for number, line in enumerate(lines[start:], start + 1)
        if (text := uncommented(line))
    ]
    for number, fields in rows:
        _check_row(path, number, fields, width, is_first=number <= first and not header)
    _check_commas(path, rows)
    values = np.array([[value_of(field) for field in fields] for _, fields in rows])
    return Table(values, header, np.array([number for number, _ in rows]))


def _layout(path: Path, lines: list[str]) -> tuple[int, str | None, int]:
    """The index of the first good row, and the separator and width of most early rows."""
    good = []
    for index, line in enumerate(lines):
        text = uncommented(line)
        separator = separator_of(text)
        fields = split(text, separator)
        if fields and all(map(is_number, fields)):
            good.append((index, (separator, len(fields))))
            if len(good) == _SAMPLE:
                break
    if good:
        return good[0][0], *Counter(layout for _, layout in good).most_common(1)[0][0]
    for number, line in reversed(list(enumerate(lines, 1))):
        if re.search(r"\d", text := uncommented(line)):
            fields = split(text, separator_of(text))
            _check_row(path, number, fields, len(fields), is_first=False)
    raise InputError(f"{path} has no rows of numbers; put one row on each line")


def _clean_values(lines: list[str], separator: str | None) -> Floats | None:
    """The values, quickly, if the lines hold nothing but plain numbers."""
    try:
        values = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _check_row(path: Path, line: int, fields: list[str], width: int, is_first: bool) -> None:
    for column, field in enumerate(fields, 1):
        if not field:
            raise InputError(f"{path}, line {line}: column {column} is empty; give it a number")
        if not (is_number(field) and math.isfinite(value_of(field))):
            cure = "start the line with # if it is a title" if is_first else "remove the row"
            raise InputError(
                f"{path}, line {line}: {field[:40]!r} is not a finite number; write one like "
                f"-1234.5, without a unit or thousands separators, or {cure}"
            )
    if len(fields) != width:
        raise InputError(
            f"{path}, line {line}: {' '.join(fields)[:60]!r} has {len(fields)} values where other "
            f"rows have {width}; give every row the same columns and separator"
        )


def _check_commas(path: Path, rows: _Rows) -> None:
    """Refuse commas in numbers unless they can only be decimal commas."""
    commas = [(line, field) for line, fields in rows for field in fields if "," in field]
    if not commas:
        return
    line, field = commas[0]
    points = ((line, field) for line, fields in rows for field in fields if "." in field)
    if point := next(points, None):
        raise InputError(
            f"{path}, line {line}: {field!r} has a comma, but {point[1]!r} on line {point[0]} "
            "a point; write all decimals with a point, and no thousands separators"
        )
    if all(_THOUSANDS.fullmatch(field) for _, field in commas):
        raise InputError(
            f"{path}, line {line}: the comma in {field!r} may mark decimals or thousands; "
            f"write {field.replace(',', '.')} or {field.replace(',', '')}"
        )
