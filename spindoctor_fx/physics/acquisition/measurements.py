"""Compile the rows of a protocol to the measurements that the rest of the package sees."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.units import GAMMA
from spindoctor_fx.physics.acquisition.encoding import Encoding, distinct
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.schemes import Row
from spindoctor_fx.physics.acquisition.sequences import Sequence, TimeCourse, time_course


@dataclass(frozen=True, eq=False)
class Measurement:
    """A measurement is one row of a protocol.

    Attributes:
        sequence: The number of its sequence, from 1.
        direction: The unit gradient direction; or zero, if a file gave none for b = 0.
        b: The b-value, in s/mm².
        g: The gradient amplitude, in T/m.
        unit: The encoding at b = 1, which the measurements along one direction share.
        filter: The axes of a filter, which add to those of the b-value; if there is one.
    """

    sequence: int
    direction: Floats
    b: float
    g: float
    unit: Encoding
    filter: Floats | None = None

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


def tasks_of(rows: list[Measurement]) -> tuple[list[Encoding], list[tuple[int, bool]]]:
    """Return what `distinct` does, for the measurements and then for their references."""
    return distinct([row.encoding for row in rows] + [row.reference for row in rows])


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
