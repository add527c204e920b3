"""Read the names and units in a table's heading."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile.fields import is_number
from spindoctor_fx.core.textfile.table import Table
from spindoctor_fx.core.units import conversion

_BRACKET = r"\s*[(\[]\s*"
_COUNTER = re.compile(r"(?i)|n[or]?|id|idx|index|name|label|vol(?:ume)?|shell|measurement")


def _split(table: Table, before_unit: str) -> tuple[list[str], list[str]]:
    """Return the name of each column, without punctuation; and its unit, or nothing."""
    parts = [re.split(before_unit, heading.strip(" )]"), maxsplit=1) for heading in table.header]
    return [re.sub(r"[\W_]", "", part[0]) for part in parts], ["".join(part[1:]) for part in parts]


def _factor(path: Path, table: Table, column: int, given: str, wanted: str) -> float:
    if given.lower() in ("", "-", "a.u."):
        return 1
    try:
        return conversion(given.replace("_", "/"), wanted)
    except ValueError as error:
        heading = table.header[column]
        raise InputError(f"{path}: column {column + 1}, {heading!r}: {error}") from None


def named_columns(
    path: Path, table: Table, units_of: Callable[[list[str]], list[str]]
) -> tuple[list[str], Floats]:
    """Return the plain names, if any, and the values in the units wanted for those names."""
    names, units = _split(table, rf"{_BRACKET}|_(?=\S+$)(?![xyz]$)")
    names, values = [name.lower() for name in names], table.values.copy()
    for column, (given, wanted) in enumerate(zip(units, units_of(names), strict=True)):
        values[:, column] *= _factor(path, table, column, given, wanted)
    return names, values


def without_counters(table: Table) -> Table:
    """Leave out the columns that, by their heading, only number or group the rows."""
    names = _split(table, _BRACKET)[0]
    kept = [column for column, name in enumerate(names) if not _COUNTER.fullmatch(name)]
    if not kept:
        return table
    return replace(table, values=table.values[:, kept], header=tuple(table.header[i] for i in kept))


def find_columns(table: Table, patterns: Iterable[str]) -> dict[int, int]:
    """Return, by the index of each pattern that exactly one heading matches, that column."""
    names, found = _split(table, _BRACKET)[0], {}
    for place, pattern in enumerate(patterns):
        matches = [i for i, name in enumerate(names) if re.fullmatch(pattern, name, re.IGNORECASE)]
        if len(matches) == 1:
            found[place] = matches[0]
    return found


def in_order(path: Path, table: Table, columns: Mapping[str, str]) -> Table:
    """Return a table in the order and the units of its format, even if its heading has others.

    Args:
        columns: The unit, if any, of each column of the format, by a pattern of its names.
            Columns with other names keep their order, in the places that are left.
    """
    units, values = _split(table, _BRACKET)[1], table.values.copy()
    found = find_columns(table, columns)
    for place, wanted in enumerate(columns.values()):
        if wanted and (column := found.get(place)) is not None:
            values[:, column] *= _factor(path, table, column, units[column], wanted)
    unnamed = [pattern for place, pattern in enumerate(columns) if place not in found]
    _refuse_text_in_place(path, table, unnamed, len(columns))
    others = (column for column in range(values.shape[1]) if column not in found.values())
    order = [found[place] if place in found else next(others) for place in range(values.shape[1])]
    return replace(table, values=values[:, order], header=())


def _refuse_text_in_place(path: Path, table: Table, unnamed: list[str], count: int) -> None:
    """Refuse text that stands where a format has numbers, lest a further column take its place."""
    spare = table.values.shape[1] > count
    for column in table.text if unnamed else ():
        named = any(re.fullmatch(pattern, column.name, re.IGNORECASE) for pattern in unnamed)
        among = spare or (column.position > 0 and not column.name)
        if named or (among and column.position < count):
            row = next((i for i, cell in enumerate(column.cells) if not is_number(cell)), 0)
            raise InputError(
                f"{path}, line {table.lines[row]}: column {column.position + 1} has "
                f"{column.cells[row][:40]!r} where a number belongs; correct it, or name the "
                "columns in a heading"
            )
