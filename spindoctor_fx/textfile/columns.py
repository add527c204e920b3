"""The names and units in a table's heading."""

import re
from collections.abc import Callable
from pathlib import Path

from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError
from spindoctor_fx.textfile.table import Table
from spindoctor_fx.units import conversion


def named_columns(
    path: Path, table: Table, unit_of: Callable[[int], str]
) -> tuple[list[str], Floats]:
    """The plain names, if there are any, and the values in the unit wanted for each column."""
    names, values = [], table.values.copy()
    for column, heading in enumerate(table.header):
        name, *unit = re.split(r"\s*[(\[]\s*|_(?=\S+$)(?![xyz]$)", heading.strip(" )]"), maxsplit=1)
        names.append(re.sub(r"[\W_]", "", name).lower())
        if unit and unit[0].lower() not in ("", "-", "a.u."):
            try:
                values[:, column] *= conversion(unit[0].replace("_", "/"), unit_of(column))
            except ValueError as error:
                raise InputError(f"{path}: column {column + 1}, {heading!r}: {error}") from None
    return names, values
