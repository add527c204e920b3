"""Triangulate the zero level of a distance field by marching tetrahedra, on a sparse grid.

Only the cubes near the surface are visited, so the cost follows its area. The contouring of VTK
and Manifold visits a whole box, of which a neuron's wrap fills next to nothing.
"""

import itertools
from collections.abc import Callable

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.facets import number_rows
from spindoctor_fx.geometry.surfaces.shells import Shell
from spindoctor_fx.geometry.surfaces.triangles import area_vectors

_CORNERS = np.array(list(itertools.product((0, 1), repeat=3)))
# Freudenthal's six tetrahedra of a cube, which conform to those of its neighbours.
_TETRAHEDRA = np.array([np.cumsum([0, *steps]) for steps in itertools.permutations((1, 2, 4))])
# The edges that carry the corners of each triangle, if the first 1, 2 or 3 vertices are inside.
_CUTS = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}
_MARGIN = 0.01
"""A point stays this part of its edge from the grid's nodes, so that no triangle collapses."""


def contour(distance: Callable[[Floats], Floats], bounds: Floats, step: float) -> Shell:
    """Return the closed surface around the places where a field is negative, facing outwards.

    Args:
        distance: The field, which changes by no more than its argument moves.
        bounds: The lowest and the highest corner of a box that holds the surface.
        step: The side of the grid's cubes.
    """
    origin, cubes = bounds[0] - 1.37 * step, np.zeros((1, 3), np.int64)
    levels = int(np.ceil(np.log2(np.ptp(bounds, axis=0).max() / step + 3)))
    for side in step * 2.0 ** np.arange(levels)[::-1]:
        cubes = (2 * cubes[:, None] + _CORNERS).reshape(-1, 3)
        if side > step:
            cubes = cubes[np.abs(distance(origin + side * (cubes + 0.5))) <= 0.9 * side]
    nodes, corners = _distinct((cubes[:, None] + _CORNERS).reshape(-1, 3))
    points = origin + step * nodes
    values, corners = distance(points), corners.reshape(-1, 8)
    cells = corners[np.ptp(np.sign(values)[corners], axis=1) > 0][:, _TETRAHEDRA].reshape(-1, 4)
    cells = np.take_along_axis(cells, np.argsort(values[cells], axis=1), axis=1)
    inside = np.sum(values[cells] < 0, axis=1)
    cut = np.vstack([cells[inside == n][:, cuts].reshape(-1, 2) for n, cuts in _CUTS.items()])
    edges, triangles = _distinct(cut)
    (starts, stops), (low, high) = points[edges.T], values[edges.T]
    places = starts + np.clip(low / (low - high), _MARGIN, 1 - _MARGIN)[:, None] * (stops - starts)
    triangles = triangles.reshape(-1, 3)
    outwards = (stops - starts)[triangles[:, 0]]
    turned = np.sum(area_vectors(places, triangles) * outwards, axis=1) < 0
    return Shell(places, np.where(turned[:, None], triangles[:, ::-1], triangles))


def _distinct(rows: Ints) -> tuple[Ints, Ints]:
    """Return the distinct rows, and which of those each row is."""
    numbers = number_rows(rows)
    once = np.empty((numbers.max() + 1, rows.shape[1]), rows.dtype)
    once[numbers] = rows
    return once, numbers
