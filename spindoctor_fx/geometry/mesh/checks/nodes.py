"""Check for nodes that are unused, not finite, or doubled."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.mesh.checks.raw import RawMesh
from spindoctor_fx.geometry.mesh.facets import number_rows
from spindoctor_fx.geometry.mesh.numbering import components
from spindoctor_fx.geometry.mesh.tagged import EDGES

# This direction lies in no plane of a lattice, so distinct nodes rarely have one height along it.
_SKEW = np.sqrt([0.17, 0.31, 0.52])
# Beyond this, the sixth power of a length overflows.
_LARGEST = 1e40


def without_unused(raw: RawMesh) -> RawMesh:
    """Return the mesh without the nodes that no cell has."""
    used = np.zeros(len(raw.points), dtype=bool)
    used[raw.cells] = True
    if used.all():
        return raw
    cells = (np.cumsum(used) - 1)[raw.cells]
    return replace(raw, points=raw.points[used], nodes=raw.nodes[used], cells=cells)


def check_coordinates(raw: RawMesh) -> None:
    """Refuse NaN and infinity."""
    for node in np.flatnonzero(~(np.abs(raw.points) < _LARGEST).all(axis=1))[:1]:
        raise InputError(
            f"{raw.path}: node {raw.nodes[node]} is at {tuple(raw.points[node].tolist())}; "
            "give it finite coordinates, or export the mesh again"
        )


def merged(raw: RawMesh, shortest_edge: float) -> RawMesh:
    """Return the mesh with one node wherever it had several."""
    tolerance = min(1e-6 * float(np.ptp(raw.points, axis=0).max()), 1e-3 * shortest_edge)
    root = components(len(raw.points), *_close_pairs(raw.points, tolerance))
    doubles = np.flatnonzero(root != np.arange(len(root)))
    if not len(doubles):
        return raw
    if not raw.partitioned:
        warn(
            f"{raw.path}: merged {len(doubles)} doubled nodes, such as {raw.nodes[doubles[0]]} "
            f"with {raw.nodes[root[doubles[0]]]}, which would have made an impermeable slit; "
            "if a wall is meant, put two compartments there and set their permeability"
        )
    return without_unused(replace(raw, cells=root[raw.cells]))


def check_edge_nodes(raw: RawMesh) -> None:
    """Refuse curved cells that disagree on the node of an edge."""
    if raw.mesh.order == 1:
        return
    edges = EDGES[raw.mesh.dimension]
    ends = np.sort(raw.cells[:, edges], axis=2).reshape(-1, 2)
    edge, node = number_rows(ends), raw.cells[:, -len(edges) :].ravel()
    agreed = np.empty(edge.max() + 1, dtype=node.dtype)
    agreed[edge] = node
    if len(cells := np.unique(np.flatnonzero(agreed[edge] != node) // len(edges))):
        raise raw.fault(
            cells, "and a neighbour have different nodes on one edge; export elements of order 1"
        )


def _close_pairs(points: Floats, tolerance: float) -> tuple[Ints, Ints]:
    """Sweep along one direction, comparing each point with the next, the one after, and so on."""
    height = (points * _SKEW[: points.shape[1]]).sum(axis=1)
    order = np.argsort(height)
    height = np.append(height[order], np.inf)
    pairs = [np.empty((2, 0), dtype=np.int64)]
    active, step = np.arange(len(points)), 1
    while len(active := active[height[active + step] - height[active] <= tolerance]):
        pair = order[[active, active + step]]
        close = np.linalg.norm(points[pair[0]] - points[pair[1]], axis=1) <= tolerance
        pairs.append(pair[:, close])
        # The partner carries on the search, so a point that is there n times costs n, not n².
        active, step = active[~close], step + 1
    first, second = np.hstack(pairs)
    return first, second
