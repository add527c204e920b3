"""Mend the faults of a surface that leave no doubt about its shape, each with a warning."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.mesh.periodic import twins
from spindoctor_fx.geometry.surfaces import overlaps
from spindoctor_fx.geometry.surfaces.triangles import Edges, areas_of, place

_SLOPE = 0.02
"""Whatever the rounding, a point is on an edge only within this angle as seen from both ends."""


def mended(path: Path, points: Floats, triangles: Ints, rounding: float) -> Ints:
    """Return the triangles without cracks and overlaps. No point moves more than the rounding.

    Flat holes are left, and removing a folded part may make one.
    """
    given = len(triangles)
    triangles = twins(points, 1e-7 * np.ptp(points[triangles], axis=(0, 1)).max())[triangles]
    triangles, doubled = overlaps.distinct(triangles)
    _require_faces(path, triangles)
    surplus = overlaps.back_to_back(points, triangles, doubled, rounding)
    if repeated := given - len(triangles) - surplus.sum():
        warn(f"{path}: dropped {repeated} repeated or collapsed triangles")
    triangles = _without(path, points, triangles, surplus, "pairs of triangles lie back to back")

    triangles, places = _unfolded(path, points, triangles, rounding), []
    for mend in (_without_lines, _welded, _without_t_junctions):
        triangles, found = mend(points, triangles, rounding)
        _require_faces(path, triangles)
        places += list(found)
        if len(found):
            triangles, doubled = overlaps.distinct(triangles)
            surplus = overlaps.back_to_back(points, triangles, doubled, rounding)
            triangles = _without(path, points, triangles, surplus, "triangles lie back to back")
    if places:
        warn(f"{path}: closed cracks of no area at {len(places)} points, as at {place(places[0])}")
    return _unfolded(path, points, triangles, rounding) if places else triangles


def _unfolded(path: Path, points: Floats, triangles: Ints, rounding: float) -> Ints:
    surplus = overlaps.folded(points, triangles, rounding)
    fault = "triangles make up flat faces that overlap themselves or overhang"
    return _without(path, points, triangles, surplus, fault)


def _require_faces(path: Path, triangles: Ints) -> None:
    if not len(triangles):
        raise InputError(f"{path} has no triangle with an area; export the surface again")


def _without(path: Path, points: Floats, triangles: Ints, surplus: Array, fault: str) -> Ints:
    if not surplus.any():
        return triangles
    where = place(points[triangles[surplus][0]].mean(axis=0))
    if surplus.all():
        raise InputError(f"{path}: the surface through {where} is flat; export a closed one")
    warn(f"{path}: {surplus.sum()} {fault}, as at {where}; they are removed")
    for wall in triangles[overlaps.joins_cells(triangles, surplus)][:1]:
        warn(
            f"{path}: the cells on both sides of {place(points[wall].mean(axis=0))} are now one "
            "compartment; to keep the wall, leave a gap between them or give a volume mesh"
        )
    return np.asarray(triangles[~surplus])


def _without_lines(points: Floats, triangles: Ints, rounding: float) -> tuple[Ints, Floats]:
    """Drop collinear triangles, which leaves T-junctions. Return the rest, and the places."""
    sides = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
    heights = 2 * areas_of(points, triangles) / sides.max(axis=1)
    lines = heights <= np.minimum(rounding, 1e-4 * sides.min(axis=1))
    return triangles[~lines], points[triangles[lines, 0]]


def _welded(points: Floats, triangles: Ints, rounding: float) -> tuple[Ints, Floats]:
    """Merge ends of open edges that differ by rounding. Return the triangles and the places."""
    edges = Edges.of(triangles)
    ends = edges.ends[edges.uses == 1]
    if not len(ends):
        return triangles, points[:0]
    length = np.median(np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1))
    loose, numbers = np.unique(ends), np.arange(len(points))
    numbers[loose] = loose[twins(points[loose], min(rounding, _SLOPE * float(length)))]
    return numbers[triangles], points[loose[numbers[loose] != loose]]


def _without_t_junctions(points: Floats, triangles: Ints, rounding: float) -> tuple[Ints, Floats]:
    """Cut open edges at the ends of others on them. Return the triangles and the places."""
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
    parts = [[triangle] for triangle in triangles.tolist()]
    for owner in np.unique(owners):
        a, b, c = triangles[owner].tolist()
        for edge in ((a, b), (b, c), (c, a)):
            if edge in cuts:
                parts[owner] = [new for old in parts[owner] for new in _fan(old, edge, cuts[edge])]
    places = points[np.unique(np.concatenate(list(cuts.values())))]
    return np.array([triangle for group in parts for triangle in group]), places


def _fan(triangle: list[int], edge: tuple[int, int], inner: list[int]) -> list[list[int]]:
    """Cut a triangle that has this edge, from the points on it to the opposite corner."""
    if not set(edge) <= set(triangle):
        return [triangle]
    apex = sum(triangle) - sum(edge)
    return [[a, b, apex] for a, b in pairwise([edge[0], *inner, edge[1]])]
