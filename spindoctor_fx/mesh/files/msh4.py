"""Nodes and tetrahedra in version 4.1 of Gmsh's format."""

import numpy as np

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import InputError
from spindoctor_fx.mesh.files.elements import Block, damaged
from spindoctor_fx.mesh.files.msh_sections import (
    TETRAHEDRA,
    MshFile,
    Stream,
    node_count,
    tetrahedra,
)


def read_nodes(file: MshFile) -> tuple[Floats, Ints]:
    """The coordinates and the numbers of the nodes."""
    stream = Stream(file, "Nodes")
    points, numbers = [np.empty((0, 3))], [np.empty(0, dtype=np.int64)]
    for _ in range(stream.take("size", 4)[0]):
        dimension, _, parametric = stream.take("int", 3).tolist()
        if dimension not in range(4):
            raise damaged(file.path, "$Nodes has a number too many or too few")
        count, width = stream.one("size"), 3 + (dimension if parametric else 0)
        numbers.append(stream.take("size", count))
        points.append(stream.take("real", count * width).reshape(count, width)[:, :3])
    stream.finish()
    return np.concatenate(points), np.concatenate(numbers)


def read_blocks(file: MshFile) -> list[Block]:
    volumes = _volumes(file, "Entities") | _volumes(file, "PartitionedEntities")
    stream = Stream(file, "Elements", whole=True)
    blocks = []
    for _ in range(stream.take("size", 4)[0]):
        _, entity, kind = stream.take("int", 3).tolist()
        count, width = stream.one("size"), 1 + node_count(file.path, kind)
        rows = stream.take("size", count * width).reshape(count, width)
        if kind not in TETRAHEDRA:
            continue
        volume, groups = volumes.get(entity, (entity, []))
        if len(groups) > 1:
            raise InputError(
                f"{file.path}: volume {volume} is in the physical groups {groups[0]} and "
                f"{groups[1]}; put each volume in just one physical group, its compartment"
            )
        blocks.append(tetrahedra(rows[:, 0], rows[:, 1:], groups[0] if groups else -1, volume))
    stream.finish()
    return blocks


def _volumes(file: MshFile, section: str) -> dict[int, tuple[int, list[int]]]:
    """For each solid entity, the elementary volume that it is part of and its physical groups."""
    if section not in file.spans:
        return {}
    stream = Stream(file, section)
    partitioned = section == "PartitionedEntities"
    if partitioned:
        stream.one("size")
        stream.take("int", 2 * stream.one("size"))
    volumes = {}
    for dimension, count in enumerate(stream.take("size", 4).tolist()):
        for _ in range(count):
            entity = parent = stream.one("int")
            if partitioned:
                parent = int(stream.take("int", 2)[1])
                stream.counted()
            stream.take("real", 6 if dimension else 3)
            # A minus sign only reverses the orientation of the entity within its group.
            groups = sorted({abs(group) for group in stream.counted()})
            if dimension:
                stream.counted()
            if dimension == 3:
                volumes[entity] = parent, groups
    return volumes
