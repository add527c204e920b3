"""These functions work on triangles that need not form a closed surface."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.facets import number_rows

_SINGLE = float(np.finfo(np.float32).eps)

_COARSEST = 2e-3
"""Coordinates in steps larger than this part of the extent are round numbers, not rounded ones."""


def place(point: Floats) -> str:
    """Format a point for a message."""
    return "({:.6g}, {:.6g}, {:.6g})".format(*point)


def rounding_of(points: Floats) -> float:
    """Estimate how far writing the file may have moved a point off a line or a plane.

    That is two steps of the last decimal or significant digit that the coordinates use, and at
    least two of single precision.
    """
    values = np.abs(points[:: 1 + len(points) // 20_000]).ravel()
    values, largest = values[values > 1e-30], float(np.abs(points).max())
    leading, top = 10 ** np.floor(np.log10(values)), 10 ** np.floor(np.log10(largest))
    step, significant = _step(values, top), _step(values / leading, 1.0)
    if significant == _step(values[leading == top] / top, 1.0):  # The largest use all the digits.
        step = max(step, top * significant)
    step *= step <= _COARSEST * np.ptp(points, axis=0).max()
    return 2 * float(max(step, _SINGLE * largest))


def _step(values: Floats, top: float) -> float:
    """Return the greatest power of ten from `top` down of which all are multiples, or 0."""
    for shift in 10.0 ** -np.arange(7):
        step = top * shift
        if (np.abs(values - step * np.round(values / step)) <= _SINGLE * values).all():
            return float(step)
    return 0.0


def area_vectors(points: Floats, triangles: Ints) -> Floats:
    """Return the normal of each triangle, as long as its area."""
    first, second, third = points[triangles.T]
    return np.asarray(np.cross(second - first, third - first) / 2)


def areas_of(points: Floats, triangles: Ints) -> Floats:
    """Return the area of each triangle."""
    return np.linalg.norm(area_vectors(points, triangles), axis=1)


def plane_of(points: Floats) -> tuple[Floats, Floats]:
    """Return the centre and the axes of the best-fitting plane. The last axis is its normal."""
    centre = points.mean(axis=0)
    return centre, np.linalg.svd(points - centre, full_matrices=False)[2]


def is_flat(points: Floats, tolerance: float) -> bool:
    """Tell whether all the points lie within `tolerance` of one plane."""
    centre, axes = plane_of(points)
    return bool(np.abs((points - centre) @ axes[2]).max() <= tolerance)


def members_of(groups: Ints) -> list[Ints]:
    """Return the indices that belong to each group, in the order of the groups' numbers."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else []


@dataclass(frozen=True, eq=False)
class Edges:
    """The three edges of each triangle. Edge `3 * t + i` runs from corner i of triangle t.

    Attributes:
        ends: The two points of each edge.
        numbers: A number for each edge, which edges with the same ends share.
        uses: The number of triangles that have each edge.
    """

    ends: Ints
    numbers: Ints
    uses: Ints

    @classmethod
    def of(cls, triangles: Ints) -> Self:
        """Return the edges of these triangles."""
        ends = np.stack([triangles, np.roll(triangles, -1, axis=1)], 2).reshape(-1, 2)
        numbers = number_rows(np.sort(ends, axis=1))
        return cls(ends, numbers, np.bincount(numbers)[numbers])

    def pairs(self) -> Ints:
        """Return the edges that just two triangles share, as two rows."""
        shared = np.flatnonzero(self.uses == 2)
        return np.asarray(shared[np.argsort(self.numbers[shared], kind="stable")].reshape(-1, 2).T)

    def sheets(self) -> Ints:
        """Return the connected component of each triangle, across edges that just two share."""
        return connected(len(self.ends) // 3, self.pairs().T // 3)
