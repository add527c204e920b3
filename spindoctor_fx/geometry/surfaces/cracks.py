"""Closing cracks of no area: gaps within rounding, T-junctions and triangles that are a line."""

from itertools import pairwise

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.periodic import twins
from spindoctor_fx.geometry.surfaces.triangles import Edges, area_vectors

_SLOPE = 0.02
"""Whatever the rounding, a point is on an edge only within this angle as seen from both ends."""


def without_lines(points: Floats, triangles: Ints, rounding: float) -> tuple[Ints, Floats]:
    """Drop triangles whose corners are in line, which leaves T-junctions. Also returns where."""
    sides = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
    heights = 2 * np.linalg.norm(area_vectors(points, triangles), axis=1) / sides.max(axis=1)
    lines = heights <= np.minimum(rounding, 1e-4 * sides.min(axis=1))
    return triangles[~lines], points[triangles[lines, 0]]


def welded(points: Floats, triangles: Ints, rounding: float) -> tuple[Ints, Floats]:
    """Merge the ends of open edges that differ only by rounding. Also returns where."""
    edges = Edges.of(triangles)
    ends = edges.ends[edges.uses == 1]
    if not len(ends):
        return triangles, points[:0]
    length = np.median(np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1))
    loose, numbers = np.unique(ends), np.arange(len(points))
    numbers[loose] = loose[twins(points[loose], min(rounding, _SLOPE * float(length)))]
    return numbers[triangles], points[loose[numbers[loose] != loose]]


def without_t_junctions(points: Floats, triangles: Ints, rounding: float) -> tuple[Ints, Floats]:
    """Cut each open edge at the ends of other open edges that lie on it. Also returns where."""
    from scipy.spatial import KDTree

    edges = Edges.of(triangles)
    ends, owners = edges.ends[edges.uses % 2 == 1], np.flatnonzero(edges.uses % 2 == 1) // 3
    if not len(ends):
        return triangles, points[:0]
    loose, (starts, stops) = np.unique(ends), points[ends.T]
    lengths = np.linalg.norm(stops - starts, axis=1)
    near = KDTree(points[loose]).query_ball_point((starts + stops) / 2, lengths / 2)
    cuts: dict[tuple[int, int], list[int]] = {}
    for (a, b), owner, length, found in zip(ends.tolist(), owners, lengths, near, strict=True):
        others = np.setdiff1d(loose[found], triangles[owner])
        arms, way = points[others] - points[a], (points[b] - points[a]) / length
        along = arms @ way
        off = np.linalg.norm(arms - np.outer(along, way), axis=1)
        on = off < np.minimum(rounding, _SLOPE * np.minimum(along, length - along))
        if on.any():
            cuts[a, b] = others[on][np.argsort(along[on])].tolist()
    if not cuts:
        return triangles, points[:0]
    pieces = [[triangle] for triangle in triangles.tolist()]
    for owner in np.unique(owners):
        a, b, c = triangles[owner].tolist()
        for edge in ((a, b), (b, c), (c, a)):
            if edge in cuts:
                pieces[owner] = [
                    new for old in pieces[owner] for new in _fan(old, edge, cuts[edge])
                ]
    places = points[np.unique(np.concatenate(list(cuts.values())))]
    return np.array([triangle for group in pieces for triangle in group]), places


def _fan(triangle: list[int], edge: tuple[int, int], inner: list[int]) -> list[list[int]]:
    """The triangle, cut from the points on this edge to the opposite corner if it has the edge."""
    if not set(edge) <= set(triangle):
        return [triangle]
    apex = sum(triangle) - sum(edge)
    return [[a, b, apex] for a, b in pairwise([edge[0], *inner, edge[1]])]
