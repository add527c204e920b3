"""The signals that a fit compares with data: attenuations times amplitudes, over a noise floor.

The amplitudes are eliminated by variable projection, with the Jacobian of Kaufman (1975).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.fitting.surface import Surface, Table
from spindoctor_fx.physics.ranges import Ranges

_RELAXATION = ("t1", "t2", "relaxivity")

_SHELL = 1.05
"""b-values within this factor are one shell, as scanners' tables have them."""

_TINY = 1e-100


def rician_mean(signal: Floats, sigma: Floats) -> tuple[Floats, Floats]:
    """Return the mean magnitude of a noisy signal, and its derivative by the signal's square."""
    z = (signal / (2 * sigma)) ** 2
    first, second = np.sqrt(np.pi / 2) * special.i0e(z), np.sqrt(np.pi / 2) * special.i1e(z)
    return sigma * (first + 2 * z * (first + second)), (first + second) / (4 * sigma)


def rician_variance(signal: Floats, sigma: Floats) -> Floats:
    """Return the variance of that magnitude."""
    ratio = np.minimum(np.abs(signal) / sigma, 1e3)  # Beyond, the difference loses its digits.
    return np.asarray(sigma**2 * (2 + ratio**2 - rician_mean(ratio, np.ones(1))[0] ** 2))


def _can_part(table: Table, parameters: int) -> bool:
    """Tell whether enough distinct measurements are left if each reference has an amplitude."""
    weighted = table.b > 0
    rows = np.column_stack([table.sequence, table.b, table.direction]) * weighted[:, None]
    distinct = len(np.unique(np.column_stack([table.reference, rows]), axis=0))
    for reference in range(count := table.reference.max() + 1):
        own = rows[table.reference == reference]
        if np.ptp(own[:, 0]) == 0 and own[:, 1].max() <= _SHELL * own[:, 1].min():
            return False
    return bool(distinct - count >= parameters)


@dataclass(frozen=True, eq=False)
class Measured:
    """Some voxels' data by (voxel, measurement).

    Attributes:
        values: The signals, with 0 for those that are missing.
        known: 1 for a signal that is there, and otherwise 0.
        sigma: The σ of Rician noise by (voxel, 1), if there is a noise floor.
    """

    values: Floats
    known: Floats
    sigma: Floats | None

    def __getitem__(self, voxels: Ints) -> "Measured":
        sigma = None if self.sigma is None else self.sigma[voxels]
        return Measured(self.values[voxels], self.known[voxels], sigma)

    def without_floor(self) -> Floats:
        """Return a rough estimate of the signals without noise."""
        if self.sigma is None:
            return self.values
        return np.sqrt(np.maximum(self.values**2 - self.sigma**2, 0))


@dataclass(frozen=True, eq=False)
class Signals:
    """A surface, with the amplitudes that are fitted beside its parameters.

    Attributes:
        shared: Whether one amplitude serves all references, whose ratios are then the model's.
        counts: If the data are means of shells, the number of measurements behind each. The
            signals are then times its root, so that all have the same noise.
    """

    surface: Surface
    shared: bool
    counts: Floats | None = None

    @classmethod
    def of(cls, surface: Surface, ranges: Ranges, counts: Floats | None = None) -> Self:
        """Give each reference its own amplitude, unless that loses what is to be fitted."""
        relaxing = any(parameter.quantity in _RELAXATION for parameter in ranges.parameters)
        several = bool(surface.table.reference.any())
        shared = several and (relaxing or not _can_part(surface.table, len(ranges)))
        return cls(surface, shared, counts)

    @property
    def weights(self) -> Floats | float:
        """The factor on each measurement's signal."""
        return 1.0 if self.counts is None else np.sqrt(self.counts)

    @cached_property
    def group(self) -> Ints:
        """The amplitude of each measurement."""
        return self.surface.table.reference * (not self.shared)

    @cached_property
    def members(self) -> Floats:
        """The matrix that sums measurements by amplitude."""
        return np.eye(self.group.max() + 1)[self.group]

    def shapes(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the signals for amplitudes of 1, and the reference signals for them.

        They are by (point, 1 + coordinate, measurement), with derivatives; and (point, reference).
        """
        found, logarithms = self.surface(points)
        found = found * self.weights
        if not self.shared:
            return found, np.ones_like(logarithms[:, 0])
        reference = self.surface.table.reference
        rests = np.exp(logarithms[:, 0] - logarithms[:, 0].max(axis=1, keepdims=True))
        found[:, 1:] += found[:, :1] * logarithms[:, 1:, reference]
        return found * rests[:, None, reference], rests

    def _regress(self, values: Floats, on: Floats) -> Floats:
        """Return the multiple of `on` that is nearest to the values, for each amplitude."""
        return np.asarray((values * on) @ self.members / ((on * on) @ self.members + _TINY))

    def amplitudes(self, shape: Floats, data: Measured) -> Floats:
        """Return the best amplitudes by (voxel, amplitude). None is negative."""
        shape = shape * data.known
        found = np.maximum(self._regress(data.without_floor(), shape), 0)
        if data.sigma is None:
            return found
        # Gauss-Newton steps in the amplitude's square, by which the slope does not vanish at 0.
        squares, active = found**2, np.arange(len(found))
        for _ in range(30):
            own, old = shape[active], squares[active]
            mean, slope = rician_mean(np.sqrt(old)[:, self.group] * own, data.sigma[active])
            change = self._regress(data.values[active] - mean, slope * own**2)
            squares[active] = new = np.maximum(old + change, old / 10)
            if not len(active := active[(np.abs(new - old) > 1e-6 * new + 1e-14).any(axis=1)]):
                break
        return np.sqrt(squares)

    def residuals(self, points: Floats, data: Measured) -> tuple[Floats, Floats]:
        """Return fit minus data at the best amplitudes, and the derivatives that those leave."""
        shapes = self.shapes(points)[0]
        amplitude = self.amplitudes(shapes[:, 0], data)[:, self.group]
        clean: Floats = amplitude * shapes[:, 0]
        if data.sigma is None:
            mean, gain = clean, data.known
        else:
            mean, slope = rician_mean(clean, data.sigma)
            gain = 2 * clean * slope * data.known
        slopes, along = shapes[:, 1:] * (amplitude * gain)[:, None], (shapes[:, 0] * gain)[:, None]
        slopes -= self._regress(slopes, along)[..., self.group] * along
        return (mean - data.values) * data.known, slopes
