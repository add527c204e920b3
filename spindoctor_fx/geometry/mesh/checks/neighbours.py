"""Check that cells meet at shared facets, and nowhere else, since water crosses only those."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.mesh.checks.raw import RawMesh
from spindoctor_fx.geometry.mesh.facets import facet_corners
from spindoctor_fx.geometry.mesh.numbering import components
from spindoctor_fx.geometry.mesh.simplex import shape_functions
from spindoctor_fx.geometry.mesh.tagged import EDGES

# The corners of the facet opposite each vertex, anticlockwise as seen from outside.
_OUTWARD = {
    2: np.array([[1, 2], [2, 0], [0, 1]]),
    3: np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]]),
}
# A gap narrower than this fraction of a facet's width counts as closed.
_GAP = 1e-4
_CHUNK = 100_000


@dataclass(frozen=True, eq=False)
class Sides:
    """The facets of every cell, sorted so that equal ones follow each other.

    Attributes:
        cell: The cell that has this facet.
        apex: The node of that cell opposite the facet.
        sign: The side of the facet on which the cell lies.
        shared: Whether the next entry is the same facet.
    """

    cell: Ints
    apex: Ints
    sign: Ints
    shared: np.ndarray

    def has_repeats(self) -> bool:
        """Tell whether some cell may be there twice."""
        twins = self.shared[:-1] & (self.apex[1:] == self.apex[:-1])
        return bool(twins.any() or (self.shared[1:] & self.shared[:-1]).any())

    def outer(self) -> tuple[Ints, Ints]:
        """Return the cell and the apex of each facet that has nothing behind it."""
        alone = ~(self.shared | np.roll(self.shared, 1))
        return self.cell[alone], self.apex[alone]


def sides_of(raw: RawMesh) -> Sides:
    """Return the sorted facets of positively oriented cells."""
    corners, dimension = raw.mesh.corners.astype(np.int32), raw.mesh.dimension
    swaps = np.sum([corners[:, a] > corners[:, b] for a, b in EDGES[dimension]], axis=0)
    alternating = np.array([1, -1, 1, -1][: dimension + 1], dtype=np.int8)
    sign = (1 - 2 * (swaps % 2)).astype(np.int8)[:, None] * alternating
    corners.sort(axis=1)
    low, middle, *others = facet_corners(dimension).T
    base = len(raw.points)
    key = (corners[:, low].astype(np.int64) * base + corners[:, middle]).ravel()
    for high in others:
        if base**3 >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + corners[:, high].ravel()
    order = np.argsort(key)
    shared = np.append(np.diff(key[order]) == 0, False)
    return Sides(order // (dimension + 1), corners.ravel()[order], sign.ravel()[order], shared)


def check_sides(raw: RawMesh, sides: Sides) -> None:
    """Refuse a facet unless its cells lie one on either side."""
    for start in np.flatnonzero(sides.shared[1:] & sides.shared[:-1])[:1]:
        cells = np.sort(sides.cell[start : start + 3])
        a, b = raw.elements[cells[1:]]
        raise raw.fault(
            cells[:1],
            f"shares one facet with both {a} and {b}, so they overlap; "
            "correct their node numbers, or mesh again",
        )
    folds = np.flatnonzero(sides.shared[:-1] & (sides.sign[1:] == sides.sign[:-1]))
    if len(folds):
        pairs = sides.cell[[folds, folds + 1]]
        # An inverted cell is at odds with all its neighbours, each of them only with it.
        worst = np.bincount(pairs.ravel()).argmax()
        other = pairs[::-1][pairs == worst][0]
        raise raw.fault(
            np.array([worst]),
            f"is inverted: it overlaps its neighbour {raw.elements[other]}; "
            "check the coordinates and numbers of its nodes, or mesh again",
        )


def check_conformity(raw: RawMesh, cell: Ints, apex: Ints) -> None:
    """Refuse a mesh that has a cell behind an outer facet, given by its `cell` and `apex`."""
    dimension = raw.mesh.dimension
    facet = np.argmax(raw.mesh.corners[cell] == apex[:, None], axis=1)
    corners = raw.cells[cell[:, None], _OUTWARD[dimension][facet]]
    a, b, *c = raw.points[corners.T]
    normals = np.cross(b - a, c[0] - a) if c else (b - a) @ [[0, -1], [1, 0]]
    sizes = np.linalg.norm(normals, axis=1, keepdims=True)
    normals /= sizes
    if c and np.ptp(raw.tags[cell]) == 0 and _is_one_plain_shell(corners, normals):
        return
    centres = (1 - np.eye(dimension + 1)[:, 1:]) / dimension
    weights = shape_functions(centres, raw.mesh.order)[0][facet]
    middles = np.einsum("fn,fnx->fx", weights, raw.points[raw.cells[cell]])
    probes = middles + _GAP * sizes ** (1 / (dimension - 1)) * normals
    for probe, other in _candidates(raw, probes):
        hits = _contains(raw, other, probes[probe]) & (other != cell[probe])
        for hit in np.flatnonzero(hits)[:1]:
            raise _not_conforming(raw, cell[probe[hit]], other[hit], probes[probe[hit]])
    if dimension == 2 and raw.mesh.order == 1:
        _check_outline(raw, cell, np.stack([a, b], axis=1))


def _check_outline(raw: RawMesh, cell: Ints, edges: Floats) -> None:
    """Refuse outer edges that cross, as they do where only the tips of triangles overlap."""
    import shapely

    lines = shapely.linestrings(edges)
    for first, second in shapely.STRtree(lines).query(lines, "crosses").T[:1]:
        place = shapely.get_coordinates(lines[first].intersection(lines[second]))[0]
        raise _not_conforming(raw, cell[first], cell[second], place)


def _not_conforming(raw: RawMesh, here: int, there: int, place: Floats) -> InputError:
    facet, parts = ("a facet", "volumes") if len(place) == 3 else ("an edge", "surfaces")
    return raw.fault(
        np.array([here]),
        f"of compartment {raw.tags[here]} touches or overlaps element {raw.elements[there]} of "
        f"compartment {raw.tags[there]} near ({', '.join(f'{x:.4g}' for x in place)}) without "
        f"sharing {facet}, so no water could cross; make the mesh conforming by meshing all "
        f"{parts} together (in Gmsh, after BooleanFragments or Coherence)",
    )


def _is_one_plain_shell(triangles: Ints, normals: Floats) -> bool:
    """Tell whether the surface is connected, and neither branches nor folds back at an edge.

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
    """Yield batches of probes, each paired with a cell whose bounding box holds it."""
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
    """Tell whether each cell holds its point, by Newton's method where cells are curved."""
    nodes = raw.points[raw.cells[cells]] - points[:, None]
    place = -_solve(nodes[:, 1 : raw.mesh.dimension + 1] - nodes[:, :1], nodes[:, 0])
    step = np.zeros_like(place)
    for _ in range(6 if raw.mesh.order == 2 else 0):
        values, slopes = shape_functions(place, 2)
        step = _solve(slopes.transpose(0, 2, 1) @ nodes, (values[:, None] @ nodes)[:, 0])
        place = np.clip(place - step, -1, 2)
    settled = np.abs(step).max(axis=1) < 1e-6
    return settled & (place.min(axis=1) >= -1e-9) & (place.sum(axis=1) <= 1 + 1e-9)


def _solve(vectors: Floats, target: Floats) -> Floats:
    """Return the weights with which the vectors add up to the target, or NaN if they are flat."""
    if vectors.shape[1] == 2:
        duals = vectors[:, ::-1, ::-1] * [[1, -1], [-1, 1]]
    else:
        duals = np.cross(np.roll(vectors, -1, axis=1), np.roll(vectors, -2, axis=1))
    volume = np.einsum("cx,cx->c", duals[:, 0], vectors[:, 0])
    return np.einsum("cvx,cx->cv", duals, target) / np.where(volume, volume, np.nan)[:, None]
