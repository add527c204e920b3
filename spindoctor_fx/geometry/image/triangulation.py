"""Fill outlines with few, well-shaped triangles, by Delaunay refinement.

A mesher that follows a size field needs several times as many triangles. Here a vertex is added
only where a wall is missing from the triangulation or a triangle is too thin, as in Ruppert's
algorithm, but many at a time.
"""

from collections.abc import Collection

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry.image.delaunay import Triangulation
from spindoctor_fx.geometry.image.outlines import Outlines
from spindoctor_fx.geometry.mesh.compartments import connected

_THINNEST = np.radians(15)
"""A triangle with a smaller angle is refined, unless it is as small as a pixel."""

_WIDEST = np.radians(130)
"""A new vertex that would see a wall's edge at a greater angle divides that edge instead."""

_ROUNDS = 60
"""Shapes are improved for at most so many rounds. Real masks need about a dozen."""


def triangulate(
    outlines: Outlines, size: Floats, pixel: float, chosen: Collection[int], periodic: bool
) -> tuple[Floats, Ints, Ints]:
    """Return the points, triangles and regions of the frame from 0 to `size`.

    Only the `chosen` regions get well-shaped triangles. If `periodic`, opposite sides match.
    """
    # Four far points keep the frame off the convex hull, where Qhull makes flat triangles.
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    far = size / 2 + (2 * square - 1) * 2 * size.max()
    points = np.vstack([outlines.points, square * size, far])
    points = _matched(points, size) if periodic else points
    given, walls, sides = len(points), outlines.edges, outlines.sides
    delaunay = Triangulation(points)
    for attempt in range(2 * _ROUNDS):
        edges = np.vstack([walls, _frame(points, size)])
        cells, found = (
            delaunay.cells,
            np.array([delaunay.find(edges), delaunay.find(edges[:, ::-1])]),
        )
        divided, added = found[0] < 0, points[:0]
        if not divided.any():
            tags = _tags(delaunay, found, sides)
            if attempt < _ROUNDS:
                wanted = cells[np.isin(tags, list(chosen))]
                divided, added = _improvements(points, wanted, edges, pixel)
            if not divided.any() and not len(added):
                return points, cells[tags > 0], tags[tags > 0]
        split = np.flatnonzero(divided[: len(walls)])
        new = len(points) + np.arange(len(split))
        points = np.vstack([points, _middles(points, edges[divided], given), added])
        points = _matched(points, size) if periodic else points
        walls = np.vstack([walls, np.column_stack([new, walls[split, 1]])])
        walls[split, 1], sides = new, np.vstack([sides, sides[split]])
        delaunay.extend(points)
    raise SimulationError("the image's outlines could not be meshed; try geometry.smooth = false")


def _on_side(points: Floats, size: Floats, axis: int, high: int) -> Ints:
    """Return the points on one side of the frame, in order along it."""
    found = np.flatnonzero(points[:, axis] == high * size[axis])
    return found[np.argsort(points[found, 1 - axis])]


def _frame(points: Floats, size: Floats) -> Ints:
    """Return the edges of the frame, which have the image to their left."""
    edges = []
    for axis, high in np.ndindex(2, 2):
        row = _on_side(points, size, axis, high)[:: 1 if axis != high else -1]
        edges.append(np.column_stack([row[:-1], row[1:]]))
    return np.vstack(edges)


def _matched(points: Floats, size: Floats) -> Floats:
    """Add to each side of the frame the points that only the opposite side has."""
    for axis, high in np.ndindex(2, 2):
        own, other = (points[_on_side(points, size, axis, k), 1 - axis] for k in (high, 1 - high))
        lacking = np.setdiff1d(other, own)
        added = np.full((len(lacking), 2), high * size[axis])
        added[:, 1 - axis] = lacking
        points = np.vstack([points, added])
    return points


def _tags(delaunay: Triangulation, found: Ints, sides: Ints) -> Ints:
    """Spread the regions from the walls over the triangles. Beyond the frame the region is 0."""
    parts = connected(len(delaunay.cells), delaunay.links(found))
    regions = np.ones(parts.max() + 1, int)
    beside = parts[found // 3]
    regions[beside[:, : len(sides)]] = sides.T
    regions[beside[1, len(sides) :]] = 0
    if np.any(regions[beside[:, : len(sides)]] != sides.T):
        raise SimulationError("the image's outlines cross; try geometry.smooth = false")
    return regions[parts]


def _middles(points: Floats, edges: Ints, given: int) -> Floats:
    """Return where to divide edges.

    Next to a given vertex that is a power of two away, or two walls that meet at a sharp angle
    could divide each other without end.
    """
    edges = np.sort(edges, axis=1)
    a, b = points[edges.T]
    length = np.linalg.norm(b - a, axis=1)
    shelled = (edges[:, 0] < given) & (edges[:, 1] >= given)
    part = 2 ** np.round(np.log2(length / 2)) / length
    return np.where(shelled[:, None], a + part[:, None] * (b - a), (a + b) / 2)


def _improvements(points: Floats, cells: Ints, edges: Ints, pixel: float) -> tuple[Array, Floats]:
    """Return which edges to divide and which points to add, to remove the thin triangles."""
    import shapely
    from scipy.spatial import KDTree

    places = points @ np.array([1, 1j])
    corners = places[cells]
    lengths = np.abs(np.roll(corners, -1, axis=1) - np.roll(corners, -2, axis=1))
    order = (lengths.argmin(axis=1)[:, None] + np.arange(3)) % 3
    tip, a, b = np.take_along_axis(corners, order, axis=1).T
    angle = np.abs(np.angle((b - tip) / (a - tip))).clip(1e-9)
    thin = (angle < _THINNEST) & (np.abs(b - a) / (2 * np.sin(angle)) > pixel)
    tip, a, b, angle = tip[thin], a[thin], b[thin], angle[thin]
    # The circumcentre, or the nearer point that just makes a good triangle on the shortest edge.
    rise = np.minimum(1 / np.tan(angle), 0.9 / np.tan(_THINNEST / 2)) / 2
    centres = (a + b) / 2 + 1j * (b - a) * rise
    radii, within = np.abs(centres - a), (tip + 10 * (a + b)) / 21
    spots = np.column_stack([centres.real, centres.imag])

    tree = shapely.STRtree(shapely.linestrings(points[edges]))
    rays = np.stack([np.column_stack([within.real, within.imag]), spots], axis=1)
    ray, crossed = tree.query(shapely.linestrings(rays), "intersects")
    away = shapely.distance(shapely.points(rays[ray, 0]), tree.geometries[crossed])
    nearest = np.lexsort((away, ray))
    ray, first = np.unique(ray[nearest], return_index=True)
    crossed = crossed[nearest[first]]
    spot, near = tree.query(shapely.points(spots), "dwithin", radii)
    ends = places[edges[near]] - centres[spot, None]
    close = (np.abs(np.angle(ends[:, 0] * ends[:, 1].conj())) > _WIDEST) & ~np.isin(spot, ray)
    divided = np.zeros(len(edges), bool)
    divided[crossed] = divided[near[close]] = True
    divided &= np.abs(np.subtract(*places[edges.T])) > pixel / 2

    free = np.ones(len(spots), bool)
    free[ray] = free[spot[close]] = False
    spots, radii = spots[free], radii[free]
    rivals = KDTree(spots).query_ball_point(spots, radii)
    taken, blocked = np.zeros(len(spots), bool), np.zeros(len(spots), bool)
    for index in np.argsort(radii).tolist():
        if not blocked[index] and not taken[rivals[index]].any():
            taken[index] = blocked[rivals[index]] = True
    return divided, spots[taken]
