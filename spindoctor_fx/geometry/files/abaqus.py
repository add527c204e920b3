"""Read the input files of Abaqus and CalculiX, with parts, instances and element sets.

meshio's reader keeps only the last *NODE, and knows neither instances nor sections.
"""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_bytes
from spindoctor_fx.geometry.files import vtk
from spindoctor_fx.geometry.files.abaqus_cards import Card, read_cards
from spindoctor_fx.geometry.files.abaqus_sets import Groups, compartments
from spindoctor_fx.geometry.files.elements import (
    VTK_ORDER,
    Block,
    Faces,
    Surface,
    assemble,
    mixed_orders,
    not_tetrahedra,
    surface_of,
)
from spindoctor_fx.geometry.files.numbers import whole_numbers
from spindoctor_fx.geometry.files.pieces import Piece, joined
from spindoctor_fx.geometry.files.sections import corners_of, is_section, triangles_of
from spindoctor_fx.geometry.mesh.checks import RawMesh
from spindoctor_fx.geometry.mesh.numbering import stacked

_TETRAHEDRON = re.compile(r"(?:c|dc|ac|emc|q)3d(4|10)[a-z]*")
_SOLID = re.compile(r"(?:c|dc|dcc|ac|ec|emc|q|coh|cin|gk|fc)3d\d.*|(?:sc|css|ccl)\d.*|f3d[68]")
_FACE = re.compile(r"(?:s|ds|stri|cps|cpe|cax|r3d|m3d|sfm3d|cpeg|dc2d|ac2d)([34689]).*")
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "import")


@dataclass(eq=False)
class _Part:
    """A part, an instance of one, or what a file defines outside both.

    Attributes:
        sets: The first, last and step of each range of elements, by the name of its set.
        sections: The element set and the material of each section.
    """

    numbers: list[Ints] = field(default_factory=list)
    points: list[Floats] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    faces: list[Faces] = field(default_factory=list)
    sets: dict[str, Ints] = field(default_factory=dict)
    sections: list[tuple[str, str]] = field(default_factory=list)
    placement: Floats = field(default_factory=lambda: np.zeros(0))

    def add(self, name: str, ranges: Ints) -> None:
        self.sets[name] = np.vstack([self.sets.get(name, ranges[:0]), ranges])

    def nodes(self) -> tuple[Floats, Ints]:
        """Return the nodes, translated and then turned about an axis, and their numbers."""
        from scipy.spatial.transform import Rotation

        points = np.concatenate([*self.points, np.empty((0, 3))])
        shift, start, end, angle = np.split(np.append(self.placement, [0] * 10)[:10], [3, 6, 9])
        points = points + shift
        if angle[0] and (length := np.linalg.norm(end - start)):
            turn = Rotation.from_rotvec((end - start) / length * angle, degrees=True)
            points = start + turn.apply(points - start)
        return points, np.concatenate([*self.numbers, np.empty(0, int)])


def sources(path: Path) -> list[Path]:
    """Return the file and those that it includes."""
    return [path] if _is_avs(path) else read_cards(path)[1]


def read(path: Path, tags: str | None) -> RawMesh | Surface:
    """Read all instances. `tags` names the element sets that are the compartments."""
    if _is_avs(path):
        return vtk.read(path, tags)
    cards = read_cards(path)[0]
    if not any(card.keyword == "node" for card in cards):
        raise InputError(
            f"{path} has no *NODE, so it is not a mesh for Abaqus; give the file that has them"
        )
    instances = _instances(cards)
    solid = {name: part for name, part in instances.items() if part.blocks}
    flat = {} if solid else {name: part for name, part in instances.items() if part.faces}
    corners = [corners_of(path, *part.nodes(), part.faces) for part in flat.values()]
    if flat and is_section(path, np.vstack(corners)):
        solid = flat
        raws = [assemble(path, *triangles_of(path, *p.nodes(), p.faces), {}) for p in flat.values()]
    elif solid:
        raws = [assemble(path, *part.nodes(), part.blocks, {}) for part in solid.values()]
    else:
        surfaces = [surface_of(path, *p.nodes(), p.faces) for p in instances.values() if p.faces]
        shells = [
            Piece(s.points, faces=[Faces(f, f.shape[1]) for f in s.polygons]) for s in surfaces
        ]
        return joined(path, shells, None, {})
    if len({raw.cells.shape[1] for raw in raws}) > 1:
        raise mixed_orders(path)
    sets: dict[str, list[Ints]] = {}
    sections: Groups = []
    wholes: Groups = []
    count = 0
    for (instance, part), raw in zip(solid.items(), raws, strict=True):
        own = {name: count + _members(raw.elements, ranges) for name, ranges in part.sets.items()}
        for name, cells in own.items():
            sets.setdefault(name, []).append(cells)
        sections += [(material, own[name]) for name, material in part.sections if name in own]
        wholes.append((instance, count + np.arange(len(raw.cells))))
        count += len(raw.cells)
    named = [(name, np.concatenate(cells)) for name, cells in sets.items()]
    numbers, labels = compartments(path, count, sections, named, wholes, tags)
    points, cells = stacked((raw.points, raw.cells) for raw in raws)
    nodes = np.concatenate([raw.nodes for raw in raws])
    elements = np.concatenate([raw.elements for raw in raws])
    return RawMesh(path, points, nodes, cells, elements, numbers, labels)


def _is_avs(path: Path) -> bool:
    """Tell whether the file is AVS's, which begins with five counts or a bell character."""
    return bool(re.match(rb"\x07|(#.*\n)*\s*(\d+[ \t]+){4}\d+\s", read_bytes(path, limit=10_000)))


def _instances(cards: list[Card]) -> dict[str, _Part]:
    """Return what the model is made of: its instances, or its parts if it has no assembly."""
    model = part = _Part()
    parts, instances = dict[str, _Part](), dict[str, _Part]()
    for card in cards:
        if card.keyword == "part":
            part = parts[card.name("name")] = _Part()
        elif card.keyword == "instance":
            if card.name("part") not in parts:
                raise card.fault(f"the part {card.name('part')!r} is not in the file; add it")
            copies = {key: value.copy() for key, value in vars(parts[card.name("part")]).items()}
            part = replace(_Part(**copies), placement=card.numbers(whole=False))
            if not np.isfinite(part.placement).all() or len(part.placement) not in (0, 3, 10):
                raise card.fault("give an instance 3 numbers to move it, and 7 more to turn it")
            instances[card.name("name")] = part
        elif card.keyword in ("endpart", "endinstance"):
            part = model
        elif card.keyword == "node" and card.name("system") in ("", "r"):
            _add_nodes(part, card)
        elif card.keyword == "element":
            _add_elements(part, card)
        elif card.keyword == "elset" and "internal" in card.parameters and part is model:
            continue
        elif card.keyword == "elset":
            _add_set(instances.get(card.name("instance"), part), card, instances)
        elif card.keyword in ("solidsection", "shellsection"):
            part.sections.append((card.name("elset"), card.name("material")))
        elif card.keyword in (*_GENERATORS, "node") or (card.keyword == "system" and card.words()):
            raise card.fault(
                f"*{card.keyword.upper()} makes or moves nodes or elements in a way that is not "
                "supported; export the mesh with each of them listed, in x, y and z"
            )
    return {"": model} | (instances or parts)


def _add_nodes(part: _Part, card: Card) -> None:
    """Add nodes from lines of a number, up to three coordinates, and perhaps a normal."""
    for rows in card.rows(whole=False):
        columns = np.arange(4)
        table = rows.values.take(rows.starts[:, None] + columns, mode="clip")
        table = np.where(columns < rows.widths[:, None], table, 0)
        part.numbers.append(whole_numbers(rows.path, table[:, 0], rows.lines))
        part.points.append(table[:, 1:])


def _add_elements(part: _Part, card: Card) -> None:
    kind = card.name("type")
    if not (match := _TETRAHEDRON.fullmatch(kind) or _FACE.fullmatch(kind)):
        if _SOLID.fullmatch(kind) or not kind:
            raise not_tetrahedra(card.path, kind.upper() or "untyped")
        return
    size, values = int(match[1]), card.numbers(whole=True)
    if len(values) % (1 + size):
        raise card.fault(
            f"not every element has a number and {size} nodes; if the file is cut short, "
            "copy it again"
        )
    table = values.reshape(-1, 1 + size)
    if match.re is _FACE:
        part.faces.append(Faces(table[:, 1:], 3 if size in (3, 6) else 4, table[:, 0]))
    elif len(table):
        part.blocks.append(Block(table[:, 0], table[:, 1 + VTK_ORDER[:size]], np.zeros(len(table))))
    if len(table) and card.name("elset"):
        part.add(card.name("elset"), _singly(table[:, 0]))


def _add_set(part: _Part, card: Card, instances: dict[str, _Part]) -> None:
    """Add a set of elements, of ranges, or of other sets, perhaps given as INSTANCE.MEMBER."""
    name = card.name("elset")
    if "generate" in card.parameters:
        for rows in card.rows(whole=True):
            for start, width in zip(rows.starts, rows.widths, strict=True):
                if width not in (2, 3):
                    raise card.fault("give each range as its first element, its last, and a step")
                part.add(name, np.append(rows.values[start : start + width], 1)[None, :3])
        return
    numbers: dict[_Part, list[int]] = {}
    for word in card.words():
        instance, dot, member = word.partition(".")
        owner, word = (
            (instances[instance], member) if dot and instance in instances else (part, word)
        )
        if word.isdecimal() and len(word) < 18:
            numbers.setdefault(owner, []).append(int(word))
        elif word in owner.sets:
            owner.add(name, np.unique(owner.sets[word], axis=0))
    for owner, members in numbers.items():
        owner.add(name, _singly(np.array(members)))


def _singly(elements: Array) -> Ints:
    return np.column_stack([elements, elements, np.ones_like(elements)])


def _members(elements: Ints, ranges: Ints) -> Ints:
    """Return where in `elements` those within the ranges are."""
    single = ranges[:, 0] == ranges[:, 1]
    found = np.isin(elements, ranges[single, 0])
    for first, last, step in ranges[~single].tolist():
        found |= (first <= elements) & (elements <= last) & ((elements - first) % max(step, 1) == 0)
    return np.flatnonzero(found)
