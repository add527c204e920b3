"""The attenuations of one protocol and their derivatives, as polynomials of the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.core.storage import digest
from spindoctor_fx.fitting.interpolation import Interpolant, interpolate
from spindoctor_fx.models.response import attenuations_and_slopes
from spindoctor_fx.physics.acquisition.encoding import Encoding, distinct
from spindoctor_fx.physics.acquisition.measurements import Measurement, tasks_of
from spindoctor_fx.physics.acquisition.powder import Powder
from spindoctor_fx.physics.ranges import Ranges, corners
from spindoctor_fx.solvers.parametric.reduced import SLOPE_TOLERANCE

type Solve = Callable[[Sequence[Encoding], Floats], Floats]
"""Takes encodings and values by (point, parameter), and returns the whole signal and then its
derivatives, by (point, encoding, 1 + parameter)."""

SURFACE_SHARE = 0.3
"""The part of the accuracy that interpolation may use."""

_MOST_TERMS = 4000


def check_points(dimension: int) -> Floats:
    """Return the coordinates at which a polynomial is checked: corners, faces and inner points."""
    inner = np.random.default_rng(0).uniform(-1.2, 1.2, (4 + 4 * dimension, dimension))
    return np.vstack([corners(dimension), inner.clip(-1, 1)])


@dataclass(frozen=True, eq=False)
class Table:
    """What a protocol measures, by measurement.

    Attributes:
        sequence: The number of the sequence, from 1.
        b: The b-value, in s/mm².
        direction: The direction of the gradient.
        echo_time: The echo time, in µs.
        reference: Numbers from 0, which measurements share if they have one signal at b = 0.
        fingerprint: A name for the whole protocol.
    """

    sequence: Ints
    b: Floats
    direction: Floats
    echo_time: Floats
    reference: Ints
    fingerprint: str

    @classmethod
    def of(cls, rows: Sequence[Measurement]) -> Self:
        """Return the table of some measurements."""
        references = distinct([row.reference for row in rows])[1]
        return cls(
            np.array([row.sequence for row in rows]),
            np.array([row.b for row in rows]),
            np.array([row.direction for row in rows]),
            np.array([row.unit.profile.duration for row in rows]),
            np.array([index for index, _ in references]),
            digest(*(row.fingerprint for row in rows)),
        )


def sampler(
    rows: Sequence[Measurement], solve: Solve, ranges: Ranges, powder: Powder | None
) -> Callable[[Floats], Floats]:
    """Return the function from coordinates to what a `Surface` holds, by (point, output)."""
    tasks, answers = tasks_of(rows, powder)
    firsts = np.unique(Table.of(rows).reference, return_index=True)[1]

    def sample(points: Floats) -> Floats:
        values, outputs = ranges.values(points), []
        for point, found in zip(values, solve(tasks, values), strict=True):
            found = answers(found) * np.append(1, ranges.stretch(point))
            ratios, logarithms = attenuations_and_slopes(found)
            outputs.append(np.vstack([ratios, logarithms[firsts]]).T.ravel())
        if not np.isfinite(outputs).all():
            raise SimulationError("no signal is left at some points of the ranges; narrow them")
        return np.array(outputs)

    return sample


@dataclass(frozen=True, eq=False)
class Surface:
    """Gives the signals of a protocol at any coordinates of the ranges.

    Attributes:
        outputs: The function from (point, coordinate) to (point, output). The outputs are the
            attenuations and the logarithm of each reference signal; and then the derivatives of
            all those by each coordinate, which come from the adjoint and not from the polynomial.
    """

    table: Table
    outputs: Interpolant | Callable[[Floats], Floats]

    @classmethod
    def of(
        cls,
        rows: Sequence[Measurement],
        solve: Solve,
        ranges: Ranges,
        accuracy: float,
        powder: Powder | None,
    ) -> Self:
        """Interpolate the solutions, to a part of the accuracy."""
        allowed = SURFACE_SHARE * accuracy * np.append(1, SLOPE_TOLERANCE * ranges.half_width)

        def errors(changes: Floats) -> Floats:
            largest = np.abs(changes).reshape(len(changes), len(allowed), -1).max(axis=2)
            return np.asarray(np.max(largest / allowed, axis=1))

        tests = check_points(len(ranges))
        sample = sampler(rows, solve, ranges, powder)
        if not (found := interpolate(sample, errors, tests, _MOST_TERMS)):
            raise SimulationError(
                f"{_MOST_TERMS:,} solves do not give a model to this accuracy; use fewer "
                "parameters, narrower ranges or a larger solver.accuracy"
            )
        return cls(Table.of(rows), found[0])

    def attenuation(self, points: Floats) -> Floats:
        """Return the attenuations by (point, measurement)."""
        if isinstance(self.outputs, Interpolant):
            return self.outputs(points, slice(len(self.table.b)))
        return self.outputs(points)[:, : len(self.table.b)]

    def __call__(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the attenuations, and the logarithms of the reference signals up to a constant.

        They are by (point, 1 + coordinate, measurement) and (point, 1 + coordinate, reference).
        Each value is followed by its derivatives.
        """
        found = self.outputs(points).reshape(len(points), 1 + points.shape[1], -1)
        return found[..., : len(self.table.b)], found[..., len(self.table.b) :]
