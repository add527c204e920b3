"""One mesh from the pieces of a file, each with its own points and named cell arrays."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import warn
from spindoctor_fx.geometry.files.elements import Block, assemble
from spindoctor_fx.geometry.files.surface import Faces, Surface, surface_of
from spindoctor_fx.geometry.files.tagging import ARRAY, choose_tags
from spindoctor_fx.geometry.mesh.checks import RawMesh

_BLOCK = "block"


@dataclass(frozen=True, eq=False)
class Piece:
    """A partition or a block of a mesh, whose cells refer to its points from 0.

    Attributes:
        elements: The numbers by which the file calls the tetrahedra.
        nodes: Their nodes, ordered as in `TaggedMesh`.
        arrays: The named cell arrays, at the tetrahedra.
        faces: The surface elements, which count only if no piece has tetrahedra.
        block: The name of the block that it belongs to. Partitions have the same.
    """

    points: Floats
    elements: Ints
    nodes: Ints
    arrays: dict[str, Array] = field(default_factory=dict)
    faces: list[Faces] = field(default_factory=list)
    block: str = ""


def joined(
    path: Path, pieces: list[Piece], tags: str | None, labels: dict[int, str]
) -> RawMesh | Surface:
    """Return the tetrahedra of all pieces, or else their faces.

    `labels` are those of the array that we write, and of a file's only array.
    """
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
