"""Read free waveforms as NOW and FWF store them: a count, then rows of gx, gy, gz within ±1."""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_text
from spindoctor_fx.core.textfile.columns import named_columns
from spindoctor_fx.core.textfile.fields import uncommented
from spindoctor_fx.core.textfile.table import parse_table
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.sampling import from_samples

_COUNT = re.compile(r'[\s"]*([0-9]{1,9})(?:\.0*)?[\s",;]*')
_TITLE = re.compile(r"[^\W\d_]{2}|^\D*$")
_NUMBER = r"(\d+(?:\.\d+)?)"
_TIMES = re.compile(rf"dur-{_NUMBER}(?:_{_NUMBER}_{_NUMBER})?(?=_[a-z]|$|[ -])", re.IGNORECASE)
_PART = re.compile(r"(?<=_)[AB]$", re.IGNORECASE)

_NAME_ROUNDING = 10.0
"""NOW rounds the times in a name to so many µs."""

_ROUNDED_AREA = 1e-3
"""So much of the greatest area may be left by rounding. Five decimals leave 2e-6, three 2e-4."""


def is_free_waveform(path: Path) -> bool:
    """Tell whether a file has three columns under a count, or under a name that NOW gives."""
    count, text = _without_count(read_text(path))
    if count is None and not _TIMES.search(path.stem):
        return False
    return parse_table(path, text).values.shape[1] == 3


def _without_count(text: str) -> tuple[int | None, str]:
    """Take out the count, which stands alone on its line, below any titles and comments."""
    lines = text.split("\n")
    for number, line in enumerate(map(uncommented, lines)):
        if count := _COUNT.fullmatch(line):
            return int(count[1]), "\n".join([*lines[:number], "", *lines[number + 1 :]])
        if not _TITLE.search(line):
            break
    return None, text


def read_free_waveform(paths: list[Path], duration: float | None, pause: float | None) -> Profile:
    """Return the effective gradient, with the greatest magnitude 1.

    Args:
        paths: The effective waveform; or one or both of the parts around a refocusing pulse.
        duration: The time from the first sample to the last, in µs; by default from the name.
        pause: The time between the two parts, in µs; by default from the name.
    """
    first = _samples(paths[0])
    paths = _with_other_part(paths[0]) if len(paths) == 1 else _in_order(*paths)
    match = _TIMES.search(paths[0].stem)
    named = [1000 * float(time) for time in match.groups() if time] if match else []
    if len(paths) == 1:
        if pause is not None:
            raise InputError(f"applies to two parts, but {paths[0]} is whole; remove it", "pause")
        if not (total := duration or sum(named)):
            raise _no_time(paths[0], "duration", 'duration = "76 ms"')
        times, values = np.linspace(0, total, len(first)), first
    else:
        before, after = map(_samples, paths)
        steps = np.array([len(before), len(after)]) - 1
        end, start, total = _timing(paths[0], steps, named, duration, pause)
        spans = np.linspace(0, end, len(before)), np.linspace(start, total, len(after))
        times = np.concatenate([spans[0], [end, start], spans[1]])
        values = np.vstack([before, np.zeros((2, 3)), -after])
    values = _refocused(times, values)
    return from_samples(times, values / (np.linalg.norm(values, axis=1).max() or 1), hold=False)


def _samples(path: Path) -> Floats:
    try:
        count, text = _without_count(read_text(path))
        table = parse_table(path, text)
        names, rows = named_columns(path, table, lambda names: [""] * len(names))
    except InputError as error:
        raise InputError(error.problem, "file") from None
    if rows.shape[1] != 3 or len(rows) < 2:
        raise InputError(f"{path} needs a count, and then two or more rows of gx gy gz", "file")
    if count not in (None, len(rows)):
        raise InputError(
            f"{path} announces {count} samples but has {len(rows)}; complete the file, or "
            "correct the count",
            "file",
        )
    for row in np.flatnonzero(np.abs(rows).max(axis=1) > 1.001):
        raise InputError(
            f"{path}, line {table.lines[row]}: a sample is beyond ±1; divide all by the greatest, "
            "or give the columns t, gx, gy, gz",
            "file",
        )
    by_name = sorted(names) in (["gx", "gy", "gz"], ["x", "y", "z"])
    return rows[:, np.argsort(names)] if by_name else rows


def _with_other_part(path: Path) -> list[Path]:
    """Return both parts if the name ends in _A or _B, or else the one file."""
    if not (part := _PART.search(path.stem)):
        return [path]
    paths = [path.with_stem(path.stem[:-1] + end) for end in ("AB" if part[0].isupper() else "ab")]
    for missing in (other for other in paths if not other.is_file()):
        raise InputError(
            f"{path} is one part of a waveform, but {missing.name} is not beside it; put it "
            "there, or give both files in a list",
            "file",
        )
    return paths


def _in_order(first: Path, second: Path) -> list[Path]:
    ends = [path.stem.upper()[-2:] for path in (first, second)]
    return [second, first] if ends == ["_B", "_A"] else [first, second]


def _no_time(path: Path, key: str, example: str) -> InputError:
    return InputError(
        f"is required, since {path} has no times, and its name none like dur-36.48_8.36_31.16; "
        f"give {example}",
        key,
    )


def _timing(
    path: Path, steps: Floats, named: list[float], duration: float | None, pause: float | None
) -> tuple[float, float, float]:
    """Return the end of the first part, and the start and the end of the second, in µs."""
    shares = steps / steps.sum()
    if len(named) == 3 and named[0] and named[2]:
        played, pause = named[0] + named[2], named[1] if pause is None else pause
        # The parts of one waveform have the same time step, which the name's rounding would spoil.
        if abs(played * shares[0] - named[0]) > _NAME_ROUNDING:
            shares = np.divide(named[::2], played)
        duration = duration or played + pause
    if duration is None or pause is None:
        example = 'duration = "76 ms", from the first sample to the last, and pause = "8 ms"'
        raise _no_time(path, "pause" if duration else "duration", example)
    if duration <= pause:
        raise InputError(f"includes the pause, so give more than {pause:g} µs", "duration")
    end = float(shares[0]) * (duration - pause)
    return end, end + pause, duration


def _refocused(times: Floats, values: Floats) -> Floats:
    """Remove the area that rounding leaves, in proportion to the gradient: pauses stay silent."""
    steps, sizes = np.diff(times)[:, None], np.linalg.norm(values, axis=1, keepdims=True)
    areas = np.cumsum(steps * (values[1:] + values[:-1]) / 2, axis=0)
    if np.linalg.norm(areas[-1]) >= _ROUNDED_AREA * np.linalg.norm(areas, axis=1).max():
        return values
    return np.asarray(values - areas[-1] * sizes / np.sum(steps * (sizes[1:] + sizes[:-1]) / 2))
