"""Read Camino's scheme files, in all of its numbered versions."""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.textfile import Table
from spindoctor_fx.core.textfile.columns import in_order, without_counters
from spindoctor_fx.core.textfile.fields import is_number, uncommented
from spindoctor_fx.core.textfile.table import parse_table
from spindoctor_fx.physics.acquisition.schemes.rows import (
    B_COLUMN,
    DIRECTION_COLUMNS,
    Row,
    Scheme,
    in_s_per_mm2,
    normalised,
    parse_rows,
    places_of,
    unit_directions,
    without_nan,
    without_timing,
    wrong_width,
)
from spindoctor_fx.physics.acquisition.schemes.waveforms import from_waveforms
from spindoctor_fx.physics.acquisition.sequences import PGSE, Sequence

_VERSION = re.compile(r"(?im)^[ \t\"]*version[ \t]*:[ \t]*(\w*).*$")
_NUMBERED = {"0": "bvector", "1": "stejskaltanner", "2": "bvector", "3": "trse"}
_GRADIENT_COLUMNS = DIRECTION_COLUMNS | {"g": "T/m"}
_ECHO = "te|echotime"
TIMED_COLUMNS = _GRADIENT_COLUMNS | dict.fromkeys(
    ("(?-i:Delta|DELTA|Δ)|bigdelta", "(?-i:delta|δ)|smalldelta", _ECHO), "s"
)
_TRSE_COLUMNS = _GRADIENT_COLUMNS | dict.fromkeys(
    ("tdel1", "del1", "tdel2", "del2", "del3", "tdel4", _ECHO), "s"
)


def is_camino(text: str) -> bool:
    """Tell whether the text has a VERSION line, or is of version 0, which has none."""
    return _VERSION.search(text) is not None or _is_one_column(text)


def read_camino(path: Path, text: str) -> Scheme:
    """Read a scheme in the format that its VERSION line names."""
    version, body = _VERSION.search(text), _VERSION.sub("", text)
    if version is None or (version[1] == "0" and _is_one_column(body)):
        return _q_vectors(path, parse_table(path, body))
    readers = {
        "bvector": _b_vectors,
        "stejskaltanner": stejskal_tanner,
        "trse": _twice_refocused,
        "gradient_waveform": _waveforms,
    }
    kind = _NUMBERED.get(version[1], version[1].lower())
    if kind not in readers:
        raise InputError(f"{path}: unknown VERSION {kind!r}; {suggest(kind, readers)}")
    table = parse_rows(path, body, allow_nan=kind != "gradient_waveform")
    return readers[kind](path, without_counters(table))


def _is_one_column(text: str) -> bool:
    """Tell whether the first two lines hold one number each. A count above a table is only one."""
    lines = filter(None, map(uncommented, text.split("\n")))
    return all(is_number(next(lines, "").strip()) for _ in range(2))


def _q_vectors(path: Path, table: Table) -> Scheme:
    """Read version 0: the diffusion time τ, a count, and the components of each q. b is τ q²."""
    values = table.values.ravel()
    if len(values) < 5 or values[1] != (len(values) - 2) / 3 or values[1] % 1 or values[0] <= 0:
        raise wrong_width(
            path,
            table,
            "x y z b on each line; or, as in Camino's version 0, the diffusion time, the count N, "
            "and 3 N components of q",
        )
    q = values[2:].reshape(-1, 3)
    b = in_s_per_mm2(path, values[0] * np.sum(q**2, axis=1))
    return without_timing(normalised(q), b, places_of(path, table)[2::3])


def _b_vectors(path: Path, table: Table) -> Scheme:
    if table.values.shape[1] != 4:
        raise wrong_width(path, table, "x y z b")
    values = in_order(path, table, DIRECTION_COLUMNS | B_COLUMN).values
    return without_timing(values[:, :3], in_s_per_mm2(path, values[:, 3]), places_of(path, table))


def _gradients_and_times(
    path: Path, table: Table, columns: dict[str, str], names: str
) -> tuple[Floats, Floats, Floats]:
    """Return each row's direction, its amplitude in T/m, and its times in µs."""
    if table.values.shape[1] != len(columns):
        raise wrong_width(path, table, f"x y z G {names}")
    values, places = in_order(path, table, columns).values, places_of(path, table)
    for index in np.flatnonzero(np.isnan(values[:, 4:]).any(axis=1))[:1]:
        raise InputError(f"{places[index]}: a time is NaN; give it in seconds")
    vectors, g = without_nan(values[:, :3], values[:, 3], places)
    return unit_directions(vectors, g, places), g, np.round(1e6 * values[:, 4:], 6)


def stejskal_tanner(path: Path, table: Table) -> Scheme:
    """Read rows of x, y, z, G, Δ, δ and TE. Each distinct timing is a sequence."""
    directions, g, times = _gradients_and_times(path, table, TIMED_COLUMNS, "Delta delta TE")
    places, timings = places_of(path, table), [tuple(row) for row in times.tolist()]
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


def _twice_refocused(path: Path, table: Table) -> Scheme:
    """Read four pulses with the effective signs + + − −.

    The third starts where the second ends, and the fourth is as long as it takes to refocus.
    """
    names = "t_del1 del1 t_del2 del2 del3 t_del4 TE"
    directions, g, times = _gradients_and_times(path, table, _TRSE_COLUMNS, names)
    signs = np.repeat([0, 1, 0, 1, -1, 0, -1, 0], 2)
    samples = []
    for (t1, d1, t2, d2, d3, t4, echo), gradient, place in zip(
        times.tolist(), g[:, None] * directions, places_of(path, table), strict=True
    ):
        edges = np.array([0, t1, t1 + d1, t2, t2 + d2, t2 + d2 + d3, t4, t4 + d1 + d2 - d3, echo])
        if not gradient.any():  # Only the echo time of an unweighted row means anything.
            edges = np.linspace(0, echo or times[:, -1].max(), len(edges))
        if (np.diff(edges) < -1e-3).any() or edges[-1] > 1e7 or (gradient.any() and d1 + d2 <= 0):
            raise InputError(
                f"{place}: the times must be {names}, in seconds, with del3 <= del1 + del2, and "
                "pulses that do not overlap and end by TE"
            )
        edges = np.maximum.accumulate(edges.round(3))
        lasting = np.repeat(np.diff(edges) > 0, 2)
        samples.append((np.repeat(edges, 2)[1:-1][lasting], np.outer(signs[lasting], gradient)))
    return from_waveforms(path, samples)


def _waveforms(path: Path, table: Table) -> Scheme:
    """Read rows of K, dt and K gradient vectors, each of which lasts dt."""
    samples = []
    for (count, step, *values), place in zip(
        table.values.tolist(), places_of(path, table), strict=True
    ):
        if len(values) != 3 * count or not 0 < step < 1:
            raise InputError(f"{place}: give K, then dt in seconds, then K times gx gy gz")
        times = np.repeat(1e6 * step * np.arange(count + 1), 2)[1:-1]
        samples.append((times, np.repeat(np.reshape(values, (-1, 3)), 2, axis=0)))
    return from_waveforms(path, samples)
