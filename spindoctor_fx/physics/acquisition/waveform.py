"""A waveform is any gradient: from a file, from samples or from a Python function."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    SerializerFunctionWrapHandler,
    model_serializer,
    model_validator,
)

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import WORD, within
from spindoctor_fx.core.textfile import read_table
from spindoctor_fx.core.textfile.columns import named_columns
from spindoctor_fx.core.units import Duration, Time
from spindoctor_fx.physics.acquisition.free_waveforms import is_free_waveform, read_free_waveform
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.sampling import from_function, from_samples
from spindoctor_fx.physics.acquisition.sequences import Sequence, TimeCourse, time_course

_TIME_NAMES = ("t", "time", "times")


def _pairs(value: Any) -> Any:
    """Let a single interval be written without a list around it."""
    single = isinstance(value, list | tuple) and value and not isinstance(value[0], list | tuple)
    return [value] if single else value


def _files(value: Any) -> Any:
    """Let a list of one file stand for that file, and explain any other mistake."""
    names = value if isinstance(value, list | tuple) else [value]
    if value is not None and (
        len(names) not in (1, 2) or not all(isinstance(name, str | Path) for name in names)
    ):
        raise InputError("give one file, or a list of the two parts around the refocusing pulse")
    return names[0] if len(names) == 1 else value


class Waveform(Sequence):
    """A waveform is an effective gradient of any shape, with one component or three, in T/m.

    The protocol's `b` or `g` scale it; without them it is used as it is. Its `directions` turn
    the waveform's main axis onto each; without them a vector waveform is not turned.

    Attributes:
        file: A table with the columns t, g or t, gx, gy, gz. A heading may carry a unit, as in
            "t [ms]". Or a file of NOW or FWF, or a list of its two parts; these need `b` or `g`.
        times: The times of the samples, in µs, in order. Repeat a time to make a jump.
        values: The gradient at each time, in T/m: one number or three.
        interpolation: "linear" joins the samples. "hold" keeps each until the next time, and
            the last for one more step.
        function: The gradient as a function of the time in µs. Its jumps are found for you.
        duration: The duration of `function`, or of a file of NOW or FWF with its pause, in µs.
        pause: The time between the two parts of such a file, in µs. Its name may give both times.
        breakpoints: The ends of any pulse of `function` shorter than 1/8000 of the duration,
            which the search could miss, in µs.
        storage: The start and the end of each interval in which the magnetization is stored along
            the field, in the waveform's own time. A gradient has no effect in them.
        echo_time: The echo time, in µs. The gradient is centred in it; by default it fills it.

    Examples:
        >>> bipolar = sd.Waveform(times=[0, "10 ms"], values=[0.1, -0.1], interpolation="hold")
        >>> protocol = sd.Protocol(sequences=bipolar, directions=[1, 0, 0])
        >>> round(sd.simulate(case, protocol=protocol).dataset.b.item())  # (γ g)² 2δ³/3
        477
    """

    kind: Literal["waveform"] = "waveform"
    file: Annotated[Path | tuple[Path, Path] | None, BeforeValidator(_files)] = None
    times: tuple[Time, ...] | None = None
    values: Any = None
    interpolation: Annotated[Literal["linear", "hold"], WORD] = "linear"
    function: Callable[[float], Any] | None = None
    duration: Duration | None = None
    pause: Time | None = None
    breakpoints: tuple[Time, ...] = ()
    storage: Annotated[tuple[tuple[Time, Time], ...], BeforeValidator(_pairs)] = ()

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if sum(source is not None for source in (self.file, self.times, self.function)) != 1:
            raise InputError("give one of: file; times and values; function and duration", "file")
        pairs = [("times", "values")] + [("function", "duration")] * (self.file is None)
        for first, second in pairs:
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise InputError(f"give {first} and {second} together", second)
        for key in ("pause", "duration") if self.file else ("pause",):
            if getattr(self, key) is not None and not self._is_free:
                raise InputError(
                    "does not apply; of files, only those of NOW and FWF take it, which have a "
                    "count and then rows of gx gy gz",
                    key,
                )
        if self._is_free and self.interpolation == "hold":
            raise InputError("NOW and FWF join samples by lines; remove it", "interpolation")
        if self.breakpoints and (self.file or max(self.breakpoints) > (self.duration or 0)):
            raise InputError("must lie within the duration of a function", "breakpoints")
        if time_course(self).given.peak == 0:
            raise InputError("the gradient is zero at all times; for no gradient, ask for b = 0")
        return self

    @cached_property
    def _is_free(self) -> bool:
        """Whether the file is one of NOW or FWF, with neither times nor an amplitude."""
        try:
            return isinstance(self.file, tuple) or bool(self.file and is_free_waveform(self.file))
        except InputError as error:
            raise within("file", error) from None

    def _compile(self) -> TimeCourse:
        gradient, ends = self._gradient(), np.ravel(self.storage)
        if (np.diff(ends) <= 0).any() or ends.max(initial=0) > gradient.duration * (1 + 1e-10):
            raise InputError(
                f"give intervals in order, apart, and ending by {gradient.duration:g} µs",
                "storage",
            )
        course = TimeCourse.of(gradient.storing(self.storage), self.echo_time)
        return replace(course, absolute=not self._is_free)

    def _gradient(self) -> Profile:
        if self.function is not None and self.duration is not None:
            return from_function(self.function, np.unique([0, *self.breakpoints, self.duration]))
        if self.file is not None and self._is_free:
            paths = list(self.file) if isinstance(self.file, tuple) else [self.file]
            return read_free_waveform(paths, self.duration, self.pause)
        if isinstance(self.file, Path):
            try:
                times, values = _read(self.file)
            except InputError as error:
                raise within("file", error) from None
        else:
            times, values = np.array(self.times), _as_rows(self.values, len(self.times or ()))
            _check_times(times, lambda row: f"item {row + 1}", "times")
        return from_samples(times, values, self.interpolation == "hold")

    @model_serializer(mode="wrap")
    def _written_down(self, plain: SerializerFunctionWrapHandler) -> dict[str, Any]:
        """Serialize the waveform. A function cannot be stored, so fine samples stand for it."""
        table = plain(self)
        if self.function is None:
            return dict(table)
        profile, times, values = self._gradient(), [], []
        for piece, start, end in profile.spans(0, profile.duration):
            instants = np.linspace(start, end, 2 if profile.constant[piece] else 200)
            times += instants.tolist()
            values += profile(instants, piece).tolist()
        own = {key: table[key] for key in ("storage",) if table.get(key)}
        return {
            "kind": self.kind,
            "echo_time": self.echo_time,
            "times": times,
            "values": values,
        } | own


def _as_rows(values: Any, count: int) -> Floats:
    problem = f"give one finite number, or three, for each of the {count} times"
    try:
        rows = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(problem, "values") from None
    if rows.shape not in ((count,), (count, 1), (count, 3)) or not np.isfinite(rows).all():
        raise InputError(problem, "values")
    return rows[:, None] if rows.ndim == 1 else rows


def _check_times(times: Floats, place: Callable[[int], str], key: str = "") -> None:
    backwards = np.flatnonzero(np.diff(times, prepend=0) < 0)
    if backwards.size:
        raise InputError(
            f"{place(int(backwards[0]))}: the time goes back; start at 0 or later, in order", key
        )
    if len(times) < 2 or times[-1] == times[0]:
        raise InputError(f"{place(0)}: give at least two different times", key)


def _units(names: list[str]) -> list[str]:
    """Return the unit of each column. The time is the column so named, or else the first."""
    time = next((column for column, name in enumerate(names) if name in _TIME_NAMES), 0)
    return ["µs" if column == time else "T/m" for column in range(len(names))]


def _read(path: Path) -> tuple[Floats, Floats]:
    table = read_table(path)
    columns = table.values.shape[1]
    if columns not in (2, 4):
        raise InputError(
            f"{path} has {columns} columns; give t, g or t, gx, gy, gz; or, as NOW and FWF do, "
            "the number of samples on the first line and then gx, gy, gz"
        )
    names, rows = named_columns(path, table, _units)
    order = sorted(range(len(names)), key=lambda column: names[column] not in _TIME_NAMES)
    if names:
        names, rows = [names[column] for column in order], rows[:, order]
    if sorted(names[1:]) in (["gx", "gy", "gz"], ["x", "y", "z"]):
        rows[:, 1:] = rows[:, 1 + np.argsort(names[1:])]
    _check_times(rows[:, 0], lambda row: f"{path}, line {table.lines[row]}")
    return rows[:, 0], rows[:, 1:]
