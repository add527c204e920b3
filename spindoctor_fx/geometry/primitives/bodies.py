"""A `Body` is one convex solid, with the distances, normals and curvatures of its surface."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.simplex import unit

_ROUND_AXES = {"ellipsoid": 3, "cylinder": 2, "box": 0}
_UNIT_VOLUME = {"ellipsoid": 4 * np.pi / 3, "cylinder": 2 * np.pi, "box": 8}


@dataclass(frozen=True, eq=False)
class Body:
    """A solid that is bounded by at most one quadric, and by pairs of parallel planes.

    Attributes:
        kind: The kind of solid. A cylinder lies along its own z.
        centre: The centre, in µm.
        half: Half the extent along each of its own axes, in µm.
        angles: The turns about the fixed x, y and then z axis, in radians.
    """

    kind: Literal["ellipsoid", "cylinder", "box"]
    centre: Floats
    half: Floats
    angles: Floats

    @cached_property
    def axes(self) -> Floats:
        """The body's own axes, as columns."""
        (cx, cy, cz), (sx, sy, sz) = np.cos(self.angles), np.sin(self.angles)
        about_x = np.array([[1, 0, 0], [0, cx, -sx], [0, sx, cx]])
        about_y = np.array([[cy, 0, sy], [0, 1, 0], [-sy, 0, cy]])
        return np.asarray(np.array([[cz, -sz, 0], [sz, cz, 0], [0, 0, 1]]) @ about_y @ about_x)

    @property
    def round_axes(self) -> int:
        """How many of its axes, from the first, the quadric bounds. Planes bound the others."""
        return _ROUND_AXES[self.kind]

    @cached_property
    def spherical(self) -> bool:
        """Whether the body is a sphere."""
        return self.kind == "ellipsoid" and not np.ptp(self.half)

    @cached_property
    def volume(self) -> float:
        """The volume, in µm³."""
        return float(_UNIT_VOLUME[self.kind] * self.half.prod())

    @cached_property
    def reach(self) -> float:
        """The greatest distance from the centre, in µm."""
        curved, flat = np.split(self.half, [self.round_axes])
        return float(np.sqrt(curved.max(initial=0) ** 2 + flat @ flat))

    @property
    def flat_normals(self) -> Floats:
        """One normal of each pair of flat faces, as rows."""
        return self.axes.T[self.round_axes :]

    def placed(self, scaled: Floats) -> Floats:
        """Return the points whose own coordinates are these multiples of the half extents."""
        return np.asarray(self.centre + (scaled * self.half) @ self.axes.T)

    def support(self, directions: Floats) -> Floats:
        """Return the greatest x·u of the body's points x, for each unit vector u."""
        curved, flat = np.split(directions @ self.axes * self.half, [self.round_axes], axis=1)
        own = np.linalg.norm(curved, axis=1) + np.abs(flat).sum(axis=1)
        return np.asarray(directions @ self.centre + own)

    @cached_property
    def _quadric(self) -> Floats:
        """The matrix A of the curved surface x·Ax = 1, with x taken from the centre."""
        scaled = (self.axes / self.half)[:, : self.round_axes]
        return np.asarray(scaled @ scaled.T)

    def _level(self, points: Floats) -> tuple[Floats, Floats]:
        """Return √(x·Ax), which is 1 on the quadric, and its gradient."""
        arms = points - self.centre
        # The gradient is undefined on the axis, so any point just beside it stands in.
        arms = arms + 1e-13 * self.half[0] * self.axes[:, 0]
        slopes = arms @ self._quadric
        level = np.sqrt(np.maximum(np.sum(arms * slopes, axis=1), 1e-30))
        return level, slopes / level[:, None]

    def faces(self, points: Floats) -> tuple[Floats, Floats]:
        """Return heights (point, face) above the faces, and their normals (point, face, axis).

        The quadric is first, and its heights are exact only to first order. Two opposite planes
        count as one face.
        """
        flat = self.flat_normals
        heights = np.abs((points - self.centre) @ flat.T) - self.half[self.round_axes :]
        normals = np.broadcast_to(flat, (len(points), *flat.shape))
        if not self.round_axes:
            return heights, normals
        level, slopes = self._level(points)
        above = (level - 1) / np.maximum(np.linalg.norm(slopes, axis=1), 1 / self.half.max())
        return np.column_stack([above, heights]), np.hstack([unit(slopes)[:, None], normals])

    def radii(self, points: Floats) -> Floats:
        """Return the least radius of curvature of the quadric near these points, in µm."""
        slopes = self._level(points)[1]
        normals = unit(slopes)
        tangent = np.eye(3) - normals[:, :, None] * normals[:, None]
        bending = tangent @ self._quadric @ tangent
        mean = np.trace(bending, axis1=1, axis2=2) / 2
        spread = np.sqrt(np.maximum(np.sum(bending**2, axis=(1, 2)) / 2 - mean**2, 0))
        return np.asarray(np.linalg.norm(slopes, axis=1) / (mean + spread))

    def projected(self, points: Floats) -> Floats:
        """Move points that are near the quadric onto it, by Newton's method."""
        for _ in range(8):
            level, slopes = self._level(points)
            points = points - slopes * ((level - 1) / np.sum(slopes**2, axis=1))[:, None]
        return points
