"""Turn the borders of a 2D image into polygons with few edges, which keep each region's area."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.image.arcs import Arcs, staircase, trace
from spindoctor_fx.geometry.image.corners import find_corners
from spindoctor_fx.geometry.image.smoothing import smoothed

_GAP = 0.3
"""Edges that do not meet stay so many pixels apart. The pixels' own borders keep ½."""

_SHARPEST = np.radians(20)
"""Edges meet at this angle or more. The pixels' own borders keep 45°."""

_BULGE = 0.35
"""A curve bulges from an edge by up to so many pixels, unless that doubles the count of edges."""

_REACH = 0.7
"""A vertex that would move more pixels to keep the areas gets neighbours instead."""

_FREEDOM = np.array([(1, 1), (0.5, 0.5), (0, 0.25), (0, 0.03), (0, 0)])
"""How freely a vertex moves to smooth its wall, and to adjust areas, after each clash."""


@dataclass(frozen=True, eq=False)
class Outlines:
    """The walls within the frame.

    Attributes:
        points: The vertices, in µm.
        edges: The two vertices of each edge.
        sides: The regions to the left and to the right of each edge.
    """

    points: Floats
    edges: Ints
    sides: Ints


def outlines(regions: Ints, spacing: Floats, excess: float | None) -> Outlines:
    """Return the walls between regions that are numbered from 1 and indexed [x, y].

    A polygon is longer than the smooth curve of the same area by about the part `excess`.
    With None, the walls keep the steps of the pixels.
    """
    arcs = trace(regions)
    if excess is None or not arcs.paths:
        points, edges, sides = staircase(arcs)
        return Outlines(points * spacing, edges, sides)
    curve, kinks = smoothed(arcs, *find_corners(arcs))
    knots = _knots(arcs, curve * spacing / spacing.min(), kinks, excess)
    holds = np.where(arcs.on_frame, len(_FREEDOM) - 1, 0)
    while True:
        polygons, (to_smooth, to_adjust) = _Polygons(arcs, knots), _FREEDOM[holds].T
        points, lack = polygons.keeping_areas(polygons.fitted(curve, to_smooth), to_adjust[knots])
        # Each round adds vertices or holds them closer to the pixels, whose borders never clash.
        clashing = polygons.clashing(points, curve)
        ends = np.flatnonzero(knots)[polygons.edges]
        rigid = np.all(to_adjust[ends] == 0, axis=1) & np.any(lack[polygons.sides] > 0.01, axis=1)
        moved = np.linalg.norm(points - curve[knots], axis=1) * to_smooth[knots] > _REACH
        coarse = rigid | moved[polygons.edges].any(axis=1)
        added = polygons.middles[(clashing | coarse) & (polygons.middles >= 0)]
        held = ends[clashing & (polygons.middles < 0)]
        held = held[to_adjust[held] > 0]
        if not len(added) and not len(held):
            return Outlines(points * spacing, polygons.edges, polygons.sides)
        knots[added] = True
        holds[held] += 1


def _cross(a: Floats, b: Floats) -> Floats:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _knots(arcs: Arcs, curve: Floats, kinks: Array, excess: float) -> Array:
    """Choose the points that become vertices.

    An edge that turns by θ is θ²/24 too long, so the best spacing goes with curvature^(-2/3).
    """
    places = curve @ np.array([1, 1j])
    back, forth = places - places[arcs.beside[0]], places[arcs.beside[1]] - places
    lengths = np.maximum((np.abs(back) + np.abs(forth)) / 2, 1e-9)
    curvature = np.where(kinks, 0, np.abs(np.angle(forth * back.conj())) / lengths)
    knots = kinks.copy()
    for arc in arcs.paths:
        path = arc
        if path[0] >= arcs.junctions:
            start = np.argmax(np.where(kinks[path], np.inf, curvature[path]))
            path = np.r_[path[start:-1], path[: start + 1]]
            knots[path[0]] = True
        breaks = np.flatnonzero(knots[path])
        for first, last in pairwise(breaks):
            piece = path[first : last + 1]
            if _is_straight(places[piece]):
                continue
            bend, step = curvature[piece], lengths[piece]
            density = bend ** (2 / 3)
            density *= np.sqrt(density @ step / (24 * excess * step.sum()))
            density = np.clip(np.sqrt(bend / (8 * _BULGE)), density, 2 * density)
            density = np.minimum(density, 0.6) * step  # Shorter edges would follow the steps.
            total = np.append(0, np.cumsum(density[1:] + density[:-1]) / 2)
            count = max(int(total[-1] + 0.7), 4 if piece[0] == piece[-1] else 1)
            marks = np.interp(np.arange(1, count) * total[-1] / count, total, np.arange(len(piece)))
            knots[piece[np.rint(marks).astype(int)]] = True
    return knots


def _is_straight(places: Array) -> bool:
    chord = places[-1] - places[0]
    return bool(np.abs(((places - places[0]) * chord.conj()).imag).max() < _BULGE * abs(chord))


class _Polygons:
    """The edges between the chosen points of the arcs.

    Attributes:
        edges: The two vertices of each edge; vertices count the chosen points only.
        sides: The regions to the left and to the right of each edge.
        middles: The point halfway along each edge, or -1 if it passes none.
    """

    def __init__(self, arcs: Arcs, knots: Array) -> None:
        self._arcs, self._knots = arcs, knots
        # Turn each loop so that it starts at a vertex.
        counts = np.array([len(path) - 1 for path in arcs.paths])
        starts, chosen = np.cumsum(counts) - counts, np.flatnonzero(knots[arcs.links[:, 0]])
        turn = chosen[np.searchsorted(chosen, starts)] - starts
        start, count = np.repeat(starts, counts), np.repeat(counts, counts)
        order = start + (np.arange(len(start)) - start + np.repeat(turn, counts)) % count
        self._links = links = arcs.links[order]
        self._first = first = np.flatnonzero(knots[links[:, 0]])
        self._spans = spans = np.diff(first, append=len(links))
        self._edge = np.repeat(np.arange(len(first)), spans)
        ends = np.column_stack([links[first, 0], links[first + spans - 1, 1]])
        self.edges, self.sides = (np.cumsum(knots) - 1)[ends], arcs.link_sides[first]
        self.middles = np.where(spans > 1, links[first + spans // 2, 0], -1)

    def fitted(self, curve: Floats, freedom: Floats) -> Floats:
        """Return the vertices, moved from the curve to make up the area that the edges cut off."""
        a, b = curve[self._links.T]
        points = curve[self._knots]
        start, end = points[self.edges.T]
        cut = np.add.reduceat(_cross(a - start[self._edge], b - start[self._edge]), self._first) / 2
        chord = end - start
        length = np.linalg.norm(chord, axis=1).clip(1e-9)
        pushes = chord[:, ::-1] * [1, -1] * (cut / length)[:, None]
        moves, around = np.zeros_like(points), np.zeros(len(points))
        for ends in self.edges.T:
            np.add.at(moves, ends, pushes)
            np.add.at(around, ends, length)
        raw = self._arcs.points[self._knots]
        return raw + freedom[self._knots, None] * (points + moves / around[:, None] - raw)

    def keeping_areas(self, points: Floats, freedom: Floats) -> tuple[Floats, Floats]:
        """Move the vertices as little as possible to give each region the area of its pixels.

        Also return by how much each region still missed that before the last, smallest move.
        """
        from scipy import sparse
        from scipy.sparse.linalg import spsolve

        arcs, count = self._arcs, int(self.sides.max()) + 1
        # The frame's share of each area is left out on both sides, since it does not move.
        a, b = arcs.points[arcs.links.T]
        corner = a + arcs.heading[arcs.links[:, 0]] / 2
        wanted = _by_region(_cross(a, corner) + _cross(corner, b), arcs.link_sides, count) / 2
        rows = np.repeat(self.sides, 4, axis=1).ravel()
        columns = np.tile(2 * np.repeat(self.edges, 2, axis=1) + [0, 1, 0, 1], 2).ravel()
        lengths = np.linalg.norm(np.subtract(*points[self.edges.T]), axis=1)
        around = np.bincount(self.edges.ravel(), np.repeat(lengths, 2))
        mobility = sparse.diags_array(np.repeat(freedom / around.clip(0.5), 2))
        for _ in range(4):
            a, b = points[self.edges.T]
            lack = wanted - _by_region(_cross(a, b), self.sides, count) / 2
            slopes = np.column_stack([b[:, 1], -b[:, 0], -a[:, 1], a[:, 0]]) / 2
            jacobian = sparse.csr_array(
                (np.hstack([slopes, -slopes]).ravel(), (rows, columns)), (count, points.size)
            )
            system = jacobian @ mobility @ jacobian.T + 1e-5 * sparse.eye_array(count)
            moves = mobility @ (jacobian.T @ spsolve(system.tocsc(), lack))
            moves = moves.reshape(-1, 2)
            points = points + moves / np.linalg.norm(moves / 0.3, axis=1, keepdims=True).clip(1)
        return points, np.abs(lack)

    def clashing(self, points: Floats, curve: Floats) -> Array:
        """Tell which edges come too close to another or to the frame, or stray from their curve."""
        import shapely

        start, end = points[self.edges.T]
        chord = end - start
        length = np.linalg.norm(chord, axis=1)
        offsets = _cross(curve[self._links[:, 0]] - start[self._edge], chord[self._edge])
        stray = np.maximum.reduceat(np.abs(offsets), self._first) / length.clip(1e-9)
        stray[self._spans == 1] = 0
        lines: Any = shapely.linestrings(points[self.edges])
        i, j = shapely.STRtree(lines).query(lines, "dwithin", np.maximum(_GAP, 1.2 * stray))
        apart = np.all(self.edges[i, :, None] != self.edges[j, None, :], axis=(1, 2))
        i, j = i[apart], j[apart]
        clashing = length < _GAP
        clashing[i[(self._spans[i] > 1) | (self._spans[j] == 1)]] = True
        clashing[j[(self._spans[i] == 1) & (self._spans[j] > 1)]] = True

        margin = np.minimum(points, self._arcs.size - points).min(axis=1)
        framed = self._arcs.on_frame[self._knots]
        clashing |= np.any(((margin < _GAP) & ~framed)[self.edges], axis=1)
        middle = (start + end) / 2
        clashing |= np.minimum(middle, self._arcs.size - middle).min(axis=1) < _GAP / 2

        # Around each vertex, the region to the left of one edge is to the right of the next.
        vertex, angle = self.edges.T.ravel(), np.angle(np.vstack([chord, -chord]) @ [1, 1j])
        order = np.lexsort((angle, vertex))
        vertex, angle = vertex[order], angle[order]
        sides = np.vstack([self.sides, self.sides[:, ::-1]])[order]
        after = np.where(
            vertex == np.roll(vertex, -1),
            np.arange(len(order)) + 1,
            np.searchsorted(vertex, vertex),
        ) % len(order)
        wrong = ((angle[after] - angle) % (2 * np.pi) < _SHARPEST) | (
            sides[:, 0] != sides[after, 1]
        )
        wrong &= ~framed[vertex]
        clashing[order[np.r_[np.flatnonzero(wrong), after[wrong]]] % len(chord)] = True
        return np.asarray(clashing)


def _by_region(amounts: Floats, sides: Ints, count: int) -> Floats:
    """Add each edge's amount to the region on its left, and take it from that on its right."""
    return np.bincount(sides[:, 0], amounts, count) - np.bincount(sides[:, 1], amounts, count)
