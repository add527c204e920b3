"""Compile the rows of a protocol to the measurements that the rest of the package sees."""

from collections.abc import Sequence as Items
from dataclasses import dataclass, replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.storage import digest, rounded
from spindoctor_fx.core.units import GAMMA
from spindoctor_fx.physics.acquisition.encoding import Encoding, distinct
from spindoctor_fx.physics.acquisition.powder import Powder, orientations, turned
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.schemes import Row
from spindoctor_fx.physics.acquisition.sequences import Sequence, TimeCourse, time_course
from spindoctor_fx.physics.acquisition.shells import find_shells


@dataclass(frozen=True, eq=False)
class Measurement:
    """A measurement is one row of a protocol.

    Attributes:
        sequence: The number of its sequence, from 1.
        direction: The unit gradient direction; or zero for a powder, or if a file gave none.
        b: The b-value, in s/mm².
        g: The gradient amplitude, in T/m.
        unit: The encoding at b = 1, which the measurements along one direction share.
        filter: The axes of a filter, which add to those of the b-value; if there is one.
        powder: Whether it is the mean over all orientations of its encoding, filter and all.
    """

    sequence: int
    direction: Floats
    b: float
    g: float
    unit: Encoding
    filter: Floats | None = None
    powder: bool = False

    @property
    def encoding(self) -> Encoding:
        """The encoding at this measurement's b-value."""
        axes = np.sqrt(self.b) * self.unit.axes
        return Encoding(
            self.unit.profile, axes if self.filter is None else axes + self.filter
        ).simplified()

    @property
    def reference(self) -> Encoding:
        """The encoding that the attenuation is relative to: b = 0, with any filter on."""
        if self.filter is None:
            return self.unit.without_gradient()
        return Encoding(self.unit.profile, self.filter)

    @property
    def mean_shape(self) -> Floats:
        """The b-tensor at b = 1; of a powder, its mean over the orientations."""
        return self.unit.b * np.eye(3) / 3 if self.powder else self.unit.b_tensor

    @property
    def fingerprint(self) -> str:
        """The name of its encoding; of a powder, one that is the same in every orientation."""
        if not self.powder:
            return self.encoding.fingerprint
        axes = (encoding := self.encoding).axes
        return digest("powder", encoding.profile.fingerprint, *rounded(axes.T @ axes))

    def oriented(self, encoding: Encoding) -> list[Encoding]:
        """Return one of its encodings; for a powder, in orientations that stand for all."""
        return orientations(encoding) if self.powder else [encoding]


@dataclass(frozen=True, eq=False)
class Answers:
    """Says how the values of tasks make those of measurements, and then of their references.

    Each of those is a run of terms, which has only one unless it is a powder's.

    Attributes:
        tasks: The task of each term.
        conjugated: Whether each term is the conjugate of its task.
        starts: The first term of each run.
        weights: The weight of each term, if the measurements are powders.
    """

    tasks: Ints
    conjugated: Array
    starts: Ints
    weights: Floats | None

    @property
    def runs(self) -> list[Ints]:
        """The tasks of each measurement, and then of each reference."""
        return np.split(self.tasks, self.starts[1:])

    def __call__(self, values: Array) -> Array:
        """Take values by (task, column) to values by (measurement and then reference, column)."""
        terms = values[self.tasks]
        if self.weights is None:
            return np.where(self.conjugated[:, None], terms.conj(), terms)
        return np.add.reduceat(self.weights[:, None] * terms.real, self.starts).astype(values.dtype)


def tasks_of(
    rows: Items[Measurement], powder: Powder | None = None, low_b: bool = False
) -> tuple[list[Encoding], Answers]:
    """Return the distinct encodings to solve for some measurements, and how they answer those.

    Args:
        rows: The measurements.
        powder: The tissue, which the means of powders need.
        low_b: Whether the signals serve only for the ADC and the kurtosis at b = 0.
    """
    runs, weights = list[list[Encoding]](), list[Floats]()
    for row, encoding in [(r, r.encoding) for r in rows] + [(r, r.reference) for r in rows]:
        run = [encoding]
        shares: Floats = np.ones(1)
        if row.powder and encoding.b:
            assert powder is not None
            if low_b:
                rotations, shares = powder.low_b_rule(row.unit, row.reference)
            else:
                rotations, shares = powder.rule(encoding, row.reference)
            run = turned(encoding, rotations)
        runs.append(run)
        weights.append(shares)
    tasks, sources = distinct([encoding for run in runs for encoding in run])
    indices, flags = map(np.array, zip(*sources, strict=True))
    starts, averaged = np.cumsum([0, *map(len, runs[:-1])]), any(row.powder for row in rows)
    return tasks, Answers(indices, flags, starts, np.concatenate(weights) if averaged else None)


def shell_members(rows: Items[Measurement]) -> list[Ints]:
    """Return the indices of the measurements in each shell."""
    columns = [(row.sequence, row.b, row.direction, row.unit.b_tensor) for row in rows]
    return find_shells(*map(np.array, zip(*columns, strict=True)))


def as_powders(rows: Items[Measurement]) -> list[Measurement]:
    """Return the means of these measurements over all orientations."""
    return [replace(row, direction=np.zeros(3), powder=True) for row in rows]


def shell_powders(rows: Items[Measurement]) -> list[Measurement]:
    """Return a powder for each shell, at its mean b-value, from the measurement nearest to that."""
    b, found = np.array([row.b for row in rows]), list[Measurement]()
    for own in shell_members(rows):
        mean = float(b[own].mean() if np.ptp(b[own]) else b[own[0]])
        row = rows[own[np.where(b[own] > 0, np.abs(b[own] - mean), np.inf).argmin()]]
        found.append(replace(row, b=mean, g=row.g * (mean / (row.b or 1)) ** 0.5))
    # The shells of a sequence share one encoding, and so one ADC, where they differ only in b.
    heads: dict[tuple[int, bytes], Measurement] = {}
    for index, row in reversed(list(enumerate(found))):
        inner = row.unit.axes.T @ row.unit.axes
        head = heads.setdefault(
            (row.sequence, ((inner / np.trace(inner)).round(9) + 0).tobytes()), row
        )
        found[index] = replace(head, b=row.b, g=row.g)
    return as_powders(found)


@dataclass(frozen=True, eq=False)
class Acquisition:
    """An acquisition is a compiled protocol.

    Attributes:
        sequences: The sequences that were given, or those of a file.
        measurements: The measurements, in the order of the results.
        pulseq: Whether they come from a Pulseq file.
    """

    sequences: tuple[Sequence, ...]
    measurements: list[Measurement]
    pulseq: bool = False

    @property
    def profiles(self) -> list[Profile]:
        """The time profile that the measurements of each sequence share."""
        return [time_course(sequence).profile for sequence in self.sequences]


def measurements_of(courses: list[TimeCourse], rows: list[Row]) -> list[Measurement]:
    """Give each row its b-value, its gradient amplitude and its encoding."""
    measurements, units = [], dict[tuple[int, bytes], Encoding]()
    # A row without a gradient has no direction, and joins the first that has.
    stand_ins = {
        r.sequence: r.direction for r in rows[::-1] if r.direction is None or r.direction.any()
    }
    for row in rows:
        course = courses[row.sequence]
        peak = course.given.peak if course.absolute else 1.0
        squares = np.diagonal(course.given.integral.gram)
        b_of_unit_g = float(squares[course.filter_b is not None :].sum()) * (GAMMA / peak) ** 2
        shown = course.axis if row.direction is None else row.direction
        direction = shown if shown.any() else stand_ins.get(row.sequence)
        direction = course.axis if direction is None else direction
        if (key := (row.sequence, (direction.round(12) + 0).tobytes())) not in units:
            axes = course.axes(direction) * GAMMA / peak / np.sqrt(b_of_unit_g)
            units[key] = Encoding(course.profile, axes * (abs(axes) > 1e-14 * abs(axes).max()))
        if row.b is None:
            g = peak if row.g is None else row.g
            amplitude = (b_of_unit_g * g**2, g)
        else:
            amplitude = (row.b, float(np.sqrt(row.b / b_of_unit_g)))
        first = (
            np.outer(direction, [np.sqrt(course.filter_b / squares[0]), 0])
            if course.filter_b
            else None
        )
        measurements.append(Measurement(row.sequence + 1, shown, *amplitude, units[key], first))
    return measurements
