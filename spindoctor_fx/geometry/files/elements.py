"""All formats share these steps from numbered nodes and elements to a mesh or a surface."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.mesh.checks import RawMesh

VTK_ORDER = np.array([0, 1, 2, 3, 9, 8, 5, 7, 6, 4])
"""VTK and XDMF list the nodes of our curved tetrahedron at these positions."""
# The four flat triangles on the nodes of a six-node triangle.
_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]


@dataclass(frozen=True, eq=False)
class Block:
    """Simplices of one order: their numbers in the file, their nodes' numbers, and their tags."""

    elements: Ints
    nodes: Ints
    tags: Array


def assemble(
    path: Path, points: Floats, nodes: Ints, blocks: list[Block], labels: dict[int, str]
) -> RawMesh:
    """Return the mesh of `blocks`, in which the file calls the `points` by the numbers `nodes`."""
    blocks = [block for block in blocks if len(block.elements)]
    if not blocks:
        raise no_tetrahedra(path)
    if len({block.nodes.shape[1] for block in blocks}) > 1:
        raise mixed_orders(path)
    dimension = 2 if blocks[0].nodes.shape[1] in (3, 6) else 3
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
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
    """Return the index in `nodes` of each wanted number, or -1."""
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
    """Return the leading records of `width` numbers whose first `marks` numbers are all alike."""
    records = stream[: len(stream) // width * width].reshape(-1, width)
    start = 1
    while start < len(records):  # In growing windows, so that a short run costs little.
        differs = (records[start : 8 * start, :marks] != records[0, :marks]).any(axis=1)
        if differs.any():
            return records[: start + differs.argmax()]
        start *= 8
    return records


def no_tetrahedra(path: Path) -> InputError:
    """Return the error for a file without tetrahedra."""
    return InputError(
        f"{path} has no tetrahedra; mesh the volume (in Gmsh: -3, with each volume in a Physical "
        "Volume if there are any physical groups), or give a closed surface"
    )


def mixed_orders(path: Path) -> InputError:
    """Return the error for a file with both straight and curved tetrahedra."""
    return InputError(f"{path} mixes elements of different orders; export it with one order")


def not_tetrahedra(path: Path, kind: str) -> InputError:
    """Return the error for a file with solid elements of another kind."""
    return InputError(
        f"{path} has {kind} elements; only tetrahedra with 4 or 10 nodes can be simulated, "
        "so mesh again with those, of order 1 or 2 and without recombination"
    )


def damaged(path: Path, reason: str) -> InputError:
    """Return the error for a file that is truncated or malformed."""
    return InputError(f"{path} is cut short or damaged: {reason}; export or copy it again")


@dataclass(frozen=True, eq=False)
class Surface:
    """Faces that have not been checked.

    Attributes:
        points: Coordinates, (point, 3).
        polygons: Blocks of faces with equally many corners, as rows of `points`.
    """

    points: Floats
    polygons: list[Ints]


@dataclass(frozen=True, eq=False)
class Faces:
    """Surface elements of one type, whose first `corners` nodes are their corners.

    Their numbers in the file and their tags, if it has any, matter only in a cross-section.
    """

    nodes: Ints
    corners: int
    elements: Ints | None = None
    tags: Array | None = None


def surface_of(path: Path, points: Floats, numbers: Ints, faces: list[Faces]) -> Surface:
    """Return the surface of `faces`, in which the file calls the `points` by `numbers`."""
    faces = [block for block in faces if len(block.nodes)]
    if not faces or not len(points):
        raise InputError(
            f"{path} has no tetrahedra and no faces; mesh the volume (in Gmsh: -3, with each "
            "volume in a Physical Volume if there are any physical groups), or its surface"
        )
    if all((block.corners, block.nodes.shape[1]) == (3, 6) for block in faces):
        polygons = [block.nodes[:, _QUARTERS].reshape(-1, 3) for block in faces]
    else:
        polygons = [block.nodes[:, : block.corners] for block in faces]
    polygons = [rows_of(path, numbers, block.astype(np.int64)) for block in polygons]
    if any((block < 0).any() for block in polygons):
        raise damaged(path, f"a face has a vertex that is not among the {len(points)} there are")
    used = np.unique(np.concatenate([block.ravel() for block in polygons]))
    points = np.asarray(points[used], dtype=np.float64)
    if not np.isfinite(points).all():
        raise damaged(path, "a coordinate is not a number")
    if points.shape[1] < 3 or not np.ptp(points, axis=0).all():
        raise InputError(
            f"{path} has no tetrahedra, and its faces lie in one plane; give a mesh in three "
            "dimensions, or a closed surface"
        )
    if any(block.nodes.shape[1] > block.corners for block in faces):
        warn(f"{path}: its curved faces are taken as flat ones; to keep them, mesh the volume")
    return Surface(points, [np.searchsorted(used, block) for block in polygons])


def faces_of(polygons: list[list[int]]) -> list[Faces]:
    """Gather polygons into blocks by their number of corners. Points and lines are left out."""
    blocks: dict[int, list[list[int]]] = {}
    for polygon in polygons:
        blocks.setdefault(len(polygon), []).append(polygon)
    return [Faces(np.array(rows), size) for size, rows in blocks.items() if size > 2]
