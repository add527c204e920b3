"""The polygons of a file that has no tetrahedra."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.files.elements import damaged, rows_of

# The four flat triangles on the nodes of a six-node triangle.
_QUARTERS = [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]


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
    """Surface elements of one type, whose first `corners` nodes are their corners."""

    nodes: Ints
    corners: int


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
