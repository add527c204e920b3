"""All formats of scheme share these rows, and these rules for directions and b-values."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.textfile import Table
from spindoctor_fx.core.textfile.table import parse_table
from spindoctor_fx.physics.acquisition.sequences import Sequence
from spindoctor_fx.physics.acquisition.shells import UNWEIGHTED_B

DIRECTION_COLUMNS = {f"(?:[gu]|dir(?:ection)?|grad(?:ient)?|b?vecs?)?{axis}": "" for axis in "xyz"}
B_COLUMN = {"b(?:val|value)?s?": "s/mm²"}


LENGTH_TOLERANCE = 0.01
"""Rounding a unit vector to two decimals changes its length by less than this."""

_COUNT = re.compile(r"\A((?:\s*#.*\n)*\s*)(\d{1,9})[ \t,;]*$", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Row:
    """A row asks for one measurement: with b or g, or at the sequence's own amplitude.

    Attributes:
        sequence: The index of its sequence, from 0.
        direction: A unit vector; zero without a gradient; None to leave a waveform as it is.
    """

    sequence: int
    direction: Floats | None
    b: float | None = None
    g: float | None = None


@dataclass(frozen=True, eq=False)
class Scheme:
    """A scheme holds the measurements of a file. Without `sequences`, the file has no timing."""

    rows: list[Row]
    sequences: tuple[Sequence, ...] = ()


def parse_rows(path: Path, text: str, *, allow_nan: bool = True) -> Table:
    """Read a table whose first line may be the number of its rows."""
    table = parse_table(path, _COUNT.sub(r"\1", text), allow_nan=allow_nan)
    if (count := _COUNT.match(text)) and int(count[2]) != len(table.values):
        warn(f"{path} announces {count[2]} rows but has {len(table.values)}; is it complete?")
    return table


def places_of(path: Path, table: Table) -> list[str]:
    """Return the place of each row, for messages."""
    return [f"{path}, line {line}" for line in table.lines]


def wrong_width(path: Path, table: Table, wanted: str) -> InputError:
    """Return the error for a table that does not have the `wanted` columns."""
    words = [cell for column in table.text if (cell := column.cells[0])]
    beside = f" beside the text {words[0][:40]!r}" if words else ""
    return InputError(
        f"{path}, line {table.lines[0]}: there are {table.values.shape[1]} columns of numbers"
        f"{beside}; give {wanted}"
    )


def without_nan(vectors: Floats, amplitudes: Floats, places: list[str]) -> tuple[Floats, Floats]:
    """Replace by zeros the NaN that programs write in rows without a gradient."""
    missing = np.isnan(vectors).any(axis=1) | np.isnan(amplitudes)
    for index in np.flatnonzero(missing & np.nan_to_num(vectors).any(axis=1) & (amplitudes != 0)):
        raise InputError(
            f"{places[index]}: NaN stands beside a direction; give the number, or write zeros "
            "for a measurement without a gradient"
        )
    return np.where(missing[:, None], 0, vectors), np.nan_to_num(amplitudes)


def unit_directions(vectors: Floats, amplitudes: Floats, places: list[str]) -> Floats:
    """Return unit vectors, or zeros without a gradient. Lengths far from 1 draw a warning."""
    lengths = np.linalg.norm(vectors, axis=1)
    for index in np.flatnonzero(amplitudes < 0)[:1]:
        raise InputError(f"{places[index]}: the amplitude is negative; turn the direction instead")
    for index in np.flatnonzero((lengths == 0) & (amplitudes > 0))[:1]:
        raise InputError(f"{places[index]}: there is a gradient but no direction; give one")
    off = np.round(np.abs(lengths - 1), 9) >= LENGTH_TOLERANCE
    for index in np.flatnonzero(off & (amplitudes > 0))[:1]:
        warn(
            f"{places[index]}: the direction has the length {lengths[index]:.3g}; "
            "lengths are ignored, and do not scale the amplitudes"
        )
    return normalised(vectors)


def normalised(vectors: Floats) -> Floats:
    """Return the vectors with the length 1, except those that are zero."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1))


def in_s_per_mm2(path: Path, b: Floats) -> Floats:
    """Return b-values in s/mm². Camino's are often in s/m², which only their size tells."""
    if (greatest := np.nan_to_num(b).max()) < 1e6:
        return b
    warn(f"{path}: the b-values reach {greatest:.3g}, so they are taken to be in s/m²")
    return b / 1e6


def without_timing(vectors: Floats, b: Floats, places: list[str]) -> Scheme:
    """Return one row for each vector and b-value, in s/mm². Lengths do not scale b."""
    vectors, b = without_nan(vectors, b, places)
    b = np.where(vectors.any(axis=1) | (b > UNWEIGHTED_B) | (b < 0), b, 0)
    pairs = zip(unit_directions(vectors, b, places), b.tolist(), strict=True)
    return Scheme([Row(0, direction, b=value) for direction, value in pairs])
