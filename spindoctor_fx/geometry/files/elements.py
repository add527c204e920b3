"""What all formats share: picking the tetrahedra, and finding their nodes by number."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.mesh.checks import RawMesh

VTK_ORDER = np.array([0, 1, 2, 3, 9, 8, 5, 7, 6, 4])
"""Where VTK and XDMF list each node of our curved tetrahedron."""


@dataclass(frozen=True, eq=False)
class Block:
    """Tetrahedra of one order: their numbers in the file, their nodes' numbers, and their tags."""

    elements: Ints
    nodes: Ints
    tags: Array


def assemble(
    path: Path, points: Floats, nodes: Ints, blocks: list[Block], labels: dict[int, str]
) -> RawMesh:
    """The mesh of `blocks`, in which the file calls the `points` by the numbers `nodes`."""
    blocks = [block for block in blocks if len(block.elements)]
    if not blocks:
        raise no_tetrahedra(path)
    if len({block.nodes.shape[1] for block in blocks}) > 1:
        raise mixed_orders(path)
    if points.ndim != 2 or points.shape[1] != 3 or not len(points):
        raise InputError(f"{path} has no nodes with three coordinates; export the mesh again")
    wanted = np.concatenate([block.nodes for block in blocks], dtype=np.int64)
    raw = RawMesh(
        path,
        np.ascontiguousarray(points, dtype=np.float64),
        nodes,
        rows_of(path, nodes, wanted),
        np.concatenate([block.elements for block in blocks]),
        np.concatenate([block.tags for block in blocks]),
        labels,
    )
    if (missing := raw.cells < 0).any():
        raise raw.fault(
            np.flatnonzero(missing.any(axis=1)),
            f"has node {wanted[missing][0]}, which is not among the {len(nodes)} nodes numbered "
            f"{nodes.min()} to {nodes.max()}; correct it, or export the whole mesh again",
        )
    return raw


def rows_of(path: Path, nodes: Ints, wanted: Ints) -> Ints:
    """Where in `nodes` each wanted number is, or -1."""
    order = np.argsort(nodes, kind="stable")
    ascending = nodes[order]
    for node in ascending[1:][np.diff(ascending) == 0][:1]:
        raise InputError(f"{path}: two nodes have the number {node}; give each its own")
    if int(ascending[-1]) - int(ascending[0]) == len(nodes) - 1:
        place = wanted - ascending[0]
    else:
        place = np.searchsorted(ascending, wanted)
    found = ascending.take(place, mode="clip") == wanted
    return np.where(found, order.take(place, mode="clip"), -1)


def run_of(stream: Ints, width: int, marks: int) -> Ints:
    """The leading records of `width` numbers whose first `marks` numbers are all alike."""
    records = stream[: len(stream) // width * width].reshape(-1, width)
    for start, stop in _growing_windows(len(records)):
        if (differs := (records[start:stop, :marks] != records[0, :marks]).any(axis=1)).any():
            return records[: start + differs.argmax()]
    return records


def _growing_windows(count: int) -> Iterator[tuple[int, int]]:
    """So that a short run costs little, however long the stream."""
    start = 1
    while start < count:
        yield start, 8 * start
        start *= 8


def no_tetrahedra(path: Path) -> InputError:
    return InputError(
        f"{path} has no tetrahedra; mesh the volume (in Gmsh: -3, with each volume in a Physical "
        "Volume if there are any physical groups), or give a closed surface"
    )


def mixed_orders(path: Path) -> InputError:
    return InputError(f"{path} mixes tetrahedra of different orders; export it with one order")


def not_tetrahedra(path: Path, kind: str) -> InputError:
    return InputError(
        f"{path} has {kind} elements; only tetrahedra with 4 or 10 nodes can be simulated, "
        "so mesh again with those, of order 1 or 2 and without recombination"
    )


def damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path} is cut short or damaged: {reason}; export or copy it again")
