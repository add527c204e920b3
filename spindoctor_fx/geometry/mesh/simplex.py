"""The reference simplex gives shape functions, quadrature, subdivision and Jacobians."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh.tagged import EDGES, TaggedMesh

_CHUNK = 50_000
_MIRROR = {2: [1, 0, 2, 4, 3, 5], 3: [1, 0, 2, 3, 4, 7, 8, 5, 6, 9]}


def vertices(dimension: int) -> Floats:
    """Return the vertices of the reference simplex."""
    return np.vstack([np.zeros(dimension), np.eye(dimension)])


def shape_functions(points: Floats, order: int) -> tuple[Floats, Floats]:
    """Return the values (point, node) and gradients (point, node, axis) at reference points."""
    count, dimension = points.shape
    values = np.column_stack([1 - points.sum(axis=1), points])
    slopes = np.vstack([-np.ones(dimension), np.eye(dimension)])
    if order == 1:
        return values, np.broadcast_to(slopes, (count, *slopes.shape))
    a, b = np.array(EDGES[dimension]).T
    column = values[:, :, None]
    return (
        np.hstack([values * (2 * values - 1), 4 * values[:, a] * values[:, b]]),
        np.hstack(
            [(4 * column - 1) * slopes, 4 * (column[:, a] * slopes[b] + column[:, b] * slopes[a])]
        ),
    )


def quadrature(dimension: int, degree: int) -> tuple[Floats, Floats]:
    """Return points and weights that integrate polynomials of this degree over the simplex."""
    if dimension == 0:
        return np.zeros((1, 0)), np.ones(1)
    import basix

    cell = (basix.CellType.interval, basix.CellType.triangle, basix.CellType.tetrahedron)
    return basix.make_quadrature(cell[dimension - 1], degree)


def subdivision(dimension: int, parts: int) -> tuple[Floats, Ints]:
    """Return the lattice with `parts` intervals to an edge, and equal simplices that fill it."""
    # Freudenthal's: walk from a lattice point along each axis once, in the sorted cone.
    lattice = [
        p
        for p in itertools.product(range(parts + 1), repeat=dimension)
        if list(p) == sorted(p, reverse=True)
    ]
    number = {p: i for i, p in enumerate(lattice)}
    steps = np.eye(dimension, dtype=int)
    cells = []
    for start, axes in itertools.product(lattice, itertools.permutations(range(dimension))):
        walk = [tuple(p) for p in np.cumsum([start, *steps[list(axes)]], axis=0).tolist()]
        if all(p in number for p in walk):
            cells.append([number[p] for p in walk])
    return -np.diff(np.array(lattice), axis=1, append=0) / parts, np.array(cells)


def determinant(matrices: Floats) -> Floats:
    """Return the determinants of many matrices up to 3 x 3, faster than LAPACK would."""
    m = np.moveaxis(matrices, (-2, -1), (0, 1))
    if len(m) == 1:
        return m[0, 0]
    if len(m) == 2:
        return m[0, 0] * m[1, 1] - m[0, 1] * m[1, 0]
    return (
        m[0, 0] * (m[1, 1] * m[2, 2] - m[1, 2] * m[2, 1])
        - m[0, 1] * (m[1, 0] * m[2, 2] - m[1, 2] * m[2, 0])
        + m[0, 2] * (m[1, 0] * m[2, 1] - m[1, 1] * m[2, 0])
    )


def jacobians(mesh: TaggedMesh, cells: Ints, points: Floats) -> Iterator[Floats]:
    """Yield the Jacobians (cell, point, axis, reference axis) of rows of nodes, in chunks."""
    gradients = shape_functions(points, mesh.order)[1]
    for start in range(0, len(cells), _CHUNK):
        nodes = mesh.points[cells[start : start + _CHUNK]]
        yield np.tensordot(nodes - nodes[:, :1], gradients, (1, 1)).transpose(0, 2, 1, 3)


def cell_volumes(mesh: TaggedMesh) -> Floats:
    """Return the volume of each cell, which is exact for curved cells too."""
    points, weights = quadrature(mesh.dimension, mesh.dimension * (mesh.order - 1))
    chunks = jacobians(mesh, mesh.cells, points)
    return np.concatenate([np.abs(determinant(chunk) @ weights) for chunk in chunks])


def mirrored(mesh: TaggedMesh, which: Array) -> TaggedMesh:
    """Return the mesh in which vertices 0 and 1 of some cells have changed places."""
    cells = mesh.cells.copy()
    cells[which] = cells[which][:, _MIRROR[mesh.dimension][: cells.shape[1]]]
    return replace(mesh, cells=cells)


def oriented(mesh: TaggedMesh) -> TaggedMesh:
    """Return the mesh in which the vertices of every cell are in positive order."""
    starts = range(0, len(mesh.cells), _CHUNK)
    corners = (mesh.points[mesh.corners[start : start + _CHUNK]] for start in starts)
    return mirrored(mesh, np.concatenate([determinant(c[:, 1:] - c[:, :1]) < 0 for c in corners]))


def distortion(mesh: TaggedMesh, signed: bool = False) -> Floats:
    """Return each cell's least Jacobian over its greatest: 1 if straight, <= 0 if tangled.

    If `signed`, the cells were positive once, and one that is now all negative is tangled too.
    """
    if mesh.order == 1:
        return np.ones(len(mesh.cells))
    ratios = []
    for chunk in jacobians(mesh, mesh.cells, subdivision(mesh.dimension, 3)[0]):
        values = determinant(chunk)
        if not signed:
            values *= np.sign(values.sum(axis=1, keepdims=True))
        ratios.append(values.min(axis=1) / np.maximum(np.abs(values).max(axis=1), 1e-300))
    return np.concatenate(ratios)


def unit(vectors: Floats) -> Floats:
    """Return the vectors scaled to length 1, or 0 where they are 0."""
    return np.asarray(vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-300))
