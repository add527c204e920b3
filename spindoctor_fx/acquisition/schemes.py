"""Lists of measurements from files: Camino schemes, FSL's pair, and MRtrix tables."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.acquisition.sequences import PGSE, Sequence
from spindoctor_fx.acquisition.waveform import Waveform
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError, suggest, warn
from spindoctor_fx.textfile import Table, read_text
from spindoctor_fx.textfile.columns import in_order
from spindoctor_fx.textfile.table import parse_table

_VERSION = re.compile(r"(?im)^[ \t\"]*version[ \t]*:[ \t]*(\w*).*$")
_COUNT = re.compile(r"\A((?:\s*#.*\n)*\s*)\d+[ \t,;]*$", re.MULTILINE)
_KINDS = ("stejskaltanner", "bvector", "gradient_waveform")
_DIRECTION = {f"(?:[gu]|dir|bvec)?{axis}": "" for axis in "xyz"}
_UNTIMED = _DIRECTION | {"b(?:val|value)?s?": "s/mm²"}
_TIMED = _DIRECTION | {
    "g": "T/m",
    "(?-i:Delta|DELTA|Δ)|bigdelta": "s",
    "(?-i:delta|δ)|smalldelta": "s",
    "te|echotime": "s",
}


@dataclass(frozen=True, eq=False)
class Row:
    """One measurement as it was asked for, with b or g, or at the sequence's own amplitude.

    Attributes:
        sequence: Its index.
        direction: A unit vector; zero without a gradient; None to leave a waveform as it is.
    """

    sequence: int
    direction: Floats | None
    b: float | None = None
    g: float | None = None


@dataclass(frozen=True, eq=False)
class Scheme:
    """Without `sequences`, the file has no timing."""

    rows: list[Row]
    sequences: tuple[Sequence, ...] = ()


def read_scheme(path: Path, b: tuple[float, ...] | None = None) -> Scheme:
    """By its VERSION line; without one, it is a table of x, y, z, b."""
    text = read_text(path)
    version = _VERSION.search(text)
    kind = version[1].lower() if version else "bvector"
    kind = {"0": "bvector", "1": "stejskaltanner"}.get(kind, kind)
    if kind not in _KINDS:
        raise InputError(f"{path}: unknown VERSION {kind!r}; {suggest(kind, _KINDS)}")
    table = parse_table(path, _COUNT.sub(r"\1", _VERSION.sub("", text)))
    width = table.values.shape[1]
    if kind == "gradient_waveform":
        return _waveforms(path, table)
    if width == 7 and (kind == "stejskaltanner" or not version):
        return _stejskal_tanner(path, in_order(path, table, _TIMED))
    if width != 4 or kind != "bvector":
        columns = "x y z b" if kind == "bvector" else "x y z G Delta delta TE"
        raise InputError(
            f"{path}, line {table.lines[0]}: there are {width} columns; give {columns}"
        )
    values = in_order(path, table, _UNTIMED).values
    return _without_timing(path, values[:, :3], values[:, 3], _lines(path, table))


def read_fsl(bval: Path, bvec: Path) -> Scheme:
    """Each in rows or in columns. Three vectors are taken to be columns, as FSL has them."""
    b, vectors = (parse_table(path, read_text(path)).values for path in (bval, bvec))
    if 1 not in b.shape:
        raise InputError(f"{bval} must have one row, or one column, of b-values")
    vectors = vectors.T if vectors.shape == (3, b.size) else vectors
    if vectors.shape != (b.size, 3):
        raise InputError(
            f"{bvec} has {vectors.shape[0]} x {vectors.shape[1]} numbers; "
            f"for the {b.size} b-values in {bval} it needs 3 x {b.size}"
        )
    places = [f"{bval} and {bvec}, entry {index + 1}" for index in range(b.size)]
    return _without_timing(bval, vectors, b.ravel(), places)


def _lines(path: Path, table: Table) -> list[str]:
    return [f"{path}, line {line}" for line in table.lines]


def _units(vectors: Floats, amplitudes: Floats, places: list[str]) -> Floats:
    """Rounded directions are made unit vectors again."""
    lengths = np.linalg.norm(vectors, axis=1)
    for index in np.flatnonzero(amplitudes < 0)[:1]:
        raise InputError(f"{places[index]}: the amplitude is negative; turn the direction instead")
    for index in np.flatnonzero((lengths == 0) & (amplitudes > 0))[:1]:
        raise InputError(f"{places[index]}: there is a gradient but no direction; give one")
    for index in np.flatnonzero((np.abs(lengths - 1) > 0.05) & (amplitudes > 0))[:1]:
        warn(
            f"{places[index]}: the direction has the length {lengths[index]:.3g}; "
            "lengths are ignored, and do not scale the amplitudes"
        )
    return np.asarray(vectors / np.where(lengths > 0, lengths, 1)[:, None])


def _without_timing(path: Path, vectors: Floats, b: Floats, places: list[str]) -> Scheme:
    if b.max() >= 1e6:
        warn(f"{path}: the b-values reach {b.max():.3g}, so they are taken to be in s/m²")
        b = b / 1e6
    # Scanners list their unweighted images with a small b-value, and no direction.
    b = np.where(vectors.any(axis=1) | (b > 50) | (b < 0), b, 0)
    pairs = zip(_units(vectors, b, places), b.tolist(), strict=True)
    return Scheme([Row(0, direction, b=value) for direction, value in pairs])


def _stejskal_tanner(path: Path, table: Table) -> Scheme:
    places, g = _lines(path, table), table.values[:, 3]
    directions = _units(table.values[:, :3], g, places)
    timings = [tuple(row) for row in np.round(1e6 * table.values[:, 4:], 6).tolist()]
    usable = [timing for timing in timings if timing[1] > 0] or [(1e4, 1e4, 0)]
    sequences: dict[tuple[float, ...], Sequence] = {}
    rows = []
    for (big, small, echo), direction, strength, place in zip(
        timings, directions, g, places, strict=True
    ):
        if not strength and not small:  # Only the echo time of an unweighted row means anything.
            fitting = [timing for timing in usable if timing[2] == echo]
            big, small, echo = (
                fitting[0] if fitting else (echo / 2, echo / 2, echo) if echo else usable[0]
            )
        if (big, small, echo) not in sequences:
            if small > big or big > 1e7 or 0 < echo < (big + small) * (1 - 1e-9) or small <= 0:
                raise InputError(
                    f"{place}: the times must be Delta, then delta, then TE, in seconds, with "
                    "0 < delta <= Delta and Delta + delta <= TE"
                )
            sequences[big, small, echo] = PGSE(
                small_delta=small, big_delta=big, echo_time=echo or None
            )
        rows.append(Row(list(sequences).index((big, small, echo)), direction, g=float(strength)))
    return Scheme(rows, tuple(sequences.values()))


def _waveforms(path: Path, table: Table) -> Scheme:
    """Each of the K samples lasts dt."""
    samples = []
    for (count, step, *values), place in zip(
        table.values.tolist(), _lines(path, table), strict=True
    ):
        if len(values) != 3 * count or not 0 < step < 1:
            raise InputError(f"{place}: give K, then dt in seconds, then K times gx gy gz")
        times = np.repeat(1e6 * step * np.arange(count + 1), 2)[1:-1]
        samples.append((times, np.repeat(np.reshape(values, (-1, 3)), 2, axis=0)))
    return from_waveforms(path, samples)


def from_waveforms(path: Path, samples: list[tuple[Floats, Floats]]) -> Scheme:
    """From times and vectors. Those that differ only in direction and strength share a sequence."""
    shapes: list[tuple[Floats, Floats]] = []

    def index_of(times: Floats, values: Floats) -> int:
        for index, (known, shape) in enumerate(shapes):
            same = shape.shape == values.shape and np.allclose(known, times, 1e-9, 1e-6)
            if same and np.abs(shape - values).max() <= 1e-5 * np.abs(values).max():
                return index
        shapes.append((times, values))
        return len(shapes) - 1

    rows: dict[int, Row] = {}
    for number, (times, values) in enumerate(samples):
        if peak := float(np.linalg.norm(values, axis=1).max()):
            direction = values[np.argmax(np.linalg.norm(values, axis=1) > 0.9 * peak)]
            direction = direction / np.linalg.norm(direction)
            if np.abs(np.cross(values, direction)).max() > 1e-5 * peak:
                rows[number] = Row(index_of(times, values), None)
            else:
                rows[number] = Row(index_of(times, values @ direction / peak), direction, g=peak)
    if not rows:
        raise InputError(f"{path} has no gradient at all")
    for number, (times, _) in enumerate(samples):
        if number not in rows:
            alike = [i for i, (known, _) in enumerate(shapes) if np.isclose(known[-1], times[-1])]
            stretched = (shapes[0][0] * times[-1] / shapes[0][0][-1], shapes[0][1])
            rows[number] = Row(alike[0] if alike else index_of(*stretched), np.zeros(3), b=0)
    sequences = tuple(Waveform(times=times.tolist(), values=values) for times, values in shapes)
    return Scheme([rows[number] for number in range(len(samples))], sequences)
