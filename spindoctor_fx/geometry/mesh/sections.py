"""Take walls and plane sections out of a mesh, as pictures need them."""

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.facets import facet_corners, find_walls
from spindoctor_fx.geometry.mesh.tagged import EDGES, TaggedMesh

QUARTERS = [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]
"""These are the four flat triangles between the six nodes of a curved one."""


def facet_nodes(dimension: int, order: int) -> Ints:
    """Return the local nodes of each facet of a simplex, in the order of a cell's."""
    if order == 1:
        return facet_corners(dimension)
    first, edges = dimension + 1, EDGES[dimension]
    return np.array(
        [
            [*ends, *(first + edges.index((ends[a], ends[b])) for a, b in EDGES[dimension - 1])]
            for ends in facet_corners(dimension).tolist()
        ]
    )


def wall_nodes(mesh: TaggedMesh) -> Ints:
    """Return the nodes of each facet of a wall, and of each facet of a membrane once."""
    walls = find_walls(mesh)
    once = walls.cell > walls.beyond
    local = facet_nodes(mesh.dimension, mesh.order)[walls.facet[once]]
    return mesh.cells[walls.cell[once, None], local]


def wall_triangles(mesh: TaggedMesh) -> Floats:
    """Return the corners of flat triangles on the walls of tetrahedra; four for a curved facet."""
    nodes = wall_nodes(mesh)
    return mesh.points[nodes if mesh.order == 1 else nodes[:, QUARTERS].reshape(-1, 3)]


def level_section(mesh: TaggedMesh) -> TaggedMesh:
    """Return the triangles nearest z = 0 of an extruded mesh, whose nodes keep their numbers."""
    heights = mesh.points[mesh.corners, 2].round(9)
    floors = heights.min(axis=1)
    level = floors[np.abs(floors).argmin()]
    on_level = heights == level
    cells = np.flatnonzero((on_level.sum(axis=1) == 3) & (floors == level))
    local = facet_nodes(3, mesh.order)[on_level[cells].argmin(axis=1)]
    triangles = mesh.cells[cells[:, None], local]
    return TaggedMesh(mesh.points[:, :2], triangles, mesh.tags[cells], mesh.labels)


def crossings(triangles: Floats, axis: int, level: float) -> Floats:
    """Return the segments in which triangles, by (triangle, corner, axis), cross a plane."""
    above = triangles[..., axis] > level
    cut = above.any(axis=1) & ~above.all(axis=1)
    triangles, above = triangles[cut], above[cut]
    crossing = above != np.roll(above, 1, axis=1)
    starts, ends = triangles[crossing], np.roll(triangles, 1, axis=1)[crossing]
    parts = (level - starts[:, axis]) / (ends - starts)[:, axis]
    return np.asarray(starts + parts[:, None] * (ends - starts)).reshape(-1, 2, 3)
