"""Triangles on a smooth closed surface."""

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry.cells.closing import Surface
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.facets import facet_corners, number_rows
from spindoctor_fx.geometry.mesh.tagged import EDGES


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
    """Samples that are at least this part of their spacing apart, and leave no room for more."""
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
