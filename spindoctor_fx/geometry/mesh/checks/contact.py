"""Parts of a mesh that touch or overlap without sharing facets.

Water cannot cross a facet that has only one cell, so just beyond each there must be no other.
"""

from collections.abc import Iterator

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh.checks.graph import components
from spindoctor_fx.geometry.mesh.checks.raw import RawMesh
from spindoctor_fx.geometry.mesh.simplex import shape_functions

# The corners of the facet opposite each vertex, anticlockwise as seen from outside.
_OUTWARD = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
# A gap narrower than this fraction of a facet's width counts as contact.
_GAP = 1e-4
_CHUNK = 100_000


def check_contact(raw: RawMesh, cell: Ints, apex: Ints) -> None:
    """Refuse a mesh that has a cell behind an outer facet, given by its `cell` and `apex`."""
    facet = np.argmax(raw.cells[cell, :4] == apex[:, None], axis=1)
    triangles = raw.cells[cell[:, None], _OUTWARD[facet]]
    a, b, c = raw.points[triangles.T]
    normals = np.cross(b - a, c - a)
    areas = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= areas
    if np.ptp(raw.tags[cell]) == 0 and _is_one_plain_shell(triangles, normals):
        return
    centres = (1 - np.eye(4)[:, 1:]) / 3
    weights = shape_functions(centres, raw.mesh.order)[0][facet]
    probes = np.einsum("fn,fnx->fx", weights, raw.points[raw.cells[cell]])
    probes += _GAP * np.sqrt(areas) * normals
    for probe, other in _candidates(raw, probes):
        hits = _contains(raw, other, probes[probe]) & (other != cell[probe])
        for hit in np.flatnonzero(hits)[:1]:
            here, there = cell[probe[hit]], other[hit]
            place = ", ".join(f"{x:.4g}" for x in probes[probe[hit]])
            raise raw.fault(
                np.array([here]),
                f"of compartment {raw.tags[here]} touches or overlaps element "
                f"{raw.elements[there]} of compartment {raw.tags[there]} near ({place}) without "
                "sharing a facet, so no water could cross; make the mesh conforming by meshing "
                "all volumes together (in Gmsh, after BooleanFragments or Coherence)",
            )


def _is_one_plain_shell(triangles: Ints, normals: Floats) -> bool:
    """Whether the surface is in one piece that neither branches nor folds back at an edge.

    Such a surface has no slit, which spares most meshes the search.
    """
    start, end = triangles.ravel().astype(np.int64), np.roll(triangles, 1, axis=1).ravel()
    key = np.minimum(start, end) * (start.max() + 1) + np.maximum(start, end)
    order = np.argsort(key)
    if (key[order[2::2]] == key[order[:-2:2]]).any():
        return False
    left, right = order[::2] // 3, order[1::2] // 3
    if (np.einsum("ex,ex->e", normals[left], normals[right]) < -0.999).any():
        return False
    return not components(len(triangles), left, right).any()


def _candidates(raw: RawMesh, probes: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Batches of probes, each paired with a cell whose bounding box holds it."""
    from scipy.spatial import KDTree

    low = high = raw.points[raw.cells[:, 0]]
    for column in raw.cells.T[1:]:
        node = raw.points[column]
        low, high = np.minimum(low, node), np.maximum(high, node)
    reach = (high - low).max(axis=1) / 2
    # Cells are searched among those of like size, or the largest would set the reach of all.
    size = np.floor(2 * np.log2(reach))
    probe_tree = KDTree(probes, balanced_tree=False)
    for level in np.unique(size):
        alike = np.flatnonzero(size == level)
        for cells in np.array_split(alike, -(-len(alike) // _CHUNK)):
            tree = KDTree((low[cells] + high[cells]) / 2, balanced_tree=False)
            pairs = tree.sparse_distance_matrix(
                probe_tree, reach[cells].max(), p=np.inf, output_type="ndarray"
            )
            for start in range(0, len(pairs), _CHUNK):
                batch = pairs[start : start + _CHUNK]
                probe, cell = batch["j"], cells[batch["i"]]
                inside = ((low[cell] <= probes[probe]) & (probes[probe] <= high[cell])).all(axis=1)
                yield probe[inside], cell[inside]


def _contains(raw: RawMesh, cells: Ints, points: Floats) -> Array:
    """Whether each cell holds its point, by Newton's method, whose first step suits flat sides."""
    nodes = raw.points[raw.cells[cells]] - points[:, None]
    place = -_solve(nodes[:, 1:4] - nodes[:, :1], nodes[:, 0])
    step = np.zeros_like(place)
    for _ in range(6 if raw.mesh.order == 2 else 0):
        values, slopes = shape_functions(place, 2)
        step = _solve(slopes.transpose(0, 2, 1) @ nodes, (values[:, None] @ nodes)[:, 0])
        place = np.clip(place - step, -1, 2)
    settled = np.abs(step).max(axis=1) < 1e-6
    return settled & (place.min(axis=1) >= -1e-9) & (place.sum(axis=1) <= 1 + 1e-9)


def _solve(vectors: Floats, target: Floats) -> Floats:
    """The weights with which three vectors add up to the target; NaN where they are coplanar."""
    duals = np.cross(np.roll(vectors, -1, axis=1), np.roll(vectors, -2, axis=1))
    volume = np.einsum("cx,cx->c", duals[:, 0], vectors[:, 0])
    return np.einsum("cvx,cx->cv", duals, target) / np.where(volume, volume, np.nan)[:, None]
