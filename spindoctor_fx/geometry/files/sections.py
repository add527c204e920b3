"""Take the faces of a file that lie in the plane of x and y as the triangles of a cross-section."""

from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.files.elements import (
    Block,
    Faces,
    Surface,
    assemble,
    rows_of,
    surface_of,
)
from spindoctor_fx.geometry.mesh.checks import RawMesh
from spindoctor_fx.geometry.mesh.simplex import determinant

_FLAT = 1e-6
"""Faces are in one plane within this part of their extent, which allows for single precision."""

# All formats list the corners, and then a node for each edge in turn; a ninth is the centre.
_TRIANGLE = [0, 1, 2, 4, 5, 3]
_HALVES = np.array(
    [[[0, 1, 2, 5, 8, 4], [0, 2, 3, 6, 7, 8]], [[1, 2, 3, 6, 8, 5], [1, 3, 0, 7, 4, 8]]]
)
_QUADRATIC = ((3, 6), (3, 7), (4, 8), (4, 9))


def corners_of(path: Path, points: Floats, numbers: Ints, faces: list[Faces]) -> Floats:
    """Return the coordinates of the faces' corners, as far as the file has them."""
    if not len(points) or not faces:
        return np.empty((0, 3))
    wanted = np.concatenate([block.nodes[:, : block.corners].ravel() for block in faces])
    rows = np.unique(rows_of(path, numbers, wanted.astype(np.int64)))
    return np.pad(points[rows[rows >= 0]].astype(float), [(0, 0), (0, 3 - points.shape[1])])


def is_section(path: Path, corners: Floats) -> bool:
    """Tell whether these corners of faces have one z, and refuse them in any other plane."""
    if len(corners) < 3 or not (np.abs(corners) < 1e40).all():
        return False
    sides = np.ptp(corners, axis=0)
    if sides[2] <= _FLAT * sides.max():
        return True
    arms = corners - corners.mean(axis=0)
    normal = np.linalg.eigh(arms.T @ arms)[1][:, 0]
    if np.ptp(arms @ normal) <= 10 * _FLAT * sides.max():
        normal = np.round(normal * np.sign(normal[np.abs(normal).argmax()]), 4) + 0.0
        raise InputError(
            f"{path} has no tetrahedra, and its faces lie in one plane with the normal "
            f"({', '.join(f'{x:g}' for x in normal)}); a cross-section must have one z, so turn "
            "it into the plane of x and y, or give a mesh in three dimensions"
        )
    return False


def section_or_surface(
    path: Path, points: Floats, numbers: Ints, faces: list[Faces]
) -> RawMesh | Surface:
    """Return the cross-section that the faces form, or else their surface."""
    if is_section(path, corners_of(path, points, numbers, faces)):
        return assemble(path, *triangles_of(path, points, numbers, faces), {})
    return surface_of(path, points, numbers, faces)


def triangles_of(
    path: Path, points: Floats, numbers: Ints, faces: list[Faces]
) -> tuple[Floats, Ints, list[Block]]:
    """Cut faces into triangles, which keep their numbers and tags.

    Returns:
        The x and y of the nodes, and their numbers, both with any that were added; and the blocks.
    """
    points, blocks, count = np.asarray(points[:, :2], float), [], 0
    faces = [block for block in faces if len(block.nodes)]
    kinds = {(block.corners, block.nodes.shape[1]) for block in faces}
    curved = kinds <= set(_QUADRATIC)
    if not curved and any(size > corners for corners, size in kinds):
        warn(f"{path}: its faces of high or mixed order are taken as straight; export order 2")
    for block in faces:
        nodes = block.nodes.astype(np.int64)[:, : None if curved else block.corners]
        places = np.nan_to_num(points[rows_of(path, numbers, nodes)])
        if curved and nodes.shape[1] == 8:
            centres = places[:, 4:].sum(axis=1) / 2 - places[:, :4].sum(axis=1) / 4
            added = max(numbers.max(), nodes.max()) + 1 + np.arange(len(nodes))
            points, numbers = np.vstack([points, centres]), np.append(numbers, added)
            nodes = np.column_stack([nodes, added])
        owners, triangles = _cut(nodes, places[:, : block.corners])
        elements = count + 1 + owners if block.elements is None else block.elements[owners]
        tags = np.zeros(len(owners)) if block.tags is None else block.tags[owners]
        blocks.append(Block(elements, triangles, tags))
        count += len(nodes)
    return points, numbers, blocks


def _cut(nodes: Ints, corners: Floats) -> tuple[Ints, Ints]:
    """Return the face that each triangle belongs to, and its nodes."""
    count, sides = corners.shape[:2]
    if sides == 3:
        return np.arange(count), nodes[:, _TRIANGLE[: nodes.shape[1]]]
    if sides == 4:
        halves = corners[:, _HALVES[..., :3]]
        areas = determinant(halves[..., 1:, :] - halves[..., :1, :])
        # The better diagonal leaves the larger small half. Ties go by the nodes' numbers, so
        # that a file which lists a face twice has it cut alike.
        least = (areas * np.sign(areas.sum(axis=2, keepdims=True))).min(axis=2)
        tied = np.isclose(least[:, 0], least[:, 1], rtol=1e-6, atol=0)
        choice = np.where(tied, nodes[:, :4].argmin(axis=1) % 2, least.argmax(axis=1))
        local = _HALVES[choice, :, : 3 if nodes.shape[1] == 4 else 6]
    else:
        local = np.array([_ears(polygon) for polygon in corners])
    owners = np.repeat(np.arange(count), sides - 2)
    triangles = np.take_along_axis(nodes[owners], local.reshape(len(owners), -1), axis=1)
    # Some programs write a triangle as a quadrilateral with one corner twice.
    kept = np.diff(np.sort(triangles[:, :3], axis=1)).all(axis=1)
    return owners[kept], triangles[kept]


def _ears(polygon: Floats) -> Ints:
    """Triangulate a polygon. One that is not simple becomes a fan, which the checks then refuse."""
    import shapely

    if not (shape := shapely.Polygon(polygon)).is_valid or len(np.unique(polygon, axis=0)) < len(
        polygon
    ):
        return np.array([[0, i, i + 1] for i in range(1, len(polygon) - 1)])
    corners = shapely.get_coordinates(shapely.constrained_delaunay_triangles(shape))
    return np.abs(corners[:, None] - polygon).sum(axis=2).argmin(axis=1).reshape(-1, 4)[:, :3]
