"""Read the XML of an XDMF file, and the arrays of its grids."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import decode, read_bytes
from spindoctor_fx.geometry.files.elements import (
    VTK_ORDER,
    Faces,
    damaged,
    mixed_orders,
    not_tetrahedra,
    run_of,
)
from spindoctor_fx.geometry.files.pieces import Piece

_KINDS = {"Float": "f", "Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}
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


def parse(path: Path, content: bytes | None = None) -> Element:
    """Return the XML of a file, or of its `content` if that had to be decompressed."""
    try:
        text = decode(read_bytes(path) if content is None else content, path)
        return ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise damaged(path, f"its XML is wrong ({error})") from None


def resolved(path: Path) -> Element:
    """Return the XML of an XDMF file, with each reference replaced by what it refers to."""
    root = parse(path)
    for parent in list(root.iter()):
        for child in list(parent):
            if child.tag.endswith("}include"):
                if child.get("href"):
                    raise InputError(
                        f"{path} includes other XML files, which is not supported; "
                        "write mesh and tags to one file"
                    )
                query = child.get("xpointer", "").removeprefix("xpointer(").removesuffix(")")
            elif query := child.get("Reference", ""):
                query = (child.text or "").strip() if query == "XML" else query
            else:
                continue
            if targets := _targets(root, query):
                index = list(parent).index(child)
                parent[index : index + 1] = targets
    return root


def _targets(root: Element, query: str) -> list[Element]:
    """ElementTree's XPath lacks the `*[self::A or self::B]` that FEniCS and meshio write."""
    stem, _, last = re.sub("^/Xdmf", "", query).rpartition("/")
    try:
        found = [root.find(f".{stem}/{tag}") for tag in re.findall(r"self::(\w+)", last) or [last]]
    except (SyntaxError, KeyError, TypeError):
        return []
    # Only what holds no further references is taken, so that there can be no cycle.
    return [
        target
        for target in found
        if target is not None
        and not any(e.get("Reference") or e.tag.endswith("}include") for e in target.iter())
    ]


def file_of(path: Path, item: Element) -> Path | None:
    """Return the file that holds the array of a DataItem, or None if the XML does."""
    text = (item.text or "").strip()
    name = {"HDF": text.rpartition(":")[0], "Binary": text}.get(item.get("Format", "XML"))
    return None if name is None else path.parent / name


def declared_type(item: Element) -> str:
    """Return the type of number that a DataItem names, or else ""."""
    return item.get("DataType") or item.get("NumberType") or ""


def array_of(path: Path, owner: Element, index: int = 0) -> Array:
    """Return the numbers in the DataItem with this index of a Geometry, Topology or Attribute."""
    item = next(iter(owner.findall("DataItem")[index:]), None)
    if item is None or item.get("Reference") or item.get("ItemType", "Uniform") != "Uniform":
        raise InputError(
            f"{path}: its {owner.tag} is no plain array, which is not supported; "
            "export the mesh as .vtu"
        )
    source, text = file_of(path, item), (item.text or "").strip()
    if source:
        read_bytes(source, limit=1)
    try:
        shape = [int(size) for size in item.get("Dimensions", "-1").split()]
        declared = declared_type(item)
        kind = _KINDS[declared or "Float"]
        if source is None:
            # DOLFINx does not say that its tags are integers.
            is_real = kind == "f" if declared else re.search(r"[^-\d\s]|\d{19}", text)
            values = np.array(text.split(), dtype=np.float64 if is_real else np.int64)
        elif item.get("Format") == "Binary":
            order = ">" if item.get("Endian") == "Big" else "<"
            dtype = order + kind + ("1" if "Char" in declared else item.get("Precision", "4"))
            values = np.fromfile(source, dtype, math.prod(shape), offset=int(item.get("Seek", 0)))
        else:
            values = _dataset(source, text.rpartition(":")[2])
        if values.dtype.kind not in "iuf":
            raise TypeError("they are not real numbers")
        return values.reshape(shape)
    except (OSError, LookupError, ValueError, TypeError, OverflowError, RuntimeError) as error:
        reason = f"the numbers of the {owner.tag} cannot be read ({str(error)[:100]})"
        raise damaged(source or path, reason) from None


def _dataset(path: Path, name: str) -> Array:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        return np.asarray(file[name][()])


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
            faces.append(
                Faces(
                    rows - base, _CORNERS.get(code) or rows.shape[1], count + np.arange(len(rows))
                )
            )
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
