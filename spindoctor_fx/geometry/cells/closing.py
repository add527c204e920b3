"""Sample and triangulate the surface that a ball traces as it rolls over a cluster of spheres.

It is made of parts of the spheres, of tori where the ball touches two, and of the ball itself
where it rests on three. It stands for the wraps of Algorithm 2 of the paper.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints, spiral
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry.cells.packing import Packing
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.facets import facet_corners, number_rows
from spindoctor_fx.geometry.mesh.simplex import unit
from spindoctor_fx.geometry.mesh.tagged import EDGES


@dataclass(frozen=True, eq=False)
class Surface:
    """Dense samples of a surface, each with its torus; a sphere is a torus without a hole.

    Attributes:
        normals: The outward normal at each sample.
        spacings: The edge length wanted at each sample, in µm.
        tori: The centre (3), axis (3), ring radius and tube radius of each sample's torus.
    """

    points: Floats
    normals: Floats
    spacings: Floats
    tori: Floats

    @cached_property
    def tree(self) -> Any:
        """A k-d tree of the samples."""
        from scipy.spatial import KDTree

        return KDTree(self.points)

    def outside(self, points: Floats) -> Array:
        """Tell which points lie outside the surface."""
        nearest = self.tree.query(points)[1]
        return np.asarray(np.sum((points - self.points[nearest]) * self.normals[nearest], 1) > 0)

    def project(self, points: Floats) -> Floats:
        """Move each point onto the torus of its nearest sample."""
        centre, axis, ring, tube = np.hsplit(self.tori[self.tree.query(points)[1]], [3, 6, 7])
        arms = points - centre
        core = centre + ring * unit(arms - axis * np.sum(arms * axis, axis=1, keepdims=True))
        return np.asarray(core + tube * unit(points - core))


class Rolling:
    """A ball of one radius that rolls over a packing."""

    def __init__(self, packing: Packing, ball: float) -> None:
        self._centres, self._radii, self._ball = packing.centres, packing.radii, ball
        self._reach = packing.radii + ball

    def _free(self, places: Floats) -> Array:
        """Tell whether the ball fits at each place."""
        limit = (self._reach - 1e-6 * self._radii) ** 2 - np.sum(self._centres**2, axis=1)
        chunks = np.array_split(places, 1 + len(places) * len(limit) // 4_000_000)
        return np.concatenate(
            [(2 * c @ self._centres.T + limit).max(axis=1) <= np.sum(c**2, axis=1) for c in chunks]
        )

    def _groups(self, size: int) -> Ints:
        """Return the groups that the ball could touch at once: neighbours in the power diagram."""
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
        """Yield each group with the centre, axis and radius of the ball's places touching it."""
        for cells in groups:
            sides = self._centres[cells[1:]] - self._centres[cells[0]]
            squares = self._reach[cells] ** 2
            levels = (np.sum(sides**2, axis=1) + squares[0] - squares[1:]) / 2
            foot, _, rank, _ = np.linalg.lstsq(sides, levels, rcond=1e-9)
            if rank == len(sides) and (height := squares[0] - foot @ foot) > 0:
                axis = unit(sides[0] if len(sides) == 1 else np.cross(*sides))
                yield cells, self._centres[cells[0]] + foot, axis, float(np.sqrt(height))

    def _patches(self, fine: Floats) -> Iterator[tuple[Ints, Floats, Floats, list[float]]]:
        """Yield the cells, the points, their normals and the torus of each patch."""
        centres, radii, ball = self._centres, self._radii, self._ball

        def spread(cells: Ints, places: Floats) -> tuple[Floats, Floats]:
            """Return points and normals on the balls at `places`, between the cells they touch."""
            ways = unit(centres[cells] - places[:, None])
            steps = 1 + int(
                ball * np.linalg.norm(np.ptp(ways, axis=1), axis=1).max() / fine[cells].min()
            )
            lattice = np.indices([steps + 1] * (len(cells) - 1)).reshape(len(cells) - 1, -1).T
            lattice = lattice[lattice.sum(axis=1) <= steps]
            inward = unit(np.column_stack([lattice, steps - lattice.sum(axis=1)]) @ ways)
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
        """Sample the surface for a mesh with this edge length on a sphere of each radius."""
        spacings, parts = spacing(self._radii), []
        for cells, points, normals, torus in self._patches(spacings / 5):
            size, count = spacings[cells].min(), len(points)
            parts.append((points, normals, np.full(count, size), np.tile(torus, (count, 1))))
        return Surface(*(np.concatenate(part) for part in zip(*parts, strict=True)))


def closing_ball(packing: Packing) -> float:
    """Return the radius of a ball that bridges all gaps and leaves no holes or thin webs."""
    ball = packing.rolling_radius()
    while ball < 100 * np.ptp(packing.bounds, axis=0).max():
        surface = Rolling(packing, ball).surface(lambda radii: 0.8 * radii)
        depth = 0.5 * surface.spacings
        within = surface.points - depth[:, None] * surface.normals
        if (surface.tree.query(within)[0] > 0.9 * depth).all():
            break
        ball *= 1.4
    return ball


def triangulate(surface: Surface) -> tuple[Floats, Ints]:
    """Spread points evenly, and keep the faces between Delaunay cells centred inside and out."""
    from scipy.spatial import Delaunay

    random = np.random.default_rng(0)
    for attempt in range(8):
        chosen = _thinned(surface, 0.72 * 0.92**attempt, random)
        points = surface.points[chosen]
        # Points on one sphere have no unique Delaunay cells.
        shaken = points + 1e-4 * surface.spacings[chosen, None] * random.normal(size=points.shape)
        delaunay = Delaunay(shaken)
        cells, beyond = delaunay.simplices, delaunay.neighbors % (len(delaunay.simplices) + 1)
        empty = np.append(surface.outside(_circumcentres(shaken[cells])), True)
        cell, side = np.nonzero(empty[:-1, None] & empty[beyond])
        groups = connected(len(empty), np.column_stack([cell, beyond[cell, side]]))
        out = groups == groups[-1]
        triangles = cells[:, facet_corners(3)][~out[:-1, None] & out[beyond]]
        uses = np.bincount(number_rows(np.sort(triangles[:, EDGES[2]], axis=2).reshape(-1, 2)))
        used, triangles = np.unique(triangles, return_inverse=True)
        if (uses == 2).all() and len(used) - len(uses) + len(triangles) <= 2:
            return points[used], triangles
    raise SimulationError('the wrap cannot be meshed; try a larger ecs_gap, or ecs = "box"')


def _thinned(surface: Surface, part: float, random: np.random.Generator) -> Ints:
    """Choose samples at least this part of their spacing apart, leaving no room for more."""
    free, chosen = np.ones(len(surface.points), bool), []
    for index in random.permutation(len(free)).tolist():
        if free[index]:
            chosen.append(index)
            radius = part * surface.spacings[index]
            free[surface.tree.query_ball_point(surface.points[index], radius)] = False
    return np.array(chosen)


def _circumcentres(corners: Floats) -> Floats:
    sides = corners[:, 1:] - corners[:, :1]
    arms = np.linalg.solve(sides, np.sum(sides**2, axis=2, keepdims=True) / 2)[..., 0]
    return np.asarray(corners[:, 0] + arms)
