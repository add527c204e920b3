"""Read FSL's pair of files, bval and bvec."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.textfile import Table, read_table
from spindoctor_fx.core.textfile.columns import find_columns, in_order, without_counters
from spindoctor_fx.physics.acquisition.schemes.rows import (
    B_COLUMN,
    DIRECTION_COLUMNS,
    LENGTH_TOLERANCE,
    Scheme,
    in_s_per_mm2,
    without_timing,
)
from spindoctor_fx.physics.acquisition.shells import UNWEIGHTED_B


def read_fsl(bval: Path, bvec: Path) -> Scheme:
    """Read b-values and directions, each in rows or in columns. Errors carry the key at fault."""
    key = "bval"
    try:
        values, _ = _read(bval, B_COLUMN)
        if 1 not in values.shape:
            raise InputError(f"{bval} must have one row, or one column, of b-values")
        b = in_s_per_mm2(bval, values.ravel())
        for index in np.flatnonzero(b < 0)[:1]:
            raise InputError(f"{bval}, entry {index + 1}: the b-value is negative; correct it")
        key = "bvec"
        vectors = _vectors(bvec, bval, b, b_in_column=len(values) > 1)
        places = [f"{bval} and {bvec}, entry {index + 1}" for index in range(b.size)]
        return without_timing(vectors, b, places)
    except InputError as error:
        raise InputError(error.problem, key) from None


def _read(path: Path, columns: Mapping[str, str]) -> tuple[Floats, bool]:
    """Return a file's numbers, and whether it names `columns`. If so, they are those columns."""
    table = read_table(path, allow_nan=True)
    # Rows may be named too, by a word before their numbers.
    by_rows = [Table(table.values.T, text.cells, table.lines) for text in table.text]
    for named in (table, *by_rows):
        if len(find_columns(named, columns)) == len(columns):
            ordered = in_order(path, replace(named, text=()), columns)
            return ordered.values[:, : len(columns)], True
    return without_counters(table).values, False


def _vectors(bvec: Path, bval: Path, b: Floats, b_in_column: bool) -> Floats:
    """Return the direction of each b-value."""
    values, named = _read(bvec, DIRECTION_COLUMNS)
    readings = [values] if named else [values.T, values]
    readings = [vectors for vectors in readings if vectors.shape == (b.size, 3)]
    if not readings:
        raise InputError(
            f"{bvec} has {values.shape[0]} x {values.shape[1]} numbers; for the {b.size} b-values "
            f"in {bval} it needs {'' if named else f'3 x {b.size} or '}{b.size} x 3"
        )
    if len(readings) == 1 or np.array_equal(values, values.T, equal_nan=True):
        return readings[0]
    # Three directions fit both ways. FSL has a row for each axis.
    as_fsl, as_rows = (_are_unit(vectors[b > UNWEIGHTED_B]) for vectors in readings)
    if as_rows and not as_fsl:
        return values
    if as_rows and b_in_column:
        warn(
            f"{bvec}: its three lines are taken as x, y and z, as FSL has them; if each line is "
            "a direction, put the heading 'x y z' above them"
        )
    return values.T


def _are_unit(vectors: Floats) -> bool:
    return bool((np.abs(np.linalg.norm(vectors, axis=1) - 1) < LENGTH_TOLERANCE).all())
