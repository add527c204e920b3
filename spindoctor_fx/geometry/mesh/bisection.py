"""Refine a simplex mesh locally, by bisection of chosen edges."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh import simplex
from spindoctor_fx.geometry.mesh.facets import find_walls, number_rows
from spindoctor_fx.geometry.mesh.periodic import twins
from spindoctor_fx.geometry.mesh.refine import with_edge_nodes
from spindoctor_fx.geometry.mesh.tagged import EDGES, SAME_PLACE, TaggedMesh

_SHORT = 0.15
"""New nodes merge within this part of the edges they bisect. More saves cells, but skews them."""

_COPLANAR = 1e-5
"""An edge lies in a wall below this sine, which allows for coordinates in single precision."""

_LEAST_VOLUME = 0.2
"""A cell keeps this part of its volume when a node moves. Less merges more, but leaves slivers."""

_LONGEST = 0.4
"""The part of a period that an edge may span. It must be below a half, also after a merge."""

_MOST_ROUNDS = 12  # Each round of merging costs a pass over the mesh, and merges fewer nodes.


def edge_vectors(mesh: TaggedMesh) -> Floats:
    """Return the vector along each edge, by (cell, edge, axis)."""
    start, end = np.array(EDGES[mesh.dimension]).T
    return np.asarray(mesh.points[mesh.cells[:, end]] - mesh.points[mesh.cells[:, start]])


def bisected(mesh: TaggedMesh, marked: Array) -> TaggedMesh:
    """Bisect the edges that any cell marks, by (cell, edge), and keep the mesh conforming.

    Walls and membranes stay where they are. Bisection alone would also refine a stretched cell
    across its thin directions, since its long edges lie side by side. In a straight mesh, new
    nodes that nearly coincide are therefore merged again.
    """
    local = np.array(EDGES[mesh.dimension])
    ends = np.sort(mesh.cells[:, local], axis=2).reshape(-1, 2)
    numbers = number_rows(ends)
    chosen = np.unique(numbers, return_index=True)[1]
    alike: Ints = np.arange(len(chosen))
    if mesh.period is not None:  # Edges that are whole periods apart are cut together.
        middles = mesh.points[ends[chosen]].mean(axis=1)
        alike = twins(middles, SAME_PLACE * mesh.period.max(), mesh.period)
    cut = np.flatnonzero(np.isin(alike, alike[numbers[marked.ravel()]]))
    cut = cut[np.argsort(alike[cut], kind="stable")]
    lengths = np.linalg.norm(np.diff(mesh.points[ends[chosen[alike[cut]]]], axis=1)[:, 0], axis=1)
    chosen, alone = chosen[cut], np.bincount(alike)[alike[cut]] == 1
    # Cells that share a facet must cut it alike, so all follow one order: longest first.
    order = np.argsort(-np.round(np.log(lengths), 6), kind="stable")
    chosen, lengths = chosen[order], lengths[order]
    corners, parents, places = bisect_in_order(mesh, ends[chosen])
    points = np.vstack([mesh.points, mesh.points[ends[chosen]].mean(axis=1)])
    fine = TaggedMesh(points, corners, mesh.tags[parents], mesh.labels)
    if mesh.order == 1:
        reach = np.append(np.zeros(len(mesh.points)), _SHORT * lengths * alone[order])
        return replace(_merged(fine, reach), period=mesh.period)
    fine = with_edge_nodes(TaggedMesh.compact(points, corners, fine.tags, fine.labels))
    places = np.concatenate([places, places[:, local].mean(axis=2)], axis=1)
    shapes = simplex.shape_functions(places.reshape(-1, mesh.dimension), 2)[0]
    fine.points[fine.cells] = (
        shapes.reshape(*fine.cells.shape, -1) @ mesh.points[mesh.cells[parents]]
    )
    return replace(fine, period=mesh.period)


def within_half_a_period(mesh: TaggedMesh) -> TaggedMesh:
    """Bisect the edges that are too long for the nodes of a periodic mesh to be identified."""
    while mesh.period is not None:
        spans = np.abs(edge_vectors(mesh)[..., : len(mesh.period)] / mesh.period).max(axis=2)
        if spans.max() < _LONGEST:
            break
        mesh = bisected(mesh, spans >= max(_LONGEST, 0.7 * spans.max()))
    return mesh


def bisect_in_order(mesh: TaggedMesh, edges: Ints) -> tuple[Ints, Ints, Floats]:
    """Return the new cells, their parents, and their vertices in the parents' reference cells."""
    local, count = np.array(EDGES[mesh.dimension]), len(mesh.points)
    base = np.array([count + len(edges), 1], np.int64)
    order = np.argsort(edges @ base)
    keys = (edges @ base)[order]
    cells, parents = mesh.corners.astype(np.int64), np.arange(len(mesh.cells))
    places = np.tile(simplex.vertices(mesh.dimension).astype(np.float32), (len(cells), 1, 1))
    finished = []
    while len(cells):
        wanted = np.sort(cells[:, local], axis=2) @ base
        found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        ranks = np.where(keys[found] == wanted, order[found], len(keys))
        rank, edge = ranks.min(axis=1), ranks.argmin(axis=1)
        cut = rank < len(keys)
        finished.append((cells[~cut], parents[~cut], places[~cut]))
        cells, parents, places, rank, pair = (
            np.repeat(array[cut], 2, axis=0)
            for array in (cells, parents, places, rank, local[edge])
        )
        rows = np.arange(len(cells))
        replaced = pair[rows, rows % 2]
        cells[rows, replaced] = count + rank
        places[rows, replaced] = places[rows[:, None], pair].mean(axis=1)
    cells, parents, places = (np.concatenate(part) for part in zip(*finished, strict=True))
    return cells, parents, places.astype(float)


def _merged(mesh: TaggedMesh, reach: Floats) -> TaggedMesh:
    """Collapse the edges that are shorter than the `reach` of both their nodes."""
    local = np.array(EDGES[mesh.dimension])
    for _ in range(_MOST_ROUNDS):
        ends = mesh.cells[:, local].reshape(-1, 2)
        ends = ends[reach[ends].all(axis=1)]
        lengths = np.linalg.norm(np.diff(mesh.points[ends], axis=1)[:, 0], axis=1)
        ends = ends[lengths < reach[ends].min(axis=1)]
        if not len(ends):
            break
        moves = np.unique(np.vstack([ends, ends[:, ::-1]]), axis=0)
        moves = moves[_keeps_the_shape(mesh, moves)]
        if not len(moves):
            break
        cells = _independent(mesh, moves)[mesh.cells]
        whole = np.diff(np.sort(cells, axis=1), axis=1).all(axis=1)
        mesh = replace(mesh, cells=cells[whole], tags=mesh.tags[whole])
    return TaggedMesh.compact(mesh.points, mesh.cells, mesh.tags, mesh.labels)


def _around(simplices: Ints, nodes: Ints, count: int) -> tuple[Ints, Ints]:
    """Return the pairs (index into `nodes`, simplex that has that node)."""
    owners = np.repeat(np.arange(len(simplices)), simplices.shape[1])
    shape = (count, len(simplices))
    incidence = csr_array((np.ones(owners.size, bool), (simplices.ravel(), owners)), shape)
    return incidence[nodes].nonzero()


def _keeps_the_shape(mesh: TaggedMesh, moves: Ints) -> Array:
    """Tell for each (node, target) whether moving the node there leaves cells and walls sound."""
    points = mesh.points

    def volumes(cells: Ints) -> Floats:
        return simplex.determinant(points[cells[:, 1:]] - points[cells[:, :1]])

    move, cell = _around(mesh.cells, moves[:, 0], len(points))
    before, (node, target) = mesh.cells[cell], moves[move].T[..., None]
    kept = volumes(np.where(before == node, target, before)) / volumes(before)
    spoiled = move[(kept < _LEAST_VOLUME) & ~(before == target).any(axis=1)]
    facets = find_walls(mesh).corners(mesh)
    move, facet = _around(facets, moves[:, 0], len(points))
    steps = np.diff(points[moves[move]], axis=1)[:, 0]
    heights = np.abs(np.sum(steps * unit_normals(points[facets[facet]]), axis=1))
    off_wall = move[heights > _COPLANAR * np.linalg.norm(steps, axis=1)]
    return ~np.isin(np.arange(len(moves)), np.append(spoiled, off_wall))


def unit_normals(facets: Floats) -> Floats:
    """Return a unit normal of each flat facet, given its vertices by (facet, vertex, axis)."""
    sides = facets[:, 1:] - facets[:, :1]
    flat = facets.shape[2] == 2
    normals = sides[:, 0, ::-1] * [1, -1] if flat else np.cross(sides[:, 0], sides[:, 1])
    return np.asarray(normals / np.linalg.norm(normals, axis=1, keepdims=True))


def _independent(mesh: TaggedMesh, moves: Ints) -> Ints:
    """Return where each node goes, with at most one node of any cell on the move."""
    moves = moves[np.random.default_rng(0).permutation(len(moves))]
    rank = np.full(len(mesh.points), len(moves))
    np.minimum.at(rank, moves[:, 0], np.arange(len(moves)))
    ranks = rank[mesh.cells]
    rank[mesh.cells[ranks > ranks.min(axis=1, keepdims=True)]] = len(moves)
    targets = np.arange(len(mesh.points))
    nodes, ends = moves[rank[rank < len(moves)]].T
    targets[nodes] = ends
    return targets
