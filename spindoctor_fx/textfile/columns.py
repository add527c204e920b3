"""The names and units in a table's heading."""

import re
from collections.abc import Callable
from pathlib import Path

from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError
from spindoctor_fx.textfile.table import Table
from spindoctor_fx.units import conversion


def named_columns(
    path: Path, table: Table, units_of: Callable[[list[str]], list[str]]
) -> tuple[list[str], Floats]:
    """The plain names, if there are any, and the values in the units wanted for those names."""
    pattern = r"\s*[(\[]\s*|_(?=\S+$)(?![xyz]$)"
    parts = [re.split(pattern, heading.strip(" )]"), maxsplit=1) for heading in table.header]
    names, values = [re.sub(r"[\W_]", "", part[0]).lower() for part in parts], table.values.copy()
    for column, ((_, *unit), wanted) in enumerate(zip(parts, units_of(names), strict=True)):
        if unit and unit[0].lower() not in ("", "-", "a.u."):
            try:
                values[:, column] *= conversion(unit[0].replace("_", "/"), wanted)
            except ValueError as error:
                heading = table.header[column]
                raise InputError(f"{path}: column {column + 1}, {heading!r}: {error}") from None
    return names, values
