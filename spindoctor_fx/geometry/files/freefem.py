"""Read FreeFEM's .msh, which has nothing but its ending in common with Gmsh's."""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.textfile import read_bytes, read_text
from spindoctor_fx.geometry.files.elements import Block, assemble, damaged
from spindoctor_fx.geometry.files.numbers import parse_rows, whole_numbers
from spindoctor_fx.geometry.files.pieces import refuse_choice
from spindoctor_fx.geometry.mesh.checks import RawMesh


def is_freefem(path: Path) -> bool:
    """Tell whether the file begins with the counts of its nodes, elements and boundary facets."""
    head = read_bytes(path, limit=200).replace(b"\0", b"")
    return bool(re.match(rb"[\s\x80-\xff]*(\d{1,12}[ \t]+){2}\d{1,12}[ \t]*[\r\n]", head))


def read(path: Path, tags: str | None) -> RawMesh:
    """Read rows of coordinates and a label, and then rows of corners and a region."""
    refuse_choice(path, tags)
    rows = parse_rows(path, read_text(path).encode(), 1, whole=False)
    nodes, elements, facets = rows.values[:3].astype(int).tolist()
    if not nodes or len(rows.widths) != 1 + nodes + elements + facets:
        raise damaged(path, "it does not have the lines that its first, in FreeFEM's form, counts")
    dimension = 2 if rows.widths[1] == 3 else 3
    rows.require(np.repeat(dimension + np.array([1, 2, 1]), [nodes, elements, facets]))
    points = rows.values[rows.starts[1 : 1 + nodes, None] + np.arange(dimension)]
    own = slice(1 + nodes, 1 + nodes + elements)
    table = rows.values[rows.starts[own, None] + np.arange(dimension + 2)]
    corners = whole_numbers(path, table[:, :-1], rows.lines[own])
    block = Block(np.arange(elements) + 1, corners, table[:, -1])
    return assemble(path, points, np.arange(nodes) + 1, [block], {})
