"""Read DOLFIN's XML, perhaps compressed, with cell markers within it or in files beside it.

meshio's reader passes over the markers within the file, and does not notice missing entries.
"""

import glob
import gzip
import re
import zlib
from dataclasses import replace
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_bytes
from spindoctor_fx.geometry.files.elements import Faces, Surface, damaged, not_tetrahedra
from spindoctor_fx.geometry.files.pieces import Piece, form_section, joined
from spindoctor_fx.geometry.files.xdmf_items import parse
from spindoctor_fx.geometry.mesh.checks import RawMesh

_ENDING = re.compile(r"\.xml(\.gz)?$", re.IGNORECASE)
_CELL_FUNCTION = re.compile(rb"""<mesh_?(function|value_collection)\b[^>]*\bdim=["']([23])""")
_FUNCTIONS = ("mesh_function", "meshfunction", "mesh_value_collection")
_CORNERS = {"tetrahedron": 4, "triangle": 3}


def sources(path: Path) -> list[Path]:
    """Return the file and the cell functions beside it."""
    return [path, *_beside(path, _cell_dimension(path)).values()]


def read(path: Path, tags: str | None) -> RawMesh | Surface:
    """Read the mesh. `tags` names the cell function with the compartments."""
    mesh = next(parse(path, _content(path)).iter("mesh"), None)
    if mesh is None or mesh.find("vertices") is None:
        raise InputError(
            f"{path} has no <mesh> with <vertices>, so it is not a mesh in DOLFIN's XML; "
            "if it holds markers, give the mesh that they belong to"
        )
    if (kind := mesh.get("celltype", "tetrahedron")) not in _CORNERS:
        raise not_tetrahedra(path, kind)
    axes = list("xy" if mesh.get("dim") == "2" else "xyz")
    points = _listed(path, mesh.find("vertices"), axes, float)
    nodes = _listed(path, mesh.find("cells"), [f"v{i}" for i in range(_CORNERS[kind])], int)
    piece, dimension = Piece(points, np.arange(len(nodes)), nodes), _CORNERS[kind] - 1
    if kind == "triangle":
        piece = Piece(points, faces=[Faces(nodes, 3, piece.elements)])
        if not form_section(path, [piece]):
            return joined(path, [piece], tags, {})
    owners = [(path, "domains", owner) for owner in mesh.findall("domains")]
    owners += [(path, entry.get("name", ""), entry) for entry in mesh.findall("data/data_entry")]
    owners += [
        (file, name, parse(file, _content(file))) for name, file in _beside(path, dimension).items()
    ]
    markers = {name: _markers(file, owner, len(nodes), dimension) for file, name, owner in owners}
    arrays = {name: values for name, values in markers.items() if values is not None}
    return joined(path, [replace(piece, arrays=arrays)], tags, {})


def _content(path: Path, limit: int = -1) -> bytes:
    if read_bytes(path, limit=2) != b"\x1f\x8b":
        return read_bytes(path, limit)
    try:
        with gzip.open(path) as file:
            return file.read(limit)
    except (OSError, EOFError, zlib.error) as error:
        raise damaged(path, f"it cannot be decompressed ({error})") from None


def _cell_dimension(path: Path) -> int:
    head = _content(path, 2000).replace(b"\0", b"") if path.is_file() else b""
    return 2 if re.search(rb"""celltype=["']triangle""", head) else 3


def _beside(path: Path, dimension: int) -> dict[str, Path]:
    """Find the cell functions NAME_ARRAY.xml, but not those of a mesh with a longer name.

    DMRI-FEM-Cloud calls its partition markers pmk_NAME.xml.
    """
    stem = _ENDING.sub("", path.name)
    found = [
        file
        for form in ("{}_*", "pmk_{}.xml*")
        for file in path.parent.glob(form.format(glob.escape(stem)))
    ]
    files = {
        _ENDING.sub("", file.name).removeprefix(f"{stem}_").replace(f"pmk_{stem}", "pmk"): file
        for file in sorted(found, reverse=True)
        if _ENDING.search(file.name) and file.is_file() and file.stat().st_size
    }
    heads = {name: _content(file, 2000).replace(b"\0", b"") for name, file in files.items()}
    meshes = tuple(f"{name}_" for name, head in heads.items() if b"<vertices" in head)
    return {
        name: files[name]
        for name in sorted(files)
        if (found_in := _CELL_FUNCTION.search(heads[name]))
        and int(found_in[2]) == dimension
        and not f"{name}_".startswith(meshes)
    }


def _table(path: Path, owner: Element, keys: list[str], kind: type) -> Array:
    try:
        return np.array([[entry.attrib[key] for key in keys] for entry in owner], kind).reshape(
            -1, len(keys)
        )
    except (KeyError, ValueError, OverflowError) as error:
        reason = f"an entry of <{owner.tag}> has a missing or wrong number ({str(error)[:80]})"
        raise damaged(path, reason) from None


def _listed(path: Path, owner: Element | None, keys: list[str], kind: type) -> Array:
    """Return the entries of a list in the order of their indices, of which none may be missing."""
    if owner is None:
        raise damaged(path, "it has no <cells>")
    table = _table(path, owner, ["index", *keys], kind)
    table = table[np.argsort(table[:, 0])]
    size = owner.get("size", str(len(table))).strip()
    if size != str(len(table)) or (table[:, 0] != np.arange(len(table))).any():
        raise damaged(path, f"<{owner.tag}> does not hold the {size} entries that it announces")
    return table[:, 1:]


def _markers(path: Path, owner: Element, count: int, dimension: int) -> Array | None:
    """Return the cell function within `owner`, if any, with NaN for the cells that it omits."""
    for function in owner.iter():
        is_array = function.tag == "array" and len(function) == count
        if not (is_array or (function.tag in _FUNCTIONS and function.get("dim") == str(dimension))):
            continue
        if not len(function) or function[0].tag in _FUNCTIONS or function.get("type") == "bool":
            continue
        key = "cell_index" if function[0].tag == "value" else "index"
        cells = _table(path, function, [key], int)[:, 0]
        if cells.min() < 0 or cells.max() >= count:
            raise InputError(
                f"{path} marks cells {cells.min()} to {cells.max()}, but the mesh has {count}; "
                "keep beside a mesh only its own markers"
            )
        for entry in function:
            # With NumPy 2, meshio writes the value 3 as np.int64(3).
            entry.set("value", entry.get("value", "").rpartition("(")[2].removesuffix(")"))
        values = np.full(count, np.nan)
        values[cells] = _table(path, function, ["value"], float)[:, 0]
        is_whole = function.get("type") not in ("double", "float") and (abs(values) < 2**53).all()
        return values.astype(np.int64) if is_whole else values
    return None
