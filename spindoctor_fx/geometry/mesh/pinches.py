"""Part a cross-section's compartment where it touches itself in one point.

No water passes through a point. But elements that share a node would let some through, and less
only with the logarithm of their size, which no estimate of the error can see.
"""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Ints
from spindoctor_fx.geometry.mesh.bisection import bisect_in_order
from spindoctor_fx.geometry.mesh.facets import facet_numbers, find_walls, number_rows
from spindoctor_fx.geometry.mesh.numbering import components
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_TIP = 0.01
"""The part of its edges that a tip loses. The area that changes hands goes with its square."""

_MOST_ROUNDS = 12


def _fans(mesh: TaggedMesh) -> tuple[Ints, Ints]:
    """Return the fan of each corner of each cell, and the fans that are not the first of theirs.

    A fan is a set of triangles of one compartment that hang together around a node.
    """
    nodes, tags = mesh.glued.ravel(), np.repeat(mesh.tags, 3)
    edges = facet_numbers(mesh)[:, [[1, 2], [0, 2], [0, 1]]].ravel()
    links = number_rows(np.column_stack([edges, np.repeat(nodes, 2), np.repeat(tags, 2)]))
    corners = np.repeat(np.arange(len(nodes)), 2)
    fans = components(len(nodes) + links.max() + 1, corners, len(nodes) + links)[: len(nodes)]
    distinct = np.unique(fans)
    firsts = np.unique(number_rows(np.column_stack([nodes, tags])[distinct]), return_index=True)[1]
    return fans.reshape(-1, 3), np.delete(distinct, firsts)


def without_pinches(mesh: TaggedMesh) -> TaggedMesh:
    """Give the very tip of all but one fan at a node to what lies beside it, in a straight mesh."""
    for _ in range(_MOST_ROUNDS):
        fans, extra = _fans(mesh)
        if not len(extra):
            break
        # Of tips that share a triangle or a node, only the first is cut in one round.
        rank = np.full(len(mesh.points), fans.size)
        np.minimum.at(rank, mesh.glued.ravel()[extra], extra)
        least, ranks = rank.copy(), rank[mesh.glued]
        np.minimum.at(least, mesh.glued, ranks.min(axis=1, keepdims=True))
        mesh = _cut(mesh, np.where(np.isin(fans, rank[least == rank]), fans, -1))
    return mesh


def _cut(mesh: TaggedMesh, fans: Ints) -> TaggedMesh:
    """Cut the tips off the fans, which are given by (cell, corner), or else are -1."""
    count, walls = len(mesh.points), find_walls(mesh)
    pairs = np.array([(a, b) for a in range(3) for b in range(3) if a != b])
    keys = mesh.glued[:, pairs] @ [count, 1]
    edges = np.unique(mesh.cells[:, pairs][np.isin(keys, keys[fans[:, pairs[:, 0]] >= 0])], axis=0)
    cells, parents, _ = bisect_in_order(mesh, np.sort(edges, axis=1))
    tips, ends = mesh.points[edges.T]
    points, tags = np.vstack([mesh.points, tips + _TIP * (ends - tips)]), mesh.tags[parents]
    beside = np.zeros(fans.size, int)  # A tip beside a hole is dropped, which the tag 0 marks.
    own = fans[walls.cell[:, None], (walls.facet[:, None] + [1, 2]) % 3].max(axis=1)
    beside[own[own >= 0]] = np.where(walls.beyond < 0, 0, mesh.tags[walls.beyond])[own >= 0]
    fan, corner = fans[parents].max(axis=1), fans[parents].argmax(axis=1)
    at_tip = (fan >= 0) & (cells == mesh.cells[parents, corner][:, None]).any(axis=1)
    tags[at_tip] = beside[fan[at_tip]]
    found = TaggedMesh.compact(points, cells[tags > 0], tags[tags > 0], mesh.labels)
    return replace(found, period=mesh.period)
