"""The names and units in a table's heading."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path

from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError
from spindoctor_fx.textfile.table import Table
from spindoctor_fx.units import conversion

_BRACKET = r"\s*[(\[]\s*"


def _split(table: Table, before_unit: str) -> tuple[list[str], list[str]]:
    """The name of each column, without punctuation; and its unit, or nothing."""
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
    """The plain names, if there are any, and the values in the units wanted for those names."""
    names, units = _split(table, rf"{_BRACKET}|_(?=\S+$)(?![xyz]$)")
    names, values = [name.lower() for name in names], table.values.copy()
    for column, (given, wanted) in enumerate(zip(units, units_of(names), strict=True)):
        values[:, column] *= _factor(path, table, column, given, wanted)
    return names, values


def in_order(path: Path, table: Table, columns: Mapping[str, str]) -> Table:
    """A table whose format fixes the order and the units, even if its heading has others.

    Args:
        columns: For each of the format's, a pattern of its names, and its unit if it has one.
            Columns with other names keep their order, in the places that are left.
    """
    names, units = _split(table, _BRACKET)
    values, found = table.values.copy(), dict[int, int]()
    for place, (pattern, wanted) in enumerate(columns.items()):
        matches = [i for i, name in enumerate(names) if re.fullmatch(pattern, name, re.IGNORECASE)]
        if len(matches) == 1:
            found[place] = column = matches[0]
            if wanted:
                values[:, column] *= _factor(path, table, column, units[column], wanted)
    others = (column for column in range(values.shape[1]) if column not in found.values())
    order = [found[place] if place in found else next(others) for place in range(values.shape[1])]
    return replace(table, values=values[:, order], header=())
