"""Derive meshes with more nodes to a cell, more cells, or one more dimension."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh import simplex
from spindoctor_fx.geometry.mesh.facets import number_rows
from spindoctor_fx.geometry.mesh.tagged import EDGES, TaggedMesh


def with_edge_nodes(mesh: TaggedMesh) -> TaggedMesh:
    """Return a straight mesh as a second-order one, with a node half-way along each edge."""
    if mesh.order == 2:
        return mesh
    edges = np.sort(mesh.cells[:, EDGES[mesh.dimension]], axis=2).reshape(-1, 2)
    numbers = number_rows(edges)
    middles = np.empty((numbers.max() + 1, mesh.dimension))
    middles[numbers] = mesh.points[edges].mean(axis=1)
    cells = np.hstack([mesh.cells, len(mesh.points) + numbers.reshape(len(mesh.cells), -1)])
    return replace(mesh, points=np.vstack([mesh.points, middles]), cells=cells)


def halved(mesh: TaggedMesh) -> TaggedMesh:
    """Refine a mesh uniformly, by cutting every edge in two."""
    dimension = mesh.dimension
    parent = with_edge_nodes(mesh)
    lattice, children = simplex.subdivision(dimension, 2)
    node_at = simplex.shape_functions(lattice, 2)[0].argmax(axis=1)
    cells = parent.cells[:, node_at[children]].reshape(-1, dimension + 1)
    fine = replace(parent, cells=cells, tags=np.repeat(mesh.tags, len(children)))
    if mesh.order == 1:
        return fine
    fine = with_edge_nodes(fine)
    middles = lattice[children[:, EDGES[dimension]]].mean(axis=2).reshape(-1, dimension)
    positions = simplex.shape_functions(middles, 2)[0] @ mesh.points[mesh.cells]
    fine.points[fine.cells[:, dimension + 1 :].ravel()] = positions.reshape(-1, dimension)
    return fine


def prisms(triangles: Ints, nodes: int, levels: int) -> Ints:
    """Return tetrahedra, (layer, triangle, 3, 4), between stacked copies of `nodes` nodes.

    Each side's diagonal rises from its lower node number, so neighbouring prisms conform. They
    do so across a period too, if the nodes that it joins have consecutive numbers.
    """
    a, b, c = np.sort(triangles, axis=1).T
    up = nodes
    layer = np.array([[a, b, c, c + up], [a, b, b + up, c + up], [a, a + up, b + up, c + up]])
    return np.asarray(layer.transpose(2, 0, 1) + up * np.arange(levels - 1)[:, None, None, None])


def extruded(section: TaggedMesh, levels: Floats) -> TaggedMesh:
    """Extrude a cross-section into tetrahedra, given the heights of its copies.

    A periodic section becomes periodic along z too, which takes three layers at least.
    """
    count = len(section.points)
    period = None if section.period is None else np.append(section.period, np.ptp(levels))
    cells = prisms(section.corners, count, len(levels))
    if section.order == 2:
        cells = _prism_edge_nodes(section, cells)
        levels = np.interp(np.arange(2 * len(levels) - 1) / 2, np.arange(len(levels)), levels)
    points = np.column_stack([np.tile(section.points, (len(levels), 1)), np.repeat(levels, count)])
    tags = np.broadcast_to(section.tags[:, None], cells.shape[:3]).ravel()
    return TaggedMesh(points, cells.reshape(len(tags), -1), tags, section.labels, period)


def _prism_edge_nodes(section: TaggedMesh, cells: Ints) -> Ints:
    """Add the edge nodes, which lie on a further copy of the section between each two levels."""
    count = len(section.points)
    level, node = np.divmod(cells, count)
    corner = (node[0, ..., None] == section.corners[:, None, None, :]).argmax(axis=3)
    between = np.diag(np.arange(3))
    for edge, (a, b) in enumerate(EDGES[2]):
        between[a, b] = between[b, a] = 3 + edge
    start, end = np.array([(i, i) for i in range(4)] + list(EDGES[3])).T
    local = between[corner[..., start], corner[..., end]]
    below = section.cells[np.arange(len(local))[:, None, None], local]
    return np.asarray(below + count * (level[..., start] + level[..., end]))
