"""Versions 2 and 4 of Gmsh's format share their sections and their types of element."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import decode, read_bytes
from spindoctor_fx.geometry.files.elements import Block, Faces, damaged, not_tetrahedra
from spindoctor_fx.geometry.files.numbers import Rows, is_whole, parse_numbers, parse_rows

GMSH_ORDER = np.array([0, 1, 2, 3, 8, 9, 5, 7, 6, 4])
"""Where Gmsh lists each node of our curved tetrahedron."""

TETRAHEDRA = {4: 4, 11: 10}
"""This table gives the number of nodes by type of element."""

_POINTS_AND_LINES = {15: 1, 1: 2, 8: 3, 26: 4, 27: 5, 28: 6}
_TRIANGLES = {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21}
_SURFACES = _TRIANGLES | {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36}

CORNERS = {kind: 3 if kind in _TRIANGLES else 4 for kind in _SURFACES}
"""This table gives the number of corners by type of surface element."""

_REFUSED = {
    "hexahedral": (5, 12, 17, 92, 93),
    "prism": (6, 13, 18),
    "pyramid": (7, 14, 19),
    "third- or higher-order": (29, 30, 31),
}
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d[\d.]*)\s+([01])\s+(\d+)[ \t\r]*\n")
_OPENING = re.compile(rb"\$(\w+)[ \t\r]*\n")


def node_count(path: Path, kind: int) -> int:
    """Return the nodes in an element of this type, and refuse solids that are unsupported."""
    if count := TETRAHEDRA.get(kind) or _SURFACES.get(kind) or _POINTS_AND_LINES.get(kind):
        return count
    name = next((name for name, kinds in _REFUSED.items() if kind in kinds), f"type {kind}")
    raise not_tetrahedra(path, name)


def block_of(
    kind: int, elements: Ints, nodes: Ints, physical: Ints | int, entity: Ints | int
) -> Block | Faces:
    """Return tetrahedra or faces, whose tags are pairs of physical group (or -1) and entity."""
    tags = np.empty((len(elements), 2), dtype=np.int64)
    tags[:, 0], tags[:, 1] = physical, entity
    if kind in CORNERS:
        return Faces(nodes, CORNERS[kind], elements, tags)
    return Block(elements, nodes if nodes.shape[1] == 4 else nodes[:, GMSH_ORDER], tags)


class Stream:
    """The numbers of one section, to be taken in turn from text or from binary."""

    def __init__(self, file: "MshFile", name: str, whole: bool = False) -> None:
        self._file, self._name, self._position = file, name, 0
        body, line = file.body(name)
        self._data = (
            np.frombuffer(body, np.uint8)
            if file.binary
            else parse_numbers(file.path, body, line, whole)
        )

    def take(self, kind: str, count: int) -> Array:
        """Take the next numbers, of the kind "int", "size" or "real"."""
        code = {"int": "i4", "size": f"i{self._file.size}", "real": "f8"}[kind]
        dtype = np.dtype(self._file.byte_order + code)
        end = self._position + count * (dtype.itemsize if self._file.binary else 1)
        if not self._position <= end <= len(self._data):
            raise damaged(self._file.path, f"${self._name} has fewer numbers than it announces")
        values, self._position = self._data[self._position : end], end
        if self._file.binary:
            values = values.view(dtype)
        elif kind != "real" and values.dtype.kind == "f" and not is_whole(values).all():
            raise damaged(self._file.path, f"${self._name} has a number too many or too few")
        return values.astype(np.float64 if kind == "real" else np.int64, copy=False)

    def numbered(self, count: int, width: int) -> tuple[Ints, Array]:
        """Take rows of an integer and `width` real numbers, and return the two apart."""
        if not self._file.binary:
            table = self.take("real", count * (1 + width)).reshape(count, 1 + width)
            if not is_whole(table[:, 0]).all():
                raise damaged(self._file.path, f"${self._name} has a number too many or too few")
            return table[:, 0].astype(np.int64), table[:, 1:]
        order = self._file.byte_order
        record = np.dtype([("number", order + "i4"), ("place", order + "f8", width)])
        start = self._position
        self.take("int", count * record.itemsize // 4)
        records = self._data[start : self._position].view(record)
        return records["number"].astype(np.int64), records["place"]

    def one(self, kind: str) -> int:
        """Take the next integer, of the kind "int" or "size"."""
        return int(self.take(kind, 1)[0])

    def counted(self) -> list[int]:
        """Take a list of integers that follows its length."""
        return self.take("int", self.one("size")).tolist()

    def finish(self) -> None:
        """Refuse numbers that are left over."""
        rest = self._data[self._position :]
        if rest.tobytes().strip() if self._file.binary else len(rest):
            raise damaged(self._file.path, f"${self._name} has more numbers than it announces")


@dataclass(frozen=True, eq=False)
class MshFile:
    """A .msh file, cut into sections.

    Attributes:
        size: The bytes in a binary count.
        spans: The place in `content` of each section's body, by its name.
    """

    path: Path
    content: bytes
    version: str
    binary: bool
    size: int
    byte_order: str
    spans: dict[str, slice]

    def body(self, name: str) -> tuple[bytes, int]:
        """Return the content of a section, and the line on which it begins."""
        if name not in self.spans:
            raise damaged(self.path, f"it has no ${name} section")
        span = self.spans[name]
        return self.content[span], self.content.count(b"\n", 0, span.start) + 1

    def rows(self, name: str, whole: bool) -> Rows:
        """Return the rows of a text section that begins with their count."""
        rows = parse_rows(self.path, *self.body(name), whole)
        rows.require_count(name.lower())
        return rows


def unsupported_version(path: Path, version: str) -> InputError:
    """Return the error for a version of the format that cannot be read."""
    return InputError(
        f"{path} is in version {version} of Gmsh's format, which is not supported; "
        "convert it with: gmsh FILE -save -format msh41 -o NEW.msh"
    )


def open_msh(path: Path) -> MshFile:
    """Read the header of a file, and find its sections."""
    content = read_bytes(path)
    header = _FORMAT.search(content)
    if not header or header[2] == b"0":
        content = decode(content, path).encode()
        header = _FORMAT.search(content)
    if not header and b"$NOD" in content:
        raise unsupported_version(path, "1")
    if not header:
        raise InputError(
            f"{path} is not a Gmsh mesh: it has no $MeshFormat; "
            "save it from Gmsh with -format msh41 or msh22"
        )
    binary, size = header[2] == b"1", int(header[3])
    mark = content[header.end() : header.end() + 4]
    if binary and (mark not in (b"\1\0\0\0", b"\0\0\0\1") or size not in (4, 8)):
        raise damaged(path, "its binary header is wrong")
    order = ">" if mark == b"\0\0\0\1" else "<"
    spans = _spans(path, content, header.start())
    return MshFile(path, content, header[1].decode(), binary, size, order, spans)


def _spans(path: Path, content: bytes, position: int) -> dict[str, slice]:
    spans = {}
    while opening := _OPENING.search(content, position):
        name, closing = opening[1].decode(), b"$End" + opening[1]
        end = content.find(closing, opening.end())
        if end < 0:
            raise damaged(path, f"${name} has no $End{name}")
        if name in spans and name in ("Nodes", "Elements"):
            raise InputError(f"{path} has two ${name} sections; open it in Gmsh and save it again")
        spans[name], position = slice(opening.end(), end), end + len(closing)
    return spans
