"""Read the nodes and elements of version 2 of Gmsh's format."""

import struct

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.files.elements import Block, Faces, damaged, run_of
from spindoctor_fx.geometry.files.msh_sections import (
    CORNERS,
    TETRAHEDRA,
    MshFile,
    block_of,
    node_count,
)
from spindoctor_fx.geometry.files.numbers import whole_numbers


def read_nodes(file: MshFile) -> tuple[Floats, Ints]:
    """Return the coordinates and the numbers of the nodes."""
    is_parametric = "ParametricNodes" in file.spans
    if not file.binary:
        rows = file.rows("ParametricNodes" if is_parametric else "Nodes", whole=False)
        rows.require(np.maximum(rows.widths[1:], 4) if is_parametric else 4)
        table = rows.values[rows.starts[1:, None] + np.arange(4)]
        return table[:, 1:], whole_numbers(file.path, table[:, 0], rows.lines[1:])
    if is_parametric:
        return _parametric_nodes(file)
    count, body = _counted(file, "Nodes")
    record = np.dtype([("number", file.byte_order + "i4"), ("place", file.byte_order + "f8", 3)])
    if len(body) // record.itemsize != count:
        raise damaged(file.path, f"$Nodes does not hold the {count} nodes that it announces")
    records = np.frombuffer(body, record, count)
    return records["place"], records["number"].astype(np.int64)


def _parametric_nodes(file: MshFile) -> tuple[Floats, Ints]:
    """Read binary nodes, each followed by its entity's dimension and number, and parameters."""
    count, body = _counted(file, "ParametricNodes")
    record, position, records = struct.Struct(file.byte_order + "i3dii"), 0, []
    while position + record.size <= len(body):
        records.append(record.unpack_from(body, position))
        position += record.size + 8 * (records[-1][4] % 3)
    if len(records) != count:
        raise damaged(file.path, f"$ParametricNodes does not hold the {count} that it announces")
    table = np.array(records).reshape(-1, 6)
    return table[:, 1:4], table[:, 0].astype(np.int64)


def read_blocks(file: MshFile) -> list[Block | Faces]:
    """Return the tetrahedra and the faces, by type of element."""
    return _binary_blocks(file) if file.binary else _text_blocks(file)


def _text_blocks(file: MshFile) -> list[Block | Faces]:
    """Read rows of number, type, count of tags, tags and nodes."""
    rows = file.rows("Elements", whole=True)
    rows.require(np.maximum(rows.widths[1:], 4))
    values, starts = rows.values, rows.starts[1:]
    kinds, tag_counts = values[starts + 1], np.maximum(values[starts + 2], 0)
    present, which = np.unique(kinds, return_inverse=True)
    sizes = np.array([node_count(file.path, kind) for kind in present.tolist()], dtype=int)
    rows.require(3 + tag_counts + sizes[which])
    blocks: list[Block | Faces] = []
    for kind, size in zip(present.tolist(), sizes.tolist(), strict=True):
        start, tags = starts[kinds == kind], tag_counts[kinds == kind]
        nodes = values[(start + 3 + tags)[:, None] + np.arange(size)]
        if kind in TETRAHEDRA or kind in CORNERS:
            physical = np.where(tags > 0, values[start + 3], -1)
            volume = np.where(tags > 1, values[start + 4], 0)
            blocks.append(block_of(kind, values[start], nodes, physical, volume))
    return blocks


def _binary_blocks(file: MshFile) -> list[Block | Faces]:
    """Read groups of type, count of elements, count of tags, and rows of number, tags, nodes."""
    left, body = _counted(file, "Elements")
    stream = np.frombuffer(body, file.byte_order + "i4", len(body) // 4)
    blocks: list[Block | Faces] = []
    while len(stream) >= 3:
        kind, count, tags = stream[:3].tolist()
        width = 1 + tags + node_count(file.path, kind)
        if count < 0 or tags < 0 or 3 + count * width > len(stream):
            break
        # Gmsh makes a group of every single element, so like groups are taken together.
        groups = run_of(stream, 3 + count * width, marks=3)
        rows = groups[:, 3:].reshape(-1, width)
        stream, left = stream[groups.size :], left - len(rows)
        if kind in TETRAHEDRA or kind in CORNERS:
            physical, volume = rows[:, 1] if tags else -1, rows[:, 2] if tags > 1 else 0
            blocks.append(block_of(kind, rows[:, 0], rows[:, 1 + tags :], physical, volume))
    if left or len(stream):
        raise damaged(file.path, "$Elements does not hold the elements that it announces")
    return blocks


def _counted(file: MshFile, name: str) -> tuple[int, bytes]:
    count, _, body = file.body(name)[0].partition(b"\n")
    if not count.strip().isdigit() or len(count) > 20:
        raise damaged(file.path, f"${name} does not begin with a count")
    return int(count), body
