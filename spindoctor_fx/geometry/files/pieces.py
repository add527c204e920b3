"""Join the pieces of a file into one mesh, and choose the cell array that holds the tags."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, suggest, warn
from spindoctor_fx.geometry.files.elements import Block, Faces, Surface, assemble, surface_of
from spindoctor_fx.geometry.files.sections import corners_of, is_section, triangles_of
from spindoctor_fx.geometry.mesh.checks import RawMesh

_BLOCK = "block"
ARRAY = "compartment"
"""The tags are written under this name."""

_KEY = "geometry.tags"
_KNOWN = re.compile(
    r"(compartment|(cell|mesh)?tag|(cell)?marker|region|(sub)?domain|material|label)(id)?s?"
    r"|gmshphysical|(medit|tetgen)ref|cellentityids|nametoread"
    r"|physicalregion|celldomains|materialindicators|pmk|objectid"
)
_BOOKKEEPING = re.compile(
    r"vtk.*|gmshgeometrical|(global|pedigree)?(cell|element)ids?|(part(ition)?|proc(ess(or)?)?)ids?"
    r"|partition(ing)?|(mpi)?rank|ghost.*"
)
# An array with a different value in each of more cells than this numbers the cells.
_FEW_CELLS = 20


@dataclass(frozen=True, eq=False)
class Piece:
    """A partition or a block of a mesh, whose cells refer to its points from 0.

    Attributes:
        elements: The numbers by which the file calls the tetrahedra.
        nodes: The nodes of the tetrahedra, ordered as in `TaggedMesh`.
        arrays: The named cell arrays, at the tetrahedra; or without those, at all cells.
        faces: The surface elements, which count only if no piece has tetrahedra.
        block: The name of the block that it belongs to. Partitions have the same.
    """

    points: Floats
    elements: Ints = field(default_factory=lambda: np.empty(0, int))
    nodes: Ints = field(default_factory=lambda: np.empty((0, 4), int))
    arrays: dict[str, Array] = field(default_factory=dict)
    faces: list[Faces] = field(default_factory=list)
    block: str = ""


def joined(
    path: Path, pieces: list[Piece], tags: str | None, labels: dict[int, str]
) -> RawMesh | Surface:
    """Return the tetrahedra of all pieces, or the triangles of a cross-section, or the faces.

    `labels` are those of the array that we write, and of a file's only array.
    """
    if not any(len(piece.nodes) for piece in pieces) and form_section(path, pieces):
        pieces = [as_triangles(path, piece) for piece in pieces if piece.faces]
    solid = _distinct([piece for piece in pieces if len(piece.nodes)])
    pieces = solid or pieces
    starts = np.cumsum([0, *(len(piece.points) for piece in pieces)])
    points = np.concatenate([piece.points for piece in pieces] or [np.empty((0, 3))])
    numbers = np.arange(len(points))
    if not solid:
        faces = [
            replace(block, nodes=np.where(_within(block.nodes, piece), block.nodes + start, -1))
            for piece, start in zip(pieces, starts, strict=False)
            for block in piece.faces
        ]
        return surface_of(path, points, numbers, faces)
    chosen, labels = _tags(path, pieces, tags, labels)
    parts = np.split(chosen, np.cumsum([len(piece.nodes) for piece in pieces]))
    blocks = []
    for piece, start, part in zip(pieces, starts, parts, strict=False):
        if not _within(piece.nodes, piece).all():
            own = Block(piece.elements, piece.nodes, part)
            assemble(path, piece.points, np.arange(len(piece.points)), [own], {})  # It raises.
        blocks.append(Block(piece.elements, piece.nodes + start, part))
    raw = replace(assemble(path, points, numbers, blocks, labels), partitioned=len(pieces) > 1)
    if len(cells := np.flatnonzero(np.isnan(raw.tags))):
        raise raw.fault(cells, "has no tag; give every cell its compartment number")
    return raw


def form_section(path: Path, pieces: list[Piece]) -> bool:
    """Tell whether the faces of all pieces lie in one plane of x and y."""
    corners = [corners_of(path, p.points, np.arange(len(p.points)), p.faces) for p in pieces]
    return is_section(path, np.vstack([np.empty((0, 3)), *corners]))


def as_triangles(path: Path, piece: Piece) -> Piece:
    """Return a piece of a cross-section with triangles in place of its faces."""
    points, _, blocks = triangles_of(path, piece.points, np.arange(len(piece.points)), piece.faces)
    elements = np.concatenate([np.empty(0, int), *(block.elements for block in blocks)])
    nodes = np.concatenate([block.nodes for block in blocks] or [np.empty((0, 3), int)])
    arrays = {name: values[elements] for name, values in piece.arrays.items()}
    return Piece(points, elements, nodes, arrays, block=piece.block)


def _within(nodes: Ints, piece: Piece) -> Array:
    return (nodes >= 0) & (nodes < len(piece.points))


def _distinct(pieces: list[Piece]) -> list[Piece]:
    """Keep each piece once: DOLFINx writes the mesh again with every function."""
    kept: dict[tuple[bytes, bytes], Piece] = {}
    for piece in pieces if len(pieces) > 1 else ():
        key = piece.points.tobytes(), piece.nodes.tobytes()
        first = kept.get(key, piece)
        kept[key] = replace(first, arrays=piece.arrays | first.arrays)
    return list(kept.values()) or pieces


def _tags(
    path: Path, pieces: list[Piece], wanted: str | None, labels: dict[int, str]
) -> tuple[Array, dict[int, str]]:
    """Return the tag of each tetrahedron, which is NaN if its piece lacks it, and the labels."""
    counts = [len(piece.nodes) for piece in pieces]
    arrays = {
        name: np.concatenate(
            [piece.arrays.get(name, np.full(len(piece.nodes), np.nan)) for piece in pieces]
        )
        for name in dict.fromkeys(name for piece in pieces for name in piece.arrays)
    }
    blocks = [piece.block for piece in pieces]
    if wanted == _BLOCK and _BLOCK not in arrays:
        arrays[_BLOCK] = np.repeat(blocks, counts)
    chosen = choose_tags(path, arrays, wanted)
    if chosen is None:
        if len(set(blocks)) > 1:
            warn(
                f"{path} has {len(set(blocks))} blocks but no tags, so they form one compartment "
                f'without membranes; to keep them apart, set geometry.tags = "{_BLOCK}"'
            )
        return np.zeros(sum(counts)), {}
    if chosen.dtype.kind == "U":
        names, first, which = np.unique(chosen, return_index=True, return_inverse=True)
        numbers = np.argsort(np.argsort(first)) + 1
        named = zip(numbers.tolist(), names.tolist(), strict=True)
        return numbers[which], {number: name.lower() for number, name in named if name}
    return chosen, labels if chosen is arrays.get(ARRAY, chosen) else {}


def _is_whole(values: Array) -> bool:
    """Say whether an array holds whole numbers, or NaN, that do not just count the cells."""
    if values.dtype.kind not in "iuf" or np.isinf(values).any():
        return False
    given = values[~np.isnan(values)]
    return not (given % 1).any() and not _FEW_CELLS < len(values) == len(np.unique(given))


def _could_be_tags(values: Array) -> bool:
    """Tell whether an array holds integers, or whole numbers with NaN for untagged cells."""
    return _is_whole(values) and bool(values.dtype.kind != "f" or np.isnan(values).any())


def choose_tags(path: Path, arrays: dict[str, Array], wanted: str | None) -> Array | None:
    """Return the `wanted` cell array, or else the only one that can hold the tags."""
    if wanted is not None:
        if wanted not in arrays:
            cure = suggest(wanted, arrays) if arrays else "it has none, so remove this key"
            raise InputError(f"{path} has no cell array {wanted!r}; {cure}", _KEY)
        return arrays[wanted]
    if ARRAY in arrays:
        return arrays[ARRAY]
    # A complex build of DOLFINx writes the two parts of each function as arrays of their own.
    plain = {name: re.sub("^real_|_real$|[^a-z]", "", name.lower()) for name in arrays}
    plain = {name: word for name, word in plain.items() if not re.search("^imag_|_imag$", name)}
    names = [name for name in plain if not _BOOKKEEPING.fullmatch(plain[name])]
    candidates = [name for name in names if _KNOWN.fullmatch(plain[name])] or [
        name for name in names if _could_be_tags(arrays[name])
    ]
    if not all(np.array_equal(arrays[name], arrays[candidates[0]]) for name in candidates[1:]):
        raise InputError(
            f"{path} has the cell arrays {', '.join(map(repr, candidates))}; "
            "name the one that holds the compartment numbers",
            _KEY,
        )
    if candidates:
        return arrays[candidates[0]]
    # FEniCS keeps markers in functions of real numbers too, under any name.
    stepped = [name for name in names if _is_whole(arrays[name]) and np.ptp(arrays[name])]
    if len(stepped) == 1 and arrays[stepped[0]].min() >= 0:
        warn(
            f"{path}: the cell array {stepped[0]!r} holds only whole numbers, and is taken for "
            f"the compartment numbers; name it in {_KEY} to confirm that, or remove it"
        )
        return arrays[stepped[0]]
    if shown := [name for name in arrays if not name.startswith("vtk")]:
        warn(
            f"{path} is read as one compartment; if one of its cell arrays "
            f"({', '.join(map(repr, shown))}) holds compartment numbers, name it in {_KEY}"
        )
    return None


def refuse_choice(path: Path, wanted: str | None) -> None:
    """Refuse the key `tags` for a format that has no named cell arrays."""
    if wanted is not None:
        raise InputError(f"{path} has no named cell arrays; remove this key", _KEY)
