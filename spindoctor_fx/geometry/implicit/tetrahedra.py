"""`Tetrahedra` is the mesh of a frame while it is being cut and simplified."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

OPPOSITE = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])
"""These are the vertices of the facet opposite each vertex, anticlockwise from outside."""

LONGEST = 0.3
"""An edge spans at most this part of a period. Below a third, the nearest image stays the right
one while a node moves along an edge."""

_CHUNK = 8192
"""So many cells are measured at a time, which keeps the temporary arrays in the cache."""


@dataclass(eq=False)
class Tetrahedra:
    """Positively oriented tetrahedra that fill the box from the origin to `size`.

    Attributes:
        points: The nodes. Those on the frame lie exactly in its planes.
        cells: Four node numbers to a row.
        tags: The compartment of each cell, from 1.
        size: The lengths of the frame.
        periodic: Whether opposite sides share their nodes, so that the mesh has no boundary.
    """

    points: Floats
    cells: Ints
    tags: Ints
    size: Floats
    periodic: bool

    def offsets(self, start: Floats, nodes: Ints) -> Floats:
        """Return the vectors from points to nodes, or to their nearest periodic images."""
        vectors = self.points.take(nodes, axis=0) - start
        if self.periodic:
            vectors -= np.rint(vectors / self.size) * self.size
        return vectors

    def locked(self, nodes: Ints) -> Array:
        """Tell by (node, axis) which coordinates the frame holds fixed."""
        points = self.points[nodes]
        return np.asarray(((points == 0) | (points == self.size)) & (not self.periodic))

    def cones(self, apexes: Floats, bases: Ints) -> tuple[Floats, Floats]:
        """Return the volume and the quality of the tetrahedra from points to triangles.

        The quality is the volume over that of a regular tetrahedron with the same root mean
        square of the edges. It is negative if the cell is inverted, and 0 if it is too long for
        the period.
        """
        volumes, qualities = np.empty((2, len(bases)))
        for start in range(0, len(bases), _CHUNK):
            part = slice(start, start + _CHUNK)
            edges = np.ascontiguousarray(self.offsets(apexes[part], bases[part].T).swapaxes(1, 2))
            a, b, c = edges
            six = sum(a[i] * (b[i - 2] * c[i - 1] - b[i - 1] * c[i - 2]) for i in range(3))
            square = (4 * (edges**2).sum(axis=(0, 1)) - ((a + b + c) ** 2).sum(axis=0)) / 6
            volumes[part], qualities[part] = six / 6, six / (square * np.sqrt(square / 2))
            if self.periodic:
                long = (np.abs(edges).max(axis=0) > LONGEST * self.size[:, None]).any(axis=0)
                qualities[part][long] = np.minimum(qualities[part][long], 0)
        return volumes, qualities

    def measures(self, cells: Ints) -> tuple[Floats, Floats]:
        """Return the volume and the quality of rows of nodes."""
        return self.cones(self.points.take(cells[:, 0], axis=0), cells[:, 1:])

    def area_vectors(self, facets: Ints) -> Floats:
        """Return the normals of rows of three nodes, with the areas as their lengths."""
        first = self.points.take(facets[:, 0], axis=0)
        return np.cross(*self.offsets(first, facets[:, 1:].T)) / 2

    def bases(self, rows: Ints, vertices: Ints) -> Ints:
        """Return the facets of cells that lie opposite these vertices."""
        return self.cells.take(4 * rows[:, None] + OPPOSITE.take(vertices, axis=0))

    def displace(self, nodes: Ints, steps: Floats, floor: float) -> Floats:
        """Move nodes, each as far as keeps its cells sound, and return the parts of the steps.

        No cell's quality falls below `floor`, or below four fifths of what it was if that is less.
        """
        start, part = self.points[nodes], np.ones(len(nodes))
        cells = self.cells[self.touching(nodes)]
        least = np.minimum(floor, 0.8 * self.measures(cells)[1])
        changed = np.ones(len(self.points), bool)
        while True:
            self.points[nodes] = start + part[:, None] * steps
            rows = np.flatnonzero(any_of(changed, cells))
            changed[:] = False
            changed[cells[rows[self.measures(cells[rows])[1] < least[rows]]]] = True
            blocked = changed[nodes] & (part > 0)
            if not blocked.any():
                return part
            part[blocked] = np.where(part[blocked] > 0.3, part[blocked] / 2, 0)

    def touching(self, nodes: Ints) -> Array:
        """Tell which cells have one of these nodes."""
        marked = np.zeros(len(self.points), bool)
        marked[nodes] = True
        return any_of(marked, self.cells)

    def tagged(self, labels: dict[int, str], frame: Floats) -> TaggedMesh:
        """Return the cells of these compartments. A periodic mesh is cut open along facets."""
        kept = np.isin(self.tags, list(labels))
        cells, tags = self.cells[kept].astype(np.int64), self.tags[kept].astype(np.int64)
        if not self.periodic:
            points = np.where(self.points == self.size, frame[1], self.points + frame[0])
            return TaggedMesh.compact(points, cells, tags, labels)
        inside = self.points % self.size
        first = inside[cells[:, :1]]
        corners = first + self.offsets(first, cells)
        corners -= np.floor(corners.mean(axis=1, keepdims=True) / self.size) * self.size
        shifts = np.rint((corners - inside[cells]) / self.size).astype(int)
        keys = 27 * cells + (shifts + 1) @ [9, 3, 1]
        _, index, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        points = inside[cells.ravel()[index]] + shifts.reshape(-1, 3)[index] * self.size
        present = {int(tag): labels[int(tag)] for tag in np.unique(tags)}
        return TaggedMesh(points + frame[0], numbers.reshape(-1, 4), tags, present, self.size)


class Stars:
    """The simplices around each node.

    Attributes:
        counts: Their number at each node.
    """

    def __init__(self, simplices: Ints, nodes: int) -> None:
        from scipy.sparse import csr_array

        ones, starts = np.ones(simplices.size, bool), np.arange(simplices.size + 1, dtype=np.int32)
        table = csr_array((ones, simplices.ravel(), starts), (simplices.size, nodes)).tocsc()
        self._starts, self._corners, self._width = table.indptr, table.indices, simplices.shape[1]
        self.counts = np.diff(table.indptr)

    def around(self, nodes: Ints) -> tuple[Ints, Ints, Ints]:
        """Return the index into `nodes`, the simplex and its vertex, for each simplex at each."""
        owners, places = ranges(self._starts[nodes], self.counts[nodes])
        corners = self._corners.take(places).astype(np.intp)
        rows = corners // self._width
        return owners, rows, corners - self._width * rows

    def sample(self, nodes: Ints, fractions: Floats) -> tuple[Ints, Ints]:
        """Return the simplex and its vertex that lie so far through the star of each node."""
        places = self._starts[nodes] + (fractions * self.counts[nodes]).astype(int)
        return np.divmod(self._corners[places], self._width)


def ranges(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """Return the index of the range and the value, for each member of consecutive ranges."""
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) + (starts - np.cumsum(counts) + counts)[owners]


def any_of(marked: Array, simplices: Ints) -> Array:
    """Tell which simplices have a marked node."""
    return np.asarray(np.logical_or.reduce([marked.take(column) for column in simplices.T]))


def has(simplices: Ints, nodes: Ints) -> Array:
    """Tell whether each simplex has the node in the same row."""
    return np.asarray(np.logical_or.reduce([column == nodes for column in simplices.T]))


def distinct(keys: Ints) -> Ints:
    """Do as `np.unique`, whose hashing is several times slower than sorting."""
    keys = np.sort(keys, axis=None)
    return np.asarray(keys[np.diff(keys, prepend=-1) > 0])


def lengths(vectors: Floats) -> Floats:
    """Return the length of each row."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", vectors, vectors)))


def least(owners: Ints, values: Floats, count: int) -> Floats:
    """Return the least value of each owner, or infinity if it has none."""
    result = np.full(count, np.inf)
    np.minimum.at(result, owners, values)
    return result


def independent(owners: Ints, cells: Ints, costs: Floats) -> Array:
    """Choose changes that share no cell, the cheaper first, given the pairs (change, cell)."""
    ranks = np.argsort(np.argsort(costs, kind="stable"))
    chosen, count = np.zeros(len(costs), bool), int(cells.max(initial=0)) + 1
    while len(owners):
        best, taken = np.full(count, len(costs)), np.zeros(count, bool)
        np.minimum.at(best, cells, ranks[owners])
        beaten, excluded = np.zeros((2, len(costs)), bool)
        beaten[owners[best[cells] != ranks[owners]]] = True
        wins = ~beaten[owners]
        chosen[owners[wins]], taken[cells[wins]] = True, True
        excluded[owners[taken[cells]]] = True
        left = ~excluded[owners]
        owners, cells = owners[left], cells[left]
    return chosen
