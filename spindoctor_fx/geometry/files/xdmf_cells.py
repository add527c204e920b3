"""The Geometry and the Topology of an XDMF grid."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.files.elements import (
    VTK_ORDER,
    damaged,
    mixed_orders,
    not_tetrahedra,
    run_of,
)
from spindoctor_fx.geometry.files.pieces import Piece
from spindoctor_fx.geometry.files.surface import Faces
from spindoctor_fx.geometry.files.xdmf_items import array_of

# The nodes of each type of cell, by its code in a mixed topology; and the codes by name.
_TETRAHEDRA = {6: 4, 38: 10}
_SIZES = _TETRAHEDRA | {4: 3, 5: 4, 34: 3, 35: 9, 36: 6, 37: 8}
_POLYGON = 3
_COUNTED = (1, 2, _POLYGON)
_CORNERS = {4: 3, 36: 3, 5: 4, 35: 4, 37: 4}
_CODES = {
    **{"tetrahedron": 6, "tetrahedron_10": 38, "tet_10": 38, "polygon": _POLYGON},
    **{"triangle": 4, "triangle_6": 36, "tri_6": 36, "quadrilateral": 5},
    **{"quadrilateral_8": 37, "quad_8": 37, "quadrilateral_9": 35, "quad_9": 35},
}


def points_of(path: Path, geometry: Element) -> Floats:
    """Return the coordinates, with z = 0 for a mesh in the plane."""
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if kind == "X_Y_Z":
        axes = [array_of(path, geometry, axis).ravel() for axis in range(3)]
        if len({len(axis) for axis in axes}) == 1:
            return np.column_stack(axes)
    else:
        values, width = array_of(path, geometry), 2 if kind == "XY" else 3
        width = values.shape[1] if values.ndim == 2 and values.shape[1] == 2 else width
        if values.size % width == 0:
            return np.pad(values.reshape(-1, width), [(0, 0), (0, 3 - width)])
    raise damaged(path, "its Geometry does not hold whole points")


def cells_of(path: Path, grid: Element) -> Piece:
    """Return the tetrahedra and the faces of a grid, as yet without points."""
    topology = grid.findall("Topology")[0]
    kind = (topology.get("TopologyType") or topology.get("Type") or "untyped").lower()
    runs: list[tuple[int, Ints]] = []
    if kind == "mixed":
        runs = list(_mixed(path, array_of(path, topology).ravel().astype(np.int64)))
    elif code := _CODES.get(kind):
        values = array_of(path, topology).astype(np.int64)
        given = topology.get("NodesPerElement", "")
        size = _SIZES.get(code) or (int(given) if given.isdecimal() else values.shape[-1])
        if not size or values.size % size:
            raise damaged(path, "its Topology does not hold whole cells")
        runs = [(code, values.reshape(-1, size))]
    elif not kind.startswith(("polyvertex", "polyline", "edge")):
        raise not_tetrahedra(path, kind)
    base = int(topology.get("BaseOffset") == "1")
    elements, nodes, faces, count = [np.empty(0, int)], [], [], 0
    for code, rows in runs:
        if code in _TETRAHEDRA:
            elements.append(count + np.arange(len(rows)))
            nodes.append(rows[:, VTK_ORDER[: rows.shape[1]]] - base)
        elif code in _CORNERS or (code == _POLYGON and rows.shape[1] > 2):
            faces.append(Faces(rows - base, _CORNERS.get(code) or rows.shape[1]))
        count += len(rows)
    if len({part.shape[1] for part in nodes}) > 1:
        raise mixed_orders(path)
    cells = np.concatenate(nodes or [np.empty((0, 4), int)])
    return Piece(np.empty((0, 3)), np.concatenate(elements), cells, faces=faces)


def _mixed(path: Path, stream: Ints) -> Iterator[tuple[int, Ints]]:
    """Yield the code and the nodes of each run of like cells."""
    while len(stream):
        code = int(stream[0])
        if code in _COUNTED:
            marks, size = 2, max(0, int(stream[1:2].clip(max=len(stream)).sum()))
        elif code in _SIZES:
            marks, size = 1, _SIZES[code]
        else:
            raise not_tetrahedra(path, "hexahedral, prism or other")
        if not len(run := run_of(stream, marks + size, marks)):
            raise damaged(path, "its Topology ends within a cell")
        yield code, run[:, marks:]
        stream = stream[run.size :]
