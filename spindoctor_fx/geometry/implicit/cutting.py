"""Cut a lattice along the zero level sets of functions, one after another."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.implicit.tetrahedra import Tetrahedra, any_of, distinct
from spindoctor_fx.geometry.mesh.facets import facet_numbers
from spindoctor_fx.geometry.mesh.tagged import EDGES, TaggedMesh

type Level = Callable[[Floats], Floats]

_SNAP = 0.3
"""A node moves to a cut within this part of an edge, as in isosurface stuffing."""

_SOUND = 0.08
"""Snapping keeps the quality of cells above this."""

_TOUCH = 2e-3
"""A node that may not move counts as on the surface if a cut is within this part of an edge."""

_BITS = np.array([1, 2, 4], np.uint8)
_ENDS = np.array(EDGES[3])


class Cutter:
    """Give the cells of a lattice to solids in turn, cutting them along each surface.

    Cells with the tag 0 are still free. In a periodic mesh a node on the frame stands for up to
    eight places, at which a function may differ. Place 8 n + b is node n, moved to the upper side
    along the axes whose bits are set in b.

    Args:
        mesh: The lattice, which is changed.
        pinned: For each node, whether it must stay where it is.
    """

    def __init__(self, mesh: Tetrahedra, pinned: Array) -> None:
        self._whole, self._pinned = mesh, pinned.copy()
        self._pinned[mesh.cells[mesh.tags > 0]] = True
        if mesh.periodic:
            self._pinned |= (mesh.points == 0).any(axis=1)

    def claim(self, level: Level, near: Array, tag: int) -> None:
        """Tag the free space where `level` is negative, which it is only at `near` nodes."""
        whole = self._whole
        if not len(rows := np.flatnonzero(any_of(near, whole.cells))):
            return
        self._mesh = part = replace(whole, cells=whole.cells[rows], tags=whole.tags[rows])
        self._near = near
        self._claim(level, tag)
        whole.cells[rows], whole.tags[rows] = part.cells[: len(rows)], part.tags[: len(rows)]
        whole.cells = np.concatenate([whole.cells, part.cells[len(rows) :]])
        whole.points, whole.tags = part.points, np.append(whole.tags, part.tags[len(rows) :])

    def _claim(self, level: Level, tag: int) -> None:
        """Do that in the part of the mesh that touches the near nodes."""
        mesh, zeros = self._mesh, np.zeros(0, int)
        for attempt in range(5):  # Cuts from one side of a periodic frame disturb the other.
            rows = np.flatnonzero(mesh.tags == 0)
            places, corners = self._numbered(self._places(mesh.cells.take(rows, axis=0)))
            values = level(self._positions(places)) if len(rows) else np.zeros(0)
            values[np.isin(places, zeros)] = 0
            signs = values[corners]
            crossed = corners[any_of(values < 0, corners) & any_of(values > 0, corners)]
            if not len(crossed) or attempt == 4:
                break
            zeros = np.append(zeros, self._cut(level, places, values, crossed))
        inside = signs.sum(axis=1) < 0
        flat = np.flatnonzero(~any_of(values != 0, corners))
        if len(flat):
            inside[flat] = level(self._positions(places[corners[flat]]).mean(axis=1)) < 0
        mesh.tags[rows[inside]] = tag
        self._pinned[mesh.cells[rows[inside]]] = True

    def _places(self, cells: Ints) -> Ints:
        mesh, places = self._mesh, 8 * cells.astype(np.int64)
        if not mesh.periodic:
            return places
        corners = mesh.points.take(cells, axis=0)
        upper = (corners > mesh.size / 2).any(axis=1, keepdims=True)
        return np.asarray(places + ((corners == 0) & upper) @ _BITS)

    def _numbered(self, places: Ints) -> tuple[Ints, Ints]:
        used, numbers = distinct(places), np.empty(8 * len(self._mesh.points), np.int32)
        numbers[used] = np.arange(len(used))
        return used, numbers[places].astype(np.int64)

    def _positions(self, places: Ints) -> Floats:
        upper = (places[..., None] & _BITS) > 0
        return np.asarray(self._mesh.points[places // 8] + upper * self._mesh.size)

    def _cut(self, level: Level, places: Ints, values: Floats, crossed: Ints) -> Ints:
        """Put a node on each edge whose ends differ in sign, and return the places of those."""
        mesh = self._mesh
        ends = crossed[:, _ENDS].reshape(-1, 2)
        ends = np.sort(ends[values[ends[:, 0]] * values[ends[:, 1]] < 0], axis=1)
        pairs = distinct(ends[:, 0] * len(places) + ends[:, 1])
        ends = np.column_stack(np.divmod(pairs, len(places)))
        roots = _roots(level, self._positions(places[ends]), values[ends])
        snapped = self._snap(places[ends], roots)
        left = ~np.isin(places[ends], snapped).any(axis=1)
        ends, roots = ends[left], roots[left]
        start, end = self._positions(places[ends]).swapaxes(0, 1)
        points = start + roots[:, None] * (end - start)
        edges: Array = places[ends] // 8 @ [len(mesh.points), 1]
        keys, first, new = np.unique(edges, return_index=True, return_inverse=True)
        same = np.abs(roots - roots[first][new]) < _TOUCH
        cuts = 8 * (len(mesh.points) + new) + (np.bitwise_and(*places[ends].T) & 7)
        self._split(keys, points[first] % mesh.size if mesh.periodic else points[first])
        return np.append(snapped, cuts[same])

    def _snap(self, ends: Ints, roots: Floats) -> Ints:
        """Move nodes to the cuts that are close to them, and return their places."""
        mesh = self._mesh
        own, other, parts = ends.T.ravel(), ends[:, ::-1].T.ravel(), np.append(roots, 1 - roots)
        steps = parts[:, None] * (self._positions(other) - self._positions(own))
        free = ~self._pinned[own // 8] & ~(mesh.locked(own // 8) & (steps != 0)).any(axis=1)
        free[free] = self._near[own[free] // 8]  # Only their cells are all in this part.
        close = np.flatnonzero(free & (parts < _SNAP) & (parts >= _TOUCH))
        close = close[np.argsort(np.linalg.norm(steps[close], axis=1), kind="stable")]
        touching = own[parts < _TOUCH]
        close = close[~np.isin(own[close], touching)]
        close = close[np.unique(own[close], return_index=True)[1]]
        nodes, start = own[close] // 8, mesh.points[own[close] // 8]
        cells = mesh.cells[mesh.touching(nodes)]
        floor = np.minimum(_SOUND, mesh.measures(cells)[1])
        mesh.points[nodes] += steps[close]
        moved = np.ones(len(nodes), bool)
        changed = np.ones(len(mesh.points), bool)
        while len(rows := np.flatnonzero(any_of(changed, cells))):
            poor = cells[rows[mesh.measures(cells[rows])[1] < floor[rows]]]
            back = moved & np.isin(nodes, poor)
            mesh.points[nodes[back]], moved[back] = start[back], False
            changed[:] = False
            changed[nodes[back]] = True
        self._pinned[nodes[moved]] = True
        return np.append(touching, own[close[moved]])

    def _split(self, keys: Ints, points: Floats) -> None:
        """Split edges at new points. All cells follow the order of the keys, and so conform."""
        mesh, count = self._mesh, len(self._mesh.points)
        if not len(keys):
            return
        touched = mesh.touching(keys // count)
        cells, tags = mesh.cells[touched], mesh.tags[touched]
        done = [(mesh.cells.compress(~touched, axis=0), mesh.tags[~touched])]
        while len(cells):
            first, second = (cells[:, column].astype(np.int64) for column in _ENDS.T)
            low, high = np.minimum(first, second), np.maximum(first, second)
            wanted = np.where(high < count, low * count + high, -1)
            found = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            ranks = np.where(keys[found] == wanted, found, len(keys))
            edge = ranks.argmin(axis=1)
            rank = ranks[np.arange(len(edge)), edge]
            cut = rank < len(keys)
            done.append((cells[~cut], tags[~cut]))
            cells, tags = np.repeat(cells[cut], 2, axis=0), np.repeat(tags[cut], 2)
            cells[np.arange(len(cells)), _ENDS[edge[cut]].ravel()] = count + rank[cut].repeat(2)
        mesh.cells, mesh.tags = (np.concatenate(part) for part in zip(*done, strict=True))
        mesh.points = np.vstack([mesh.points, points])
        self._pinned = np.append(self._pinned, np.ones(len(points), bool))


def _roots(level: Level, ends: Floats, values: Floats) -> Floats:
    """Return where along each segment the function is zero, by the Illinois method."""
    (old, new), (f_old, f_new) = np.outer([0.0, 1.0], np.ones(len(ends))), values.T.copy()
    small, rows = 2e-4 * np.abs(f_new - f_old), np.arange(len(ends))
    for _ in range(12):
        a, b, fa, fb = old[rows], new[rows], f_old[rows], f_new[rows]
        c = (a * fb - b * fa) / (fb - fa)
        fc = level(ends[rows, 0] + c[:, None] * (ends[rows, 1] - ends[rows, 0]))
        across = fc * fb < 0
        old[rows], f_old[rows] = np.where(across, b, a), np.where(across, fb, fa / 2)
        new[rows], f_new[rows] = c, fc
        if not len(rows := rows[np.abs(fc) > small[rows]]):
            break
    return np.asarray(new)


def absorb_fragments(mesh: Tetrahedra, smallest: float) -> None:
    """Give pieces below this volume to a neighbour, except the largest of each compartment."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    numbers = facet_numbers(TaggedMesh(mesh.points, mesh.cells, mesh.tags, {})).ravel()
    last = np.empty(numbers.max() + 1, int)
    last[numbers] = own = np.arange(len(numbers)) // 4
    pairs = np.array([own, last[numbers]])[:, own != last[numbers]]
    same = mesh.tags[pairs[0]] == mesh.tags[pairs[1]]
    links = coo_array((same[same], tuple(pairs[:, same])), (len(mesh.cells),) * 2)
    count, piece = connected_components(links, directed=False)
    volumes, tags = np.bincount(piece, mesh.measures(mesh.cells)[0]), np.empty(count, np.int32)
    tags[piece] = mesh.tags
    order = np.argsort(-volumes, kind="stable")
    stray = volumes < smallest
    stray[order[np.unique(tags[order], return_index=True)[1]]] = False
    here, there = piece[np.hstack([pairs[:, ~same], pairs[::-1, ~same]])]
    while (open_ := stray[here] & ~stray[there]).any():
        keys, contacts = np.unique(here[open_] * np.int64(count) + there[open_], return_counts=True)
        taken, taker = np.divmod(keys[np.argsort(-contacts, kind="stable")], count)
        taken, first = np.unique(taken, return_index=True)
        tags[taken], stray[taken] = tags[taker[first]], False
    mesh.tags = tags[piece]
