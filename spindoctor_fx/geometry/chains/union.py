"""The signed distance from a union of spheres, without the shallow grooves between them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints

_CLOSE = 0.55
"""Spheres within this part of their radius are joined by a cone. The groove between them is
under 4% of the radius deep; CATERPillar's overlapping factors of 2 and more give such chains."""

_BLOCK = 32
"""So many successive spheres share a bounding ball, which rules them out for distant points."""

_PAIRS = 2**21
"""The distances of so many pairs of a point and a block are held at once."""


@dataclass(frozen=True, eq=False)
class SphereUnion:
    """A union of spheres, and of the cones that are tangent to successive ones.

    Attributes:
        joined: Whether a cone joins each sphere to the next. The last has none.
    """

    centres: Floats
    radii: Floats
    joined: Array

    @classmethod
    def smoothed(cls, centres: Floats, radii: Floats) -> Self:
        """Fill the shallow grooves between successive spheres, and keep the union's volume.

        A groove of width w is w²/(24 r) deep on average, so the spheres shrink by that much.
        """
        squared_widths = np.sum(np.diff(centres, axis=0) ** 2, axis=1) - np.diff(radii) ** 2
        smaller = np.minimum(radii[:-1], radii[1:])
        joined = (squared_widths > 0) & (squared_widths < (_CLOSE * smaller) ** 2)
        depths = np.pad(joined * squared_widths / (12 * (radii[:-1] + radii[1:])), 1)
        return cls(centres, radii - (depths[:-1] + depths[1:]) / 2, np.append(joined, False))

    def repeated(self, shifts: Floats) -> Self:
        """Return the union of a copy at each of these shifts."""
        centres = (shifts[:, None] + self.centres).reshape(-1, 3)
        count = len(shifts)
        return type(self)(centres, np.tile(self.radii, count), np.tile(self.joined, count))

    def distance(self, points: Floats) -> Floats:
        """Return the distance of each point from the surface; inside, a negative estimate."""
        distances, step = np.empty(len(points)), _PAIRS * _BLOCK // (len(self.radii) + 8 * _BLOCK)
        for start in range(0, len(points), step):
            some = points[start : start + step]
            least, nearest = self._nearest(some)
            for first in (nearest - 1, nearest):  # Index -1 is the last, which has no cone.
                rows = np.flatnonzero(self.joined[first])
                least[rows] = np.minimum(least[rows], self._from_cones(some[rows], first[rows]))
            distances[start : start + step] = least
        return distances

    def _nearest(self, points: Floats) -> tuple[Floats, Ints]:
        """Return the least signed distance of each point from a sphere, and that sphere."""
        from scipy.spatial.distance import cdist

        starts = np.arange(0, len(self.radii), _BLOCK)
        middles = (starts + np.append(starts[1:], len(self.radii))) // 2
        from_middles = cdist(points, self.centres[middles])
        nearest = middles[np.argmin(from_middles - self.radii[middles], axis=1)]
        least = from_middles[np.arange(len(points)), nearest // _BLOCK] - self.radii[nearest]
        for start, middle, from_middle in zip(starts, middles, from_middles.T, strict=True):
            centres, radii = (a[start : start + _BLOCK] for a in (self.centres, self.radii))
            reach = np.max(np.linalg.norm(centres - self.centres[middle], axis=1) + radii)
            if len(rows := np.flatnonzero(from_middle - reach < least)):
                distances = cdist(points[rows], centres) - radii
                best = distances.argmin(axis=1)
                found = distances[np.arange(len(rows)), best]
                nearer = found < least[rows]
                least[rows[nearer]], nearest[rows[nearer]] = found[nearer], start + best[nearer]
        return least, nearest

    def _from_cones(self, points: Floats, first: Ints) -> Floats:
        """Return each point's distance from the cone between a sphere and the next."""
        axes, offsets = self.centres[first + 1] - self.centres[first], points - self.centres[first]
        lengths = np.sqrt(np.einsum("ij,ij->i", axes, axes))
        slopes = np.clip((self.radii[first + 1] - self.radii[first]) / lengths, -0.999, 0.999)
        along = np.einsum("ij,ij->i", offsets, axes) / lengths
        across = np.sqrt(np.maximum(np.einsum("ij,ij->i", offsets, offsets) - along**2, 0))
        foot = np.clip(along + across * slopes / np.sqrt(1 - slopes**2), 0, lengths)
        return np.asarray(np.hypot(along - foot, across) - self.radii[first] - slopes * foot)
