"""Read the nodes and elements of versions 4.0 and 4.1 of Gmsh's format."""

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.files.elements import Block, Faces, damaged
from spindoctor_fx.geometry.files.msh_sections import (
    CORNERS,
    TETRAHEDRA,
    MshFile,
    Stream,
    block_of,
    node_count,
)

_Entity = tuple[int, list[int], list[int]]


def read_nodes(file: MshFile) -> tuple[Floats, Ints]:
    """Return the coordinates and the numbers of the nodes."""
    stream, is_old = Stream(file, "Nodes"), file.version != "4.1"
    points = [np.empty((0, 3))]
    numbers: list[Ints] = [np.empty(0, dtype=np.int64)]
    for _ in range(stream.take("size", 2 if is_old else 4)[0]):
        dimension, _, parametric = _heading(stream, is_old)
        if dimension not in range(4):
            raise damaged(file.path, "$Nodes has a number too many or too few")
        count, width = stream.one("size"), 3 + (dimension if parametric else 0)
        if is_old:
            own, places = stream.numbered(count, width)
        else:
            own, places = stream.take("size", count), stream.take("real", count * width)
        numbers.append(own)
        points.append(places.reshape(count, width)[:, :3])
    stream.finish()
    return np.concatenate(points), np.concatenate(numbers)


def _heading(stream: Stream, is_old: bool) -> tuple[int, int, int]:
    """Return the dimension and the number of a block's entity, and the kind of its rows."""
    first, second, kind = stream.take("int", 3).tolist()
    return (second, first, kind) if is_old else (first, second, kind)


def read_blocks(file: MshFile) -> list[Block | Faces]:
    """Return the tetrahedra and the faces, by entity."""
    entities = _entities(file, "Entities") | _entities(file, "PartitionedEntities")
    stream, is_old = Stream(file, "Elements", whole=True), file.version != "4.1"
    blocks: list[Block | Faces] = []
    present, with_faces = set[int](), set[int]()
    for _ in range(stream.take("size", 2 if is_old else 4)[0]):
        _, entity, kind = _heading(stream, is_old)
        count, width = stream.one("size"), 1 + node_count(file.path, kind)
        rows = stream.take("int" if is_old else "size", count * width).reshape(count, width)
        if kind in CORNERS and (found := entities.get((2, entity), (entity, [], []))):
            # As in version 2, a face comes once for each of its groups.
            surface, groups, partitions = found
            with_faces.update(partitions)
            blocks += [block_of(kind, rows[:, 0], rows[:, 1:], g, surface) for g in groups or [-1]]
        if kind not in TETRAHEDRA or (found := entities.get((3, entity), (entity, [], []))) is None:
            continue
        volume, groups, partitions = found
        present.update(partitions)
        if len(groups) > 1:
            raise InputError(
                f"{file.path}: volume {volume} is in the physical groups {groups[0]} and "
                f"{groups[1]}; put each volume in just one physical group, its compartment"
            )
        blocks.append(block_of(kind, rows[:, 0], rows[:, 1:], groups[0] if groups else -1, volume))
    stream.finish()
    present = present or with_faces
    if present and len(present) < (total := Stream(file, "PartitionedEntities").one("size")):
        warn(
            f"{file.path} holds only {len(present)} of a mesh's {total} partitions; "
            "to have them all, save it with Mesh.PartitionSplitMeshFiles = 0"
        )
    return blocks


def _entities(file: MshFile, section: str) -> dict[tuple[int, int], _Entity | None]:
    """Return the parent, physical groups and partitions of each entity, by dimension and number.

    An entity of ghost cells, which repeats cells of other partitions, has None.
    """
    if section not in file.spans:
        return {}
    stream = Stream(file, section)
    partitioned = section == "PartitionedEntities"
    entities: dict[tuple[int, int], _Entity | None] = {}
    if partitioned:
        stream.one("size")
        ghosts = stream.take("int", 2 * stream.one("size"))[::2].tolist()
        entities = {(dimension, ghost): None for dimension in (2, 3) for ghost in ghosts}
    for dimension, count in enumerate(stream.take("size", 4).tolist()):
        for _ in range(count):
            entity = parent = stream.one("int")
            partitions = []
            if partitioned:
                parent = int(stream.take("int", 2)[1])
                partitions = stream.counted()
            stream.take("real", 6 if dimension or file.version != "4.1" else 3)
            # A minus sign only reverses the orientation of the entity within its group.
            groups = sorted({abs(group) for group in stream.counted()})
            if dimension:
                stream.counted()
            entities[dimension, entity] = parent, groups, partitions
    return entities
