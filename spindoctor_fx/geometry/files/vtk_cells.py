"""Convert VTK's types of cell to tetrahedra and faces."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.files.elements import (
    VTK_ORDER,
    Faces,
    damaged,
    mixed_orders,
    not_tetrahedra,
)
from spindoctor_fx.geometry.files.pieces import Piece
from spindoctor_fx.geometry.mesh.facets import number_rows

# The numbers of VTK's vtkCellType.h.
_STRIP, _POLYGON, _PIXEL, _QUADRATIC_POLYGON, _BEZIER = 6, 7, 8, 36, 78
_LINES = (0, 1, 2, 3, 4, 21, 35, 68, 75)
_CORNERS = {5: 3, 22: 3, 34: 3, 69: 3, 76: 3, 9: 4, 23: 4, 28: 4, 30: 4, 70: 4, 77: 4}
_FACES = (*_CORNERS, _STRIP, _POLYGON, _PIXEL, _QUADRATIC_POLYGON)
_TETRAHEDRA = (10, 24, 71, _BEZIER)
_BEZIER_FACES = (76, 77)
_POLYHEDRA = (41, 42)
_REFUSED = {
    "voxel": (11,),
    "hexahedral": (12, 25, 29, 33, 72, 79),
    "prism": (13, 15, 16, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_EDGES = [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]
_DEGREES = {math.comb(degree + 3, 3): degree for degree in range(1, 11)} | {15: 2}
# In vtkGhostType: a cell that another piece owns, and one that is hidden.
_LEFT_OUT = 1 | 32


def piece_of(path: Path, grid: dict[str, Any]) -> Piece:
    """Return the cells of a grid from `vtk_process`, without its ghost cells."""
    types = grid["types"]
    for kind in np.setdiff1d(types, (*_LINES, *_FACES, *_TETRAHEDRA, *_POLYHEDRA)):
        name = next((name for name, kinds in _REFUSED.items() if kind in kinds), f"type {kind}")
        raise not_tetrahedra(path, name)
    points, offsets, arrays = grid["points"], grid["offsets"], dict(grid["arrays"])
    sizes = np.diff(offsets)
    if any(len(values) != len(types) for values in (sizes, *arrays.values())):
        raise damaged(path, "a cell array does not have one value for each cell")
    if offsets[0] or (sizes < 0).any() or offsets[-1] > len(grid["nodes"]):
        raise damaged(path, "its offsets do not fit its connectivity")
    owned = arrays.pop("vtkGhostType", np.zeros(len(types))).astype(int) & _LEFT_OUT == 0

    def nodes_of(cells: Ints) -> Ints:
        return np.asarray(grid["nodes"][offsets[cells, None] + np.arange(sizes[cells[0]])])

    solid = np.flatnonzero(owned & np.isin(types, (*_TETRAHEDRA, *_POLYHEDRA)))
    if not len(solid):
        flat = owned & np.isin(types, _FACES) & (sizes > 2)
        faces = []
        for kind, size in np.unique(np.column_stack([types, sizes])[flat], axis=0).tolist():
            cells = np.flatnonzero(flat & (types == kind) & (sizes == size))
            block = _faces(kind, nodes_of(cells))
            faces.append(replace(block, elements=np.repeat(cells, len(block.nodes) // len(cells))))
            if kind in _BEZIER_FACES and size > block.corners:  # Its nodes are not on the face.
                warn(f"{path}: its Bezier faces are taken as flat ones with straight edges")
                faces[-1] = replace(faces[-1], nodes=block.nodes[:, : block.corners])
        return Piece(points, arrays=arrays, faces=faces, block=grid["block"])
    if (np.isin(types[solid], _POLYHEDRA) & (sizes[solid] != 4)).any():
        raise not_tetrahedra(path, "polyhedral")
    if not np.isin(sizes[solid], list(_DEGREES)).all():
        raise damaged(path, "a tetrahedron has a wrong number of nodes")
    if np.ptp(sizes[solid]):
        raise mixed_orders(path)
    nodes, is_bezier = nodes_of(solid), bool((types[solid] == _BEZIER).any())
    if is_bezier and grid["rational"]:
        raise not_tetrahedra(path, "rational Bezier")
    if (degree := _DEGREES[nodes.shape[1]]) > 2 or (is_bezier and degree == 2):
        points, nodes = _quadratic(path, points, nodes, degree, is_bezier)
    arrays = {name: values[solid] for name, values in arrays.items()}
    return Piece(points, solid, nodes[:, VTK_ORDER[: nodes.shape[1]]], arrays, block=grid["block"])


def _faces(kind: int, nodes: Ints) -> Faces:
    size: int = nodes.shape[1]
    if kind == _STRIP:
        triangles = [[i + i % 2, i + 1 - i % 2, i + 2] for i in range(size - 2)]
        return Faces(nodes[:, triangles].reshape(-1, 3), 3)
    if kind == _PIXEL and size == 4:
        return Faces(nodes[:, [0, 1, 3, 2]], 4)
    return Faces(nodes, size // 2 if kind == _QUADRATIC_POLYGON else _CORNERS.get(kind, size))


def _quadratic(
    path: Path, points: Floats, nodes: Ints, degree: int, is_bezier: bool
) -> tuple[Floats, Ints]:
    """Return 10-node tetrahedra with the same corners and the same middles of the edges."""
    if nodes.min() < 0 or nodes.max() >= len(points):
        raise InputError(f"{path}: a cell has a node that is not in the file; export it again")
    steps = np.arange(degree + 1)
    if is_bezier:
        weights = np.array([math.comb(degree, i) for i in steps]) / 2**degree
    else:
        others = [np.delete(steps, i) for i in steps]
        weights = np.array([np.prod((degree / 2 - o) / (i - o)) for i, o in enumerate(others)])
    ends = nodes[:, _EDGES].reshape(-1, 2)
    inner = nodes[:, 4 : 4 + 6 * (degree - 1)].reshape(len(ends), -1)
    _, first, edge = np.unique(
        number_rows(np.sort(ends, axis=1)), return_index=True, return_inverse=True
    )
    along = points[np.column_stack([ends[:, 0], inner, ends[:, 1]])[first]]
    corners, own = np.unique(nodes[:, :4], return_inverse=True)
    # DOLFINx spaces the nodes of a straight edge unevenly, so only their distance from it counts.
    chords = along[:, -1:] - along[:, :1]
    aside = np.linalg.norm(np.cross(along - along[:, :1], chords), axis=2)
    # Coordinates in single precision are this far from straight.
    if (aside <= 1e-6 * np.abs(along).max() * np.linalg.norm(chords, axis=2)).all():
        return points[corners], own.reshape(-1, 4)
    if degree > 2:
        warn(f"{path}: its curved tetrahedra of order {degree} are read as ones of order 2")
    cells = np.hstack([own.reshape(-1, 4), len(corners) + edge.reshape(-1, 6)])
    return np.vstack([points[corners], weights @ along]), cells
