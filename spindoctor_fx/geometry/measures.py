"""Measure shapes by label. Generated ones need no mesh, only integrals over their walls."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.summary import MeshSummary

_ALONG = np.array(np.polynomial.legendre.leggauss(32))[..., None]
"""These are the points and weights of a quadrature from -1 to 1, as columns."""


@dataclass(frozen=True, eq=False)
class Wall:
    """A closed curve or surface before any bend and twist, as the points of a quadrature.

    Attributes:
        normals: The outward normal at each point, times its weight.
        inside: The label within the wall; None if nothing is simulated there.
        outside: The label beyond the wall, or None.
    """

    points: Floats
    normals: Floats
    inside: str | None
    outside: str | None = None

    @classmethod
    def round(cls, centre: Floats, radius: float, inside: str | None, outside: str | None) -> Self:
        """Return a circle or a sphere."""
        ways, weights = _unit_sphere(len(centre))
        normals = ways * weights[:, None] * radius ** (len(centre) - 1)
        return cls(centre + radius * ways, normals, inside, outside)


@cache
def _unit_sphere(dimension: int) -> tuple[Floats, Floats]:
    angles = 2 * np.pi * np.arange(32) / 32
    circle, step = np.column_stack([np.cos(angles), np.sin(angles)]), angles[1]
    if dimension == 2:
        return circle, np.full(len(angles), step)
    z, weights = (values.repeat(len(angles)) for values in np.polynomial.legendre.leggauss(16))
    rings = np.sqrt(1 - z**2)[:, None] * np.tile(circle, (16, 1))
    return np.column_stack([rings, z]), step * weights


def _area(wall: Wall, height: float | None, bend: float, twist: float) -> float:
    """Integrate |F⁻ᵀ n| over a wall, where F is the gradient of the twist and the bend."""
    if not bend and not twist:
        return float(np.linalg.norm(wall.normals, axis=1).sum() * (height or 1))
    (x, y, *z), (nx, ny, *nz) = wall.points.T, wall.normals.T
    levels, weights = height / 2 * _ALONG if height else (z[0], 1)
    turned = np.cos(twist * levels) * nx - np.sin(twist * levels) * ny
    along = sum(nz) - twist * (x * ny - y * nx) - 2 * bend * levels * turned
    return float(np.sum(weights * np.sqrt(nx**2 + ny**2 + along**2)))


@dataclass(frozen=True, eq=False)
class Measures:
    """The volume in µm³, and the area of the whole surface in µm², of each label."""

    volumes: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    areas: dict[str, float] = field(default_factory=lambda: defaultdict(float))

    @classmethod
    def of_mesh(cls, summary: MeshSummary, labels: Iterable[str]) -> Self:
        """Sum the measures of a mesh, given the label of each compartment."""
        found, areas = cls(), np.trace(summary.compartment_normals, axis1=1, axis2=2)
        for label, volume, area in zip(labels, summary.volumes, areas, strict=True):
            found.volumes[label] += volume
            found.areas[label] += area
        return found

    @classmethod
    def of_walls(
        cls, walls: Iterable[Wall], height: float | None, bend: float, twist: float
    ) -> Self:
        """Measure the space between walls. The areas are without the ends of cylinders."""
        found = cls()
        for wall in walls:
            volume = np.vdot(wall.points, wall.normals) / wall.points.shape[1] * (height or 1)
            area = _area(wall, height, bend, twist)
            for label, sign in ((wall.inside, 1), (wall.outside, -1)):
                if label is not None:
                    found.volumes[label] += sign * float(volume)
                    found.areas[label] += area
        return found
