"""The surface that a ball traces as it rolls over a cluster of spheres.

It is made of parts of the spheres, of tori where the ball touches two, and of the ball itself
where it rests on three.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints, spiral
from spindoctor_fx.geometry.cells.packing import Packing


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))


@dataclass(frozen=True, eq=False)
class Surface:
    """Dense samples. Each knows the torus that it lies on; a sphere is a torus without a hole.

    Attributes:
        normals: Pointing out.
        spacings: The edge length wanted at each.
        tori: By sample: centre (3), axis (3), radius of the ring, radius of the tube.
    """

    points: Floats
    normals: Floats
    spacings: Floats
    tori: Floats

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def outside(self, points: Floats) -> Array:
        nearest = self.tree.query(points)[1]
        return np.asarray(np.sum((points - self.points[nearest]) * self.normals[nearest], 1) > 0)

    def project(self, points: Floats) -> Floats:
        centre, axis, ring, tube = np.hsplit(self.tori[self.tree.query(points)[1]], [3, 6, 7])
        arms = points - centre
        core = centre + ring * _unit(arms - axis * np.sum(arms * axis, axis=1, keepdims=True))
        return np.asarray(core + tube * _unit(points - core))


class Rolling:
    """A ball of one radius on a packing."""

    def __init__(self, packing: Packing, ball: float) -> None:
        self._centres, self._radii, self._ball = packing.centres, packing.radii, ball
        self._reach = packing.radii + ball

    def _free(self, places: Floats) -> Array:
        """Whether the ball fits at each place."""
        limit = (self._reach - 1e-6 * self._radii) ** 2 - np.sum(self._centres**2, axis=1)
        chunks = np.array_split(places, 1 + len(places) * len(limit) // 4_000_000)
        return np.concatenate(
            [(2 * c @ self._centres.T + limit).max(axis=1) <= np.sum(c**2, axis=1) for c in chunks]
        )

    def _groups(self, size: int) -> Ints:
        """All that the ball could touch at once: neighbours in the power diagram."""
        count = len(self._radii)
        simplices = np.arange(count)[None]
        if count > 12:
            from scipy.spatial import ConvexHull

            lifted = np.column_stack([self._centres, np.sum(self._centres**2, 1) - self._reach**2])
            lifted = (lifted - lifted.mean(axis=0)) / (np.ptp(lifted, axis=0) + self._radii.min())
            simplices = np.sort(ConvexHull(lifted, qhull_options="QJ").simplices, axis=1)
        choices = np.array(list(itertools.combinations(range(simplices.shape[1]), size)), int)
        return np.unique(simplices[:, choices].reshape(-1, size), axis=0)

    def _rests(self, groups: Ints) -> Iterator[tuple[Ints, Floats, Floats, float]]:
        """For two or three spheres: the middle of where the ball touches all, an axis, how far."""
        for cells in groups:
            sides = self._centres[cells[1:]] - self._centres[cells[0]]
            squares = self._reach[cells] ** 2
            levels = (np.sum(sides**2, axis=1) + squares[0] - squares[1:]) / 2
            foot, _, rank, _ = np.linalg.lstsq(sides, levels, rcond=1e-9)
            if rank == len(sides) and (height := squares[0] - foot @ foot) > 0:
                axis = _unit(sides[0] if len(sides) == 1 else np.cross(*sides))
                yield cells, self._centres[cells[0]] + foot, axis, float(np.sqrt(height))

    def _patches(self, fine: Floats) -> Iterator[tuple[Ints, Floats, Floats, list[float]]]:
        """The cells, the points, their normals and the torus of each patch."""
        centres, radii, ball = self._centres, self._radii, self._ball

        def spread(cells: Ints, places: Floats) -> tuple[Floats, Floats]:
            """Points on the balls at `places`, between where they touch the cells."""
            ways = _unit(centres[cells] - places[:, None])
            steps = 1 + int(
                ball * np.linalg.norm(np.ptp(ways, axis=1), axis=1).max() / fine[cells].min()
            )
            grid = np.indices([steps + 1] * (len(cells) - 1)).reshape(len(cells) - 1, -1).T
            grid = grid[grid.sum(axis=1) <= steps]
            inward = _unit(np.column_stack([grid, steps - grid.sum(axis=1)]) @ ways)
            return (places[:, None] + ball * inward).reshape(-1, 3), -inward.reshape(-1, 3)

        for cell, (centre, radius) in enumerate(zip(centres, radii, strict=True)):
            ways = spiral(int(13 * (radius / fine[cell]) ** 2))
            ways = ways[self._free(centre + (radius + ball) * ways)]
            yield np.array([cell]), centre + radius * ways, ways, [*centre, 0, 0, 0, 0, radius]
        for cells, middle, axis, ring in self._rests(self._groups(2)):
            angles = np.linspace(0, 2 * np.pi, int(7 * radii[cells].max() / fine[cells].min()))
            across = np.linalg.svd(axis[None])[2][1:]
            places = middle + ring * np.column_stack([np.cos(angles), np.sin(angles)]) @ across
            if len(places := places[self._free(places)]):
                yield cells, *spread(cells, places), [*middle, *axis, ring, ball]
        for cells, middle, axis, height in self._rests(self._groups(3)):
            places = middle + np.outer([height, -height], axis)
            for place in places[self._free(places)]:
                yield cells, *spread(cells, place[None]), [*place, 0, 0, 0, 0, ball]

    def surface(self, spacing: Callable[[Floats], Floats]) -> Surface:
        """Sampled for a mesh with this edge length on a sphere of each radius."""
        spacings = spacing(self._radii)
        parts = [
            (
                points,
                normals,
                np.full(len(points), spacings[cells].min()),
                np.tile(torus, (len(points), 1)),
            )
            for cells, points, normals, torus in self._patches(spacings / 5)
        ]
        return Surface(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def closing_ball(packing: Packing) -> float:
    """The radius of a ball that bridges all gaps and leaves no holes or thin webs."""
    ball = packing.rolling_radius()
    while ball < 100 * np.ptp(packing.bounds, axis=0).max():
        surface = Rolling(packing, ball).surface(lambda radii: 0.8 * radii)
        depth = 0.5 * surface.spacings
        within = surface.points - depth[:, None] * surface.normals
        if (surface.tree.query(within)[0] > 0.9 * depth).all():
            break
        ball *= 1.4
    return ball
