"""Read tables that do not name their format: MRtrix's x y z b, and DSI Studio's b x y z."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.textfile import Table
from spindoctor_fx.core.textfile.columns import find_columns, in_order, without_counters
from spindoctor_fx.physics.acquisition.schemes.camino import TIMED_COLUMNS, stejskal_tanner
from spindoctor_fx.physics.acquisition.schemes.rows import (
    B_COLUMN,
    DIRECTION_COLUMNS,
    LENGTH_TOLERANCE,
    Scheme,
    in_s_per_mm2,
    normalised,
    parse_rows,
    places_of,
    without_nan,
    without_timing,
    wrong_width,
)
from spindoctor_fx.physics.acquisition.shells import UNWEIGHTED_B

_COLUMNS = DIRECTION_COLUMNS | B_COLUMN
_MRTRIX_TOLERANCE = 0.01  # Of |log(length²)|, as in get_DW_scheme of MRtrix 3.0.4.
_DOMINANCE = 3  # A column this much larger than all others is no component of a direction.


def read_plain(path: Path, text: str) -> Scheme:
    """Read four columns without timing, or the seven of Camino's STEJSKALTANNER."""
    table = without_counters(parse_rows(path, text))
    width = table.values.shape[1]
    if width == len(TIMED_COLUMNS):
        return stejskal_tanner(path, table)
    if width != len(_COLUMNS):
        raise wrong_width(path, table, "x y z b, or b x y z, or x y z G Delta delta TE")
    column = _b_column(path, table)
    if 3 not in find_columns(table, _COLUMNS):
        order = [*(other for other in range(4) if other != column), column]
        header = tuple(table.header[i] for i in order) if table.header else ()
        table = replace(table, values=table.values[:, order], header=header)
    values, places = in_order(path, table, _COLUMNS).values, places_of(path, table)
    vectors, b = values[:, :3], in_s_per_mm2(path, values[:, 3])
    if column > 0:
        vectors, b = _as_mrtrix(vectors, b, places)
    return without_timing(vectors, b, places)


def _b_column(path: Path, table: Table) -> int:
    """Find the b-values by the heading, else by their size, else by the directions' lengths."""
    named = find_columns(table, _COLUMNS)
    if 3 in named:
        return named[3]
    if len(named) == 3:
        return next(column for column in range(4) if column not in named.values())
    values = np.nan_to_num(table.values)
    sizes = np.abs(values).max(axis=0)
    for column in (3, 0):
        if sizes[column] >= _DOMINANCE * np.delete(sizes, column).max():
            return column
    fitting = {column: _unit_rows(values, column) for column in (3, 0)}
    possible = [column for column, rows in fitting.items() if rows.all()]
    if len(possible) == 1:
        order = "x y z b" if possible == [3] else "b x y z"
        warn(
            f"{path}: the columns are taken as {order}, since only that gives unit directions, "
            "and b in s/mm²; name them in a first line to be sure, as in 'x y z b[ms/um^2]'"
        )
        return possible[0]
    line = table.lines[max(fitting.values(), key=np.sum).argmin()]
    raise InputError(
        f"{path}, line {line}: the columns may be x y z b (MRtrix) or b x y z (DSI Studio); "
        "check this row, or name the columns in a first line"
    )


def _unit_rows(values: Floats, column: int) -> Floats:
    """Return which rows are a unit direction and a b-value, or unweighted, with b in `column`."""
    b, lengths = values[:, column], np.linalg.norm(np.delete(values, column, axis=1), axis=1)
    return np.asarray((b >= 0) & ((np.abs(lengths - 1) < LENGTH_TOLERANCE) | (lengths + b == 0)))


def _as_mrtrix(vectors: Floats, b: Floats, places: list[str]) -> tuple[Floats, Floats]:
    """Multiply all b-values by the squared lengths, unless those are all 1 or 0 to rounding."""
    vectors, b = without_nan(vectors, b, places)
    squares = np.sum(vectors**2, axis=1)
    for index in np.flatnonzero((squares == 0) & (b > UNWEIGHTED_B))[:1]:
        warn(f"{places[index]}: there is no direction, so b is 0 and not {b[index]:g}")
    off = np.abs(np.log(np.where(squares > 0, squares, 1))) > _MRTRIX_TOLERANCE
    scaled = b * (squares if off.any() else squares > 0)
    for index in np.flatnonzero(off & (b > 0))[:1]:
        warn(
            f"{places[index]}: the direction has the length {np.sqrt(squares[index]):.4g}, so "
            f"b is {scaled[index]:.5g} and not {b[index]:g}; as in MRtrix, every b is multiplied "
            "by the squared length"
        )
    return normalised(vectors), scaled
