"""Dividing periodic space among the cells, so that each lies whole within a convex tile.

These are the tiles of the power diagram. Unlike the faces of a box, theirs never cut a cell or
graze one, and they do not depend on where the box is put.
"""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.cells.packing import Packing
from spindoctor_fx.geometry.mesh.periodic import twins


@dataclass(frozen=True, eq=False)
class Tile:
    """A convex polygon or polyhedron around one cell.

    Attributes:
        corners: Their coordinates; those of a polygon in order.
        names: For each corner a number that it has in all tiles, and then the periods it is from
            the first of that number.
        sides: For each neighbour, by its number among the images, the corners in order.
        normals: Of each side, outwards.
        clearances: From the cell's wall to each side.
    """

    corners: Floats
    names: Ints
    sides: dict[int, Ints]
    normals: Floats
    clearances: Floats


def _in_order(points: Floats, normal: Floats | None = None) -> Ints:
    """Around a convex polygon in the plane, or across the `normal` in space."""
    arms = points - points.mean(axis=0)
    if normal is not None:
        first = arms[np.linalg.norm(arms, axis=1).argmax()]
        arms = arms @ np.array([first, np.cross(normal, first)]).T
    return np.argsort(np.arctan2(arms[:, 1], arms[:, 0]))


def _tile(packing: Packing, cell: int) -> Tile:
    from scipy.spatial import HalfspaceIntersection

    images, count = packing.images, len(packing.radii)
    centre, radius = packing.centres[cell], packing.radii[cell]
    others, reach = np.arange(cell + count, len(images.radii), count), 4 * radius
    while True:  # Its own copies bound the tile; then take in all that could cut it.
        others = np.setdiff1d(
            np.union1d(others, images.tree.query_ball_point(centre, reach)), cell
        ).astype(int)
        arms = images.centres[others] - centre
        apart = np.linalg.norm(arms, axis=1)
        normals = arms / apart[:, None]
        levels = (apart**2 + radius**2 - images.radii[others] ** 2) / (2 * apart)
        planes = np.column_stack([normals, -levels])
        corners = HalfspaceIntersection(planes, 0 * centre).intersections
        furthest = np.linalg.norm(corners, axis=1).max()
        if (needed := furthest + np.hypot(furthest, packing.radii.max())) <= reach:
            break
        reach = min(needed, 2 * reach)
    corners = corners[_in_order(corners)] if len(centre) == 2 else corners
    on_plane = np.abs(normals @ corners.T - levels[:, None]) < 1e-9 * furthest
    used = np.flatnonzero(on_plane.sum(axis=1) >= len(centre))
    sides: dict[int, Ints] = {}
    for plane in used:
        ring = np.flatnonzero(on_plane[plane])
        normal = normals[plane] if len(centre) == 3 else None
        sides[int(others[plane])] = ring[_in_order(corners[ring], normal)]
    return Tile(centre + corners, np.zeros(0, int), sides, normals[used], levels[used] - radius)


def tiles_of(packing: Packing) -> list[Tile]:
    """One for each cell. Corners that all but coincide, as those of a lattice do, are made one."""
    assert packing.box is not None
    tiles = [_tile(packing, cell) for cell in range(len(packing.radii))]
    corners = np.vstack([tile.corners for tile in tiles])
    room = min(min(tile.clearances.min() for tile in tiles), 0.1 * packing.radii.min())
    names = twins(corners, 0.2 * room, packing.box)
    periods = np.round((corners - corners[names]) / packing.box)
    corners = corners[names] + periods * packing.box
    names = np.column_stack([names, periods]).astype(int)
    ends = np.cumsum([len(tile.corners) for tile in tiles])[:-1]
    return [
        Tile(own, numbers, tile.sides, tile.normals, tile.clearances)
        for tile, own, numbers in zip(
            tiles, np.split(corners, ends), np.split(names, ends), strict=True
        )
    ]
