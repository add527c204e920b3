"""Divide periodic space into convex Laguerre cells, each of which holds one whole cell.

They form the power diagram. Unlike the faces of a box, theirs never cut a cell or
graze one, and they do not depend on where the box is put.
"""

from dataclasses import dataclass, replace

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.cells.packing import Packing
from spindoctor_fx.geometry.mesh.periodic import twins


@dataclass(frozen=True, eq=False)
class LaguerreCell:
    """A convex polygon or polyhedron around one cell.

    Attributes:
        corners: The coordinates of the corners; those of a polygon are in order.
        names: The number that each corner has everywhere, and then the periods it is from
            the first of that number.
        sides: The ordered corners of each face, by the neighbour's number among the images.
        normals: The outward normal of each face.
        clearances: The distance from the cell's wall to each face, in µm.
    """

    corners: Floats
    names: Ints
    sides: dict[int, Ints]
    normals: Floats
    clearances: Floats


def _in_order(points: Floats, normal: Floats | None = None) -> Ints:
    """Return the order of a convex polygon's corners, in the plane or across a `normal`."""
    arms = points - points.mean(axis=0)
    if normal is not None:
        first = arms[np.linalg.norm(arms, axis=1).argmax()]
        arms = arms @ np.array([first, np.cross(normal, first)]).T
    return np.argsort(np.arctan2(arms[:, 1], arms[:, 0]))


def _laguerre_cell(packing: Packing, cell: int) -> LaguerreCell:
    from scipy.spatial import HalfspaceIntersection

    images, count = packing.images, len(packing.radii)
    centre, radius = packing.centres[cell], packing.radii[cell]
    others, reach = np.arange(cell + count, len(images.radii), count), 4 * radius
    while True:  # Its own images bound it; then take in all that could cut it.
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
    return LaguerreCell(
        centre + corners, np.zeros(0, int), sides, normals[used], levels[used] - radius
    )


def laguerre_cells(packing: Packing) -> list[LaguerreCell]:
    """Return each cell's Laguerre cell. Corners that all but coincide, as in lattices, merge."""
    assert packing.box is not None
    regions = [_laguerre_cell(packing, cell) for cell in range(len(packing.radii))]
    corners = np.vstack([region.corners for region in regions])
    room = min(min(region.clearances.min() for region in regions), 0.1 * packing.radii.min())
    names = twins(corners, 0.2 * room, packing.box)
    periods = np.round((corners - corners[names]) / packing.box)
    corners = corners[names] + periods * packing.box
    names = np.column_stack([names, periods]).astype(int)
    ends = np.cumsum([len(region.corners) for region in regions])[:-1]
    parts = zip(regions, np.split(corners, ends), np.split(names, ends), strict=True)
    return [replace(region, corners=own, names=numbers) for region, own, numbers in parts]
