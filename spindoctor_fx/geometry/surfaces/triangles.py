"""The edges, planes and rounding of triangles that need not form a closed surface."""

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
    """A point, for a message."""
    return "({:.6g}, {:.6g}, {:.6g})".format(*point)


def rounding_of(points: Floats) -> float:
    """How far writing the file may have moved a point off a line or a plane through others.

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
    """The greatest power of ten from `top` down of which all are multiples, or 0."""
    for shift in 10.0 ** -np.arange(7):
        step = top * shift
        if (np.abs(values - step * np.round(values / step)) <= _SINGLE * values).all():
            return float(step)
    return 0.0


def area_vectors(points: Floats, triangles: Ints) -> Floats:
    """The normal of each triangle, as long as its area."""
    first, second, third = points[triangles.T]
    return np.asarray(np.cross(second - first, third - first) / 2)


def plane_of(points: Floats) -> tuple[Floats, Floats]:
    """The centre and the axes of the plane that fits best. The last axis is its normal."""
    centre = points.mean(axis=0)
    return centre, np.linalg.svd(points - centre, full_matrices=False)[2]


def is_flat(points: Floats, tolerance: float) -> bool:
    """Whether all the points are that near to one plane."""
    centre, axes = plane_of(points)
    return bool(np.abs((points - centre) @ axes[2]).max() <= tolerance)


def members_of(groups: Ints) -> list[Ints]:
    """The indices that belong to each group, in the order of the groups' numbers."""
    order = np.argsort(groups, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(groups[order])) + 1) if len(order) else []


@dataclass(frozen=True, eq=False)
class Edges:
    """The three edges of each triangle. Edge `3 * t + i` runs from corner i of triangle t.

    Attributes:
        ends: The two points of each.
        numbers: The same for edges with the same ends.
        uses: How many triangles have that edge.
    """

    ends: Ints
    numbers: Ints
    uses: Ints

    @classmethod
    def of(cls, triangles: Ints) -> Self:
        ends = np.stack([triangles, np.roll(triangles, -1, axis=1)], 2).reshape(-1, 2)
        numbers = number_rows(np.sort(ends, axis=1))
        return cls(ends, numbers, np.bincount(numbers)[numbers])

    def pairs(self) -> Ints:
        """The edges that just two triangles share, as two rows."""
        shared = np.flatnonzero(self.uses == 2)
        return np.asarray(shared[np.argsort(self.numbers[shared], kind="stable")].reshape(-1, 2).T)

    def sheets(self) -> Ints:
        """For each triangle, the number of its group of triangles that are joined in pairs."""
        return connected(len(self.ends) // 3, self.pairs().T // 3)
