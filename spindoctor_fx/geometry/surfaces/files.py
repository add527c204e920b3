"""Read the triangles of a surface: STL and PLY here, and other formats by `geometry.files`."""

import io
import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import decode, read_bytes
from spindoctor_fx.core.textfile.fields import is_number, value_of
from spindoctor_fx.geometry.files import read_file, vtk
from spindoctor_fx.geometry.files.elements import Surface, damaged

SUFFIXES = (".stl", ".ply")

_STL_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("colour", "<u2")])
_PLY_BYTES = {
    name: size
    for size, names in [
        (1, "char uchar int8 uint8"),
        (2, "short ushort int16 uint16"),
        (4, "int uint int32 uint32 float float32"),
        (8, "double float64 int64 uint64"),
    ]
    for name in names.split()
}
_STL_WORDS = ("solid", "facet", "outer", "endfacet", "endsolid", "color", "#")


def read_surface(path: Path) -> tuple[Floats, Ints]:
    """Return the points and the triangles, as they are in the file."""
    if path.suffix.lower() in SUFFIXES:
        points, polygons = (_stl if path.suffix.lower() == ".stl" else _ply)(path, read_bytes(path))
    else:
        points, polygons = _polygons(path, read_file(path))
    if not sum(map(len, polygons)):
        raise InputError(f"{path} has no faces; export a closed surface")
    if not np.isfinite(points).all():
        raise damaged(path, "a coordinate is not a number")
    if any(((block < 0) | (block >= len(points))).any() for block in polygons):
        raise damaged(path, f"a face has a vertex that is not among the {len(points)} there are")
    return points, np.vstack([_triangles(points, block) for block in polygons])


def _polygons(path: Path, found: object) -> tuple[Floats, list[Ints]]:
    if not isinstance(found, Surface):
        raise InputError(
            f"{path} is a mesh of elements; give it alone, since only closed surfaces can come "
            "from several files"
        )
    return found.points, found.polygons


def _stl(path: Path, content: bytes) -> tuple[Floats, list[Ints]]:
    """Read an STL file. Binary ones may start with "solid" too, so they are told by their size."""
    count = int.from_bytes(content[80:84], "little")
    if count and 0 <= len(content) - 84 - 50 * count < 50:
        corners = np.frombuffer(content, _STL_RECORD, count, 84)["corners"]
        return corners.reshape(-1, 3).astype(float), [np.arange(3 * count).reshape(-1, 3)]
    if b"facet" not in content[:4000].replace(b"\0", b"").lower():
        raise damaged(path, "it is neither a text of facets, nor as long as its heading says")
    points, start, faces = [], 0, dict[int, list[range]]()
    for number, line in enumerate(decode(content, path).lower().split("\n"), start=1):
        word, *rest = line.split() or ["#"]
        if word == "vertex" and len(rest) == 3 and all(map(is_number, rest)):
            points.append([value_of(field) for field in rest])
        elif word == "endloop" and len(points) >= start + 3:
            faces.setdefault(len(points) - start, []).append(range(start, len(points)))
            start = len(points)
        elif not word.startswith(_STL_WORDS):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:60]!r} does not belong in a facet, which "
                "has three lines of `vertex x y z`; mend it, or export the surface again"
            )
    if start < len(points):
        raise damaged(path, "its last facet does not end")
    return np.array(points), [np.array(block) for block in faces.values()]


def _ply(path: Path, content: bytes) -> tuple[Floats, list[Ints]]:
    from meshio import ply

    if heading := re.match(rb"(?s).{0,200}?format binary.*?end_header\r?\n", content):
        text, body = heading[0].decode("latin-1"), content[heading.end() :]
    else:
        text, body = decode(content, path), b""
    lines = [" ".join(line.split()) for line in text.split("\n")]
    kept = [line for line in lines if line and not line.startswith(("comment", "obj_info"))]
    counts = re.findall(r"^element \w+ (\d{1,18})$", "\n".join(kept[:1000]), re.MULTILINE)
    rows = len(kept) - 1 - kept.index("end_header") if "end_header" in kept else -1
    if not heading and rows < sum(map(int, counts)):
        raise damaged(path, "it has fewer lines than its heading announces")
    try:
        mesh = ply.read(io.BytesIO("\n".join([*kept, ""]).encode() + body))
    except Exception:  # The reader raises whatever it runs into.
        if heading and _ply_size(kept, body) > len(body):
            raise damaged(path, "it is shorter than its heading announces") from None
        # VTK also knows files with further elements and lists, but has only single precision.
        return _polygons(path, vtk.read(path, None))
    blocks = [np.asarray(block.data, int) for block in mesh.cells]
    return np.asarray(mesh.points, float), [block for block in blocks if block.shape[1] > 2]


def _ply_size(heading: list[str], body: bytes) -> int:
    """Count the bytes that a binary PLY needs, of which VTK would make up any that are missing."""
    is_big = any(line.startswith("format binary_big") for line in heading)
    position = 0
    for element in "\n".join(heading).split("\nelement ")[1:]:
        count = re.match(r"\S+ (\d{1,18})\b", element)
        properties = [
            (_PLY_BYTES.get(length, 0), _PLY_BYTES.get(kind, 4))
            for length, kind in re.findall(r"property (?:list (\w+) )?(\w+)", element)
        ]
        rows = int(count[1]) if count else 0
        if not any(length for length, _ in properties):
            position += rows * sum(size for _, size in properties)
            continue
        for _ in range(rows):
            for length, size in properties:
                items = int.from_bytes(
                    body[position : position + length], "big" if is_big else "little"
                )
                position += length + size * (items if length else 1)
            if position > len(body):
                return position
    return position


def _triangles(points: Floats, polygons: Ints) -> Ints:
    """Triangulate convex polygons as fans, and any other in its own plane."""
    from manifold3d import triangulate

    fans = polygons[:, [[0, i, i + 1] for i in range(1, polygons.shape[1] - 1)]]
    arms = points[fans[..., 1:]] - points[fans[..., :1]]
    areas = np.cross(arms[:, :, 0], arms[:, :, 1])
    normals = areas.sum(axis=1)
    squares = np.sum(normals**2, axis=1, keepdims=True)
    folded = (np.einsum("pti,pi->pt", areas, normals) < 1e-6 * squares).any(axis=1)
    for index in np.flatnonzero(folded):
        first = arms[index, np.linalg.norm(areas[index], axis=1).argmax(), 0]
        plane = np.array([first, np.cross(normals[index], first) / np.sqrt(squares[index])])
        fans[index] = polygons[index][triangulate([points[polygons[index]] @ plane.T])]
    return np.asarray(fans.reshape(-1, 3))
