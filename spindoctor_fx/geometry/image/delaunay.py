"""Keep a Delaunay triangulation up to date while points are added to it."""

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints


class Triangulation:
    """The Delaunay triangulation of points whose convex hull is a rectangle with no further point.

    Attributes:
        cells: The vertices of each triangle, anticlockwise.
    """

    def __init__(self, points: Floats) -> None:
        self._set(_delaunay(points), len(points))

    def _set(self, cells: Ints, count: int) -> None:
        self.cells, self._count = cells, count
        self._edges = np.column_stack([np.roll(cells, -k, axis=1).ravel() for k in (1, 2)])
        keys = self._edges @ [count, 1]
        self._order = np.argsort(keys)
        self._keys = keys[self._order]
        self._opposite = self.find(self._edges[:, ::-1])

    def find(self, edges: Ints) -> Ints:
        """Return 3 × cell + opposite vertex for the triangle to the left of each edge, or -1."""
        keys = edges @ [self._count, 1]
        found = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[found] == keys, self._order[found], -1)

    def links(self, barred: Ints) -> Ints:
        """Return the pairs of triangles that share an edge, but for these results of `find`."""
        passable = self._opposite >= 0
        passable[barred] = False
        return np.column_stack([np.flatnonzero(passable), self._opposite[passable]]) // 3

    def extend(self, points: Floats) -> None:
        """Take in the points at the end. Only triangles whose circles hold one are made again."""
        from scipy.spatial import KDTree

        a, b, c = (points @ np.array([1, 1j]))[self.cells.T]
        b, c = b - a, c - a
        radii = b * c * (b - c).conj() / (b.conj() * c - b * c.conj())
        centres = np.column_stack([(a + radii).real, (a + radii).imag])
        reach = np.abs(radii) * (1 - 1e-9)
        lost = (
            KDTree(points[self._count :]).query_ball_point(centres, reach, return_length=True) > 0
        )
        near = np.union1d(self.cells[lost], np.arange(self._count, len(points)))
        fresh = near[_delaunay(points[near])]
        fresh = fresh[fresh.max(axis=1) >= self._count]
        self._set(np.vstack([self.cells[~lost], fresh]), len(points))
        # Four points on one circle may be joined either way, and the parts then do not fit.
        if len(self.cells) != 2 * len(points) - 6 or np.sum(self._opposite < 0) != 4:
            self._set(_delaunay(points), len(points))


def _delaunay(points: Floats) -> Ints:
    from scipy.spatial import Delaunay

    return np.asarray(Delaunay(points - points.mean(axis=0)).simplices, np.int64)
