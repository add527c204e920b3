"""Estimate the parameters of voxels: starts, searches, standard errors and flags."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.fitting.least_squares import minimize
from spindoctor_fx.fitting.signals import Measured, Signals, rician_variance
from spindoctor_fx.physics.ranges import Ranges

type Estimates = dict[str, Array]
"""Arrays whose first axis is the voxel."""

_APART = 0.6
"""The distance in some coordinate from which starts are apart; four then fit along a range."""

_BASINS = 3
"""So many local minima of the dictionary are starts, beside one far entry for each parameter."""

_UNSEEN = 0.01
"""The part of the accuracy below which a change of the signals counts as none."""


@dataclass(frozen=True, eq=False)
class Estimator:
    """Fits a model, whose attenuations are good to `accuracy`, to some voxels at a time."""

    signals: Signals
    ranges: Ranges
    accuracy: float

    @cached_property
    def _dictionary(self) -> tuple[Floats, Floats, Array, Ints]:
        """Sobol points, their signals, which pairs are near, and the neighbours of each point."""
        from scipy.spatial import KDTree
        from scipy.stats import qmc

        power = min(5 + 2 * len(self.ranges), 11)
        points = 2 * qmc.Sobol(len(self.ranges), scramble=False).random_base2(power) - 1
        points += 0.5**power
        near = np.all([np.abs(x - x[:, None]) < _APART for x in points.T], axis=0)
        parts = [self.signals.shapes(part)[0][:, 0].copy() for part in np.split(points, 16)]
        neighbours = KDTree(points).query(points, 1 + 2 * len(self.ranges))[1][:, 1:]
        return points, np.vstack(parts), near, neighbours

    def _starts(self, data: Measured) -> Floats:
        """Return the best local minima, then far entries, by (voxel, start, coordinate)."""
        points, shapes, near, neighbours = self._dictionary
        values, explained = data.without_floor(), np.zeros((len(data.values), len(points)))
        for own in self.signals.members.T > 0:
            overlap = np.maximum(values[:, own] @ shapes[:, own].T, 0)
            explained += overlap**2 / (data.known[:, own] @ shapes[:, own].T ** 2 + 1e-100)
        chosen, voxels, minima = [], np.arange(len(values)), explained.copy()
        for neighbour in neighbours.T:
            minima[explained[:, neighbour] > explained] = -1
        for start in range(_BASINS + len(self.ranges)):
            left = (minima.max(axis=1) >= 0) & (start < _BASINS)
            chosen.append(best := np.where(left, minima.argmax(axis=1), explained.argmax(axis=1)))
            minima[voxels, best] = -1
            explained[near[best]] = -1
        return points[np.transpose(chosen)]

    def __call__(self, values: Floats, sigma: Floats | None) -> Estimates:
        """Fit signals by (voxel, measurement), of which each voxel has a positive one."""
        known = np.isfinite(values)
        values = np.where(known, values, 0) * self.signals.weights
        unit = np.abs(values).max(axis=1, keepdims=True)
        noise = None if sigma is None else sigma[:, None] / unit
        # The means of shells have lost their floor before.
        data = Measured(values / unit, 1.0 * known, noise if self.signals.counts is None else None)
        starts = self._starts(data)
        count = starts.shape[1]
        ends, costs, converged = minimize(
            lambda points, problems: self.signals.residuals(points, data[problems // count]),
            starts.reshape(-1, len(self.ranges)),
        )
        ends, costs = ends.reshape(starts.shape), costs.reshape(-1, count)
        best = np.arange(len(values)), costs.argmin(axis=1)
        found = self._judged(data, noise, ends[best], ends, costs)
        found["signal_b0"] *= unit
        return found | {"converged": converged.reshape(-1, count)[best]}

    def _judged(
        self, data: Measured, sigma: Floats | None, points: Floats, ends: Floats, costs: Floats
    ) -> Estimates:
        """Return the estimates at the best points. `ends` and `costs` are of all searches."""
        signals, identity = self.signals, np.eye(len(self.ranges))
        (shapes, rests), slopes = signals.shapes(points), signals.residuals(points, data)[1]
        amplitudes, cost = signals.amplitudes(shapes[:, 0], data), costs.min(axis=1)
        present, counts = data.known @ signals.members > 0, data.known.sum(axis=1)
        freedom = counts - present.sum(axis=1) - len(identity)
        variance = (np.where(freedom > 0, cost, np.nan) / np.maximum(freedom, 1))[:, None]
        if data.sigma is not None:
            expected = rician_variance(amplitudes[:, signals.group] * shapes[:, 0], data.sigma)
            excess = variance / (np.vecdot(expected, data.known) / counts)[:, None]
            variance = expected * np.fmax(excess, 1)
        elif sigma is not None:
            variance = np.fmax(variance, sigma**2)
        noise = variance.mean(axis=1, keepdims=True)

        # The covariance is a sandwich, since Rician variances differ. The ridge gives a parameter
        # without any effect a huge error, and keeps it from spoiling those of the others.
        hessian = slopes @ slopes.mT
        ridge = (_UNSEEN * self.accuracy) ** 2 + 1e-14 * np.trace(hessian, axis1=1, axis2=2)
        inverse = np.linalg.inv(hessian + ridge[:, None, None] * identity)
        response, unseen = inverse @ slopes, ridge[:, None] * np.vecdot(inverse, inverse)
        errors = np.sqrt(np.sum(response**2 * variance[:, None], axis=2) + noise * unseen)

        # This is how far errors of the model, within its accuracy, could move each coordinate.
        at_rest = amplitudes * rests
        bound = self.accuracy * at_rest[:, signals.surface.table.reference] * signals.weights
        bias = np.vecdot(np.abs(response), bound[:, None]) + self.accuracy * np.sqrt(unseen)
        limit = np.minimum(0.5, np.log(2) / self.ranges.half_width)

        # Another minimum is a rival if it is within two standard deviations, or the accuracy.
        rivals = costs - cost[:, None] < np.fmax(4 * noise, bound.max(axis=1, keepdims=True) ** 2)
        distance = (np.abs(ends - points[:, None]) * rivals[..., None]).max(axis=1)
        ambiguous = distance > np.fmax(4 * errors, limit)
        return {
            "point": points,
            "error": errors,
            "undetermined": (np.fmax(errors, bias) > limit) | ambiguous,
            "signal_b0": np.where(present, at_rest, np.nan),
            "freedom": freedom,
        }
