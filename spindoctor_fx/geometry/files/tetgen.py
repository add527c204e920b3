"""Read the pair NAME.node and NAME.ele of TetGen or Triangle."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_text
from spindoctor_fx.geometry.files.elements import Block, assemble, not_tetrahedra
from spindoctor_fx.geometry.files.numbers import Rows, parse_rows, whole_numbers
from spindoctor_fx.geometry.files.pieces import refuse_choice
from spindoctor_fx.geometry.mesh.checks import RawMesh
from spindoctor_fx.geometry.mesh.tagged import EDGES


def sources(path: Path) -> list[Path]:
    """Return the file of nodes and the file of elements."""
    suffixes = (".NODE", ".ELE") if path.suffix.isupper() else (".node", ".ele")
    return [path.with_suffix(suffix) for suffix in suffixes]


def read(path: Path, tags: str | None) -> RawMesh:
    """Read the mesh, whose last element attribute is the compartment."""
    refuse_choice(path, tags)
    node_path, element_path = sources(path)
    nodes = _rows(node_path, "nodes")
    _, dimension, attributes, markers = _header(nodes, [0, 3, 0, 0])
    if dimension not in (2, 3):
        raise InputError(f"{node_path} has {dimension} dimensions; give two or three")
    node_table = nodes.table(1 + dimension + attributes + bool(markers))
    elements = _rows(element_path, "elements")
    _, size, attributes = _header(elements, [0, dimension + 1, 0])
    if size not in ((4, 10) if dimension == 3 else (3, 6)):
        raise not_tetrahedra(element_path, f"{size}-node")
    table = elements.table(1 + size + attributes)
    numbers = whole_numbers(element_path, table[:, : 1 + size], elements.lines[1:])
    regions = table[:, -1] if attributes else np.zeros(len(table))
    raw = assemble(
        element_path,
        node_table[:, 1 : 1 + dimension],
        whole_numbers(node_path, node_table[:, 0], nodes.lines[1:]),
        [Block(numbers[:, 0], numbers[:, 1:], regions)],
        {},
    )
    return raw if size == dimension + 1 else _with_edges_in_order(raw)


def _rows(path: Path, things: str) -> Rows:
    text = re.sub("#.*", "", read_text(path))
    rows = parse_rows(path, text.encode(), 1, whole=False)
    rows.require_count(things)
    return rows


def _header(rows: Rows, defaults: list[int]) -> list[int]:
    """Return the first row, with defaults for the end that TetGen lets a file leave out."""
    given = rows.values[: min(rows.widths[0], len(defaults))]
    numbers = whole_numbers(rows.path, given[None], rows.lines)[0].clip(0, 2**31).tolist()
    return numbers + defaults[len(numbers) :]


def _with_edges_in_order(raw: RawMesh) -> RawMesh:
    """Order the edge nodes by their places, since programs list them differently."""
    nodes = np.nan_to_num(raw.points[raw.cells[:1000]], posinf=0, neginf=0)
    count = raw.mesh.dimension + 1
    middles = nodes[:, EDGES[count - 1]].mean(axis=2)
    nearest = np.abs(middles[:, :, None] - nodes[:, None, count:]).sum(axis=(0, 3)).argmin(axis=1)
    return replace(raw, cells=raw.cells[:, [*range(count), *(count + nearest)]])
