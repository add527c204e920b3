"""Read MEDIT's .mesh and its binary form .meshb, from mmg, CGAL, TetGen, FreeFEM and Gmsh.

meshio's reader stops at keywords that mmg writes, and passes over quadratic tetrahedra.
"""

import itertools
import re
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.textfile import decode, read_bytes
from spindoctor_fx.geometry.files.elements import (
    VTK_ORDER,
    Block,
    Faces,
    Surface,
    assemble,
    damaged,
    not_tetrahedra,
)
from spindoctor_fx.geometry.files.numbers import parse_numbers
from spindoctor_fx.geometry.files.pieces import refuse_choice
from spindoctor_fx.geometry.files.sections import section_or_surface
from spindoctor_fx.geometry.mesh.checks import RawMesh

# By keyword: its code in a binary file, and the nodes of an element.
_TETRAHEDRA = {"tetrahedra": (8, 4), "tetrahedrap2": (30, 10)}
_FACES = {
    "triangles": (6, 3),
    "trianglesp2": (24, 6),
    "quadrilaterals": (7, 4),
    "quadrilateralsq2": (27, 9),
}
_ELEMENTS = _TETRAHEDRA | _FACES
_REFUSED = {
    "hexahedral": ("hex", (10, 33)),
    "prism": ("prisms|pentahedra", (9, 86)),
    "pyramid": ("pyramids", (49, 87)),
    "third- or higher-order": (r"tetrahedrap[34]$", (96, 97)),
}
_DIMENSION, _VERTICES, _END = 3, 4, 54
_KEYWORD = re.compile(rb"(?<!\S)(?!nan\b|inf\b)[a-z]{3}\w*(?!\S)")
_MARKS = (b"\1\0\0\0", b"\0\0\0\1")


def read(path: Path, tags: str | None) -> RawMesh | Surface:
    """Read the mesh, whose references are the compartments."""
    refuse_choice(path, tags)
    content = read_bytes(path)
    tables = _binary(path, content) if content[:4] in _MARKS else _text(path, content)
    points = np.concatenate([t for name, t in tables if name == "vertices"] or [np.empty((0, 3))])
    numbers, blocks, count = np.arange(len(points)) + 1, [], 0
    for name, table in tables:
        if name in _TETRAHEDRA and len(table):
            nodes = table[:, VTK_ORDER[: table.shape[1] - 1]]
            blocks.append(Block(count + 1 + np.arange(len(table)), nodes, table[:, -1]))
            count += len(table)
    if blocks:
        return assemble(path, points, numbers, blocks, {})
    faces = [
        Faces(table[:, :-1], 3 if "tri" in name else 4, tags=table[:, -1])
        for name, table in tables
        if name in _FACES
    ]
    surface = section_or_surface(path, points, numbers, faces)
    if isinstance(surface, Surface) and "end" not in dict(tables):
        warn(f"{path} is read as a surface, but has no End; check that it is not cut short")
    return surface


def _text(path: Path, content: bytes) -> list[tuple[str, Array]]:
    """Return the coordinates, and the tables of elements with their references, by keyword."""
    text = re.sub(rb"#.*", b"", decode(content, path).lower().encode())
    words = list(_KEYWORD.finditer(text))
    if not {b"meshversionformatted", b"vertices"} & {word[0] for word in words[:2]}:
        raise InputError(
            f"{path} does not begin with MeshVersionFormatted, so it is not MEDIT's; the .mesh "
            "files of other programs, such as MFEM, are not supported: export .vtu or .msh"
        )
    tables: list[tuple[str, Array]] = []
    dimension = 3
    for word, following in itertools.zip_longest(words, words[1:]):
        name, body = word[0].decode(), text[word.end() : following.start() if following else None]
        if name == "end":
            return [*tables, (name, np.empty(0))]
        for kind, (pattern, _) in _REFUSED.items():
            if re.match(pattern, name) and body.split(maxsplit=1)[:1] != [b"0"]:
                raise not_tetrahedra(path, kind)
        if name == "dimension":
            dimension = 2 if body.split()[:1] == [b"2"] else 3
        elif name == "vertices" or name in _ELEMENTS:
            line = text.count(b"\n", 0, word.end()) + 1
            values = parse_numbers(path, body + b" ", line, whole=name in _ELEMENTS)
            width = 1 + (_ELEMENTS[name][1] if name in _ELEMENTS else dimension)
            quadratic = {"triangles": 6, "tetrahedra": 10}.get(name, 0)
            if quadratic and len(values) > 1 and values[0] * quadratic == len(values) - 1:
                raise InputError(
                    f"{path}, line {line}: second-order {name} without references, as Gmsh 4.13 "
                    "writes them, are not supported; export .msh"
                )
            if not len(values) or values[0].item() * width != len(values) - 1:
                raise damaged(path, f"line {line} does not announce the {name} that follow it")
            table = values[1:].reshape(-1, width)
            tables.append((name, table if name in _ELEMENTS else table[:, :-1]))
    return tables


def _binary(path: Path, content: bytes) -> list[tuple[str, Array]]:
    """Return the tables by keyword; each has a code, the place of the next, a count and rows."""
    is_big, position = content[0] == 0, 4

    def take(kind: str | list[Any], count: int = 1) -> Array:
        nonlocal position
        dtype = np.dtype(kind).newbyteorder(">" if is_big else "<")
        if not 0 <= count <= (len(content) - position) // dtype.itemsize:
            raise damaged(path, "it has fewer numbers than it announces")
        position += count * dtype.itemsize
        return np.frombuffer(content, dtype, count, position - count * dtype.itemsize)

    if (version := take("i4").item()) not in range(1, 5):
        raise InputError(f"{path}: version {version} of MEDIT is not supported; export .mesh")
    real = "f4" if version == 1 else "f8"
    place, whole = ("i8" if version >= first else "i4" for first in (3, 4))
    names = {code: name for name, (code, _) in _ELEMENTS.items()}
    tables: list[tuple[str, Array]] = []
    dimension = 3
    while position < len(content):
        if (code := take("i4").item()) == _END:
            return [*tables, ("end", np.empty(0))]
        following, known = take(place).item(), code in (_DIMENSION, _VERTICES, *names)
        for kind, (_, codes) in _REFUSED.items():
            if code in codes and take(whole).item():
                raise not_tetrahedra(path, kind)
        if code == _DIMENSION:
            dimension = 2 if take("i4").item() == 2 else 3
        elif code == _VERTICES:
            record = [("place", real, dimension), ("reference", whole)]
            tables.append(("vertices", take(record, take(whole).item())["place"]))
        elif known:
            width = 1 + _ELEMENTS[names[code]][1]
            rows = take(whole, take(whole).item() * width).reshape(-1, width)
            tables.append((names[code], rows.astype(np.int64)))
        elif not following:
            break
        elif position <= following <= len(content):
            position = following
        else:
            raise damaged(path, "a keyword points outside the file")
    return tables
