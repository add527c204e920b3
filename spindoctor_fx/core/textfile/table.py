"""Read tables of numbers. A row that cannot be read is an error, never skipped."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile.decoding import read_text
from spindoctor_fx.core.textfile.fields import (
    is_nan,
    is_number,
    separator_of,
    split,
    uncommented,
    value_of,
)
from spindoctor_fx.core.textfile.heading import find_heading
from spindoctor_fx.core.textfile.layout import find_layout
from spindoctor_fx.core.textfile.text_columns import (
    Rows,
    TextColumn,
    is_note_name,
    with_whole_fields,
    without_text,
)

_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")


@dataclass(frozen=True, eq=False)
class Table:
    """A table has numbers in rows of one length. They are finite, unless NaN was allowed.

    Attributes:
        values: The numbers, (row, column).
        header: The name of each column of numbers as typed, or nothing.
        lines: The line of the file, from 1, that holds each row.
        text: The columns of text, which are not among the values.
    """

    values: Floats
    header: tuple[str, ...]
    lines: Ints
    text: tuple[TextColumn, ...] = ()


def read_table(path: Path, *, allow_nan: bool = False) -> Table:
    """Read numbers separated by white space, commas or semicolons, below an optional header."""
    return parse_table(path, read_text(path), allow_nan=allow_nan)


def parse_table(path: Path, content: str, *, allow_nan: bool = False) -> Table:
    """Read a table from text that came from `path`."""
    lines = with_whole_fields(content).rstrip().split("\n")
    layout = find_layout(lines, allow_nan)
    if layout is None:
        raise _no_numbers(path, lines)
    header, start = find_heading(path, lines[: layout.first], layout)
    plain = len(header) in (0, layout.width) and not any(map(is_note_name, header))
    values = _clean_values(lines[start:], layout.separator) if plain else None
    if values is not None and values.shape == (len(lines) - start, layout.width):
        return Table(values, header, np.arange(start, len(lines)) + 1)
    rows = [
        (number, split(text, layout.separator))
        for number, line in enumerate(lines[start:], start + 1)
        if (text := uncommented(line))
    ]
    rows, positions, text_columns = without_text(path, rows, header, layout)
    if not positions:
        raise _no_numbers(path, lines)
    for number, fields in rows:
        may_be_title = number <= layout.first and not header
        _check_fields(path, number, fields, positions, allow_nan, may_be_title)
        if len(fields) != len(positions):
            others = "the heading has" if header else "other rows have"
            raise InputError(
                f"{path}, line {number}: {lines[number - 1].strip()[:60]!r} has {len(fields)} "
                f"values where {others} {len(positions)}; "
                "give every row the same columns and separator"
            )
    _check_commas(path, rows)
    values = np.array([[value_of(field) for field in fields] for _, fields in rows])
    names = tuple(header[position] for position in positions) if header else ()
    return Table(values, names, np.array([number for number, _ in rows]), text_columns)


def _no_numbers(path: Path, lines: list[str]) -> InputError:
    """Return the error for a file without a number; or raise that of its last attempt at one."""
    for number, line in reversed(list(enumerate(lines, 1))):
        if re.search(r"\d", text := uncommented(line)):
            _check_fields(path, number, split(text, separator_of(text)), [], False, False)
    return InputError(f"{path} has no rows of numbers; put one row on each line")


def _clean_values(lines: list[str], separator: str | None) -> Floats | None:
    """Return the values, quickly, if the lines hold nothing but plain numbers."""
    try:
        values = np.loadtxt(lines, delimiter=separator, comments=None, ndmin=2)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def _check_fields(
    path: Path,
    line: int,
    fields: list[str],
    positions: list[int],
    allow_nan: bool,
    may_be_title: bool,
) -> None:
    """Refuse the first field that is no number. `positions` are the fields' places in the file."""
    for index, field in enumerate(fields):
        if not field:
            column = 1 + (positions[index] if index < len(positions) else index)
            raise InputError(f"{path}, line {line}: column {column} is empty; give it a number")
        if allow_nan and is_nan(field):
            continue
        if not (is_number(field) and math.isfinite(value_of(field))):
            cure = "start the line with # if it is a title" if may_be_title else "remove the row"
            raise InputError(
                f"{path}, line {line}: {field[:40]!r} is not a finite number; write one like "
                f"-1234.5, without a unit or thousands separators, or {cure}"
            )


def _check_commas(path: Path, rows: Rows) -> None:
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
