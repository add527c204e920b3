"""Build the outer wall of the extra-cellular space: a box, a convex hull or a tight wrap."""

from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints, spiral
from spindoctor_fx.core.errors import InputError, SimulationError
from spindoctor_fx.geometry.ecs.contours import contour
from spindoctor_fx.geometry.mesh.simplex import shape_functions, subdivision, unit
from spindoctor_fx.geometry.surfaces.coarsening import with_volume
from spindoctor_fx.geometry.surfaces.crossings import first_crossing
from spindoctor_fx.geometry.surfaces.cutting import bisected
from spindoctor_fx.geometry.surfaces.shells import Shell, parents_of
from spindoctor_fx.geometry.surfaces.triangles import areas_of

_TOLERANCES = (0.25, 0.15, 0.08, 0.03, 0.005)
"""A round wall is simplified with the first of these parts of the gap that leaves it sound.

Manifold stays well within its tolerance: at 0.2, 99% of a neuron's wrap moved under 0.08 gaps.
"""

_MOST_SQUARES = 1e5
"""A tight wrap may have so many squares of the gap's side, which take minutes to contour."""


def wall_around(cells: Shell, kind: str, gap: float, radius: float) -> Shell:
    """Return the wall that lies `gap` from the surface of cells whose mean radius is given."""
    from manifold3d import Manifold

    low, high = cells.points.min(axis=0) - gap, cells.points.max(axis=0) + gap
    if kind == "box":
        box = Shell.of(Manifold.cube(high - low).translate(low))
        return bisected([box], max(4 * gap, float((high - low).max()) / 3))[0]
    if kind == "tight" and (wrap := _tight(cells, gap, radius)) is not None:
        return bisected([wrap], 2 * max(gap, radius))[0]
    hull = _hull(cells.points, gap, min(gap, radius / 2 + gap / 8))
    area = float(areas_of(hull.points, hull.triangles).sum())
    return bisected([hull], max(2 * gap, 2 * radius, np.sqrt(area / 500)))[0]


def _hull(points: Floats, gap: float, scale: float) -> Shell:
    """Return the convex hull of the points, enlarged by the gap."""
    from manifold3d import Manifold

    corners = Shell.of(Manifold.hull_points(points)).points
    # The facets between 200 directions lie 1% of the gap within their sphere, on average.
    arms, found = 1.01 * gap * spiral(200), []
    for chunk in np.array_split(corners, 1 + len(corners) // 1000):
        found.append(Shell.of(Manifold.hull_points((chunk[:, None] + arms).reshape(-1, 3))).points)
    return _simplified(Shell.of(Manifold.hull_points(np.vstack(found))), scale)


def _tight(cells: Shell, gap: float, ball: float) -> Shell | None:
    """Return the surface that a ball traces as it rolls over the cells, enlarged by the gap.

    The ball grows until that is one piece. If it outgrows the cells, None is returned.
    """
    from scipy.spatial import KDTree

    squares = float(areas_of(cells.points, cells.triangles).sum()) / gap**2
    if squares > _MOST_SQUARES:
        factor = np.ceil(10 * np.sqrt(squares / _MOST_SQUARES)) / 10
        raise InputError(
            f"a tight wrap at {gap:.3g} µm from these cells would have too many elements; make "
            f'the gap {factor:g} times as wide, or use ecs = "convex_hull"',
            "geometry.ecs_gap",
        )
    extent = float(np.ptp(cells.points, axis=0).max())
    # A wider gap costs far less, and a ball that cannot bridge with that one is too small.
    for width in sorted({gap, max(gap, 0.4 * ball)}, reverse=True):
        spacing = 0.5 * np.sqrt(width * min(width, ball))
        samples = KDTree(_samples(cells.points, cells.triangles, spacing), leafsize=32)
        step = width * (float(np.clip(np.sqrt(squares / 2e4), 0.5, 0.8)) if width == gap else 0.8)
        step = min(step, (extent + 2 * width) / 20)
        while len(pieces := _outermost(_closing(samples, width, ball, step), width)) != 1:
            if (ball := 1.4 * ball) > 10 * extent:
                return None
    return _simplified(pieces[0], min(gap, ball / 2 + gap / 8))


def _closing(samples: Any, gap: float, ball: float, step: float) -> Shell:
    """Offset the samples outwards by the gap and the ball's radius, and back by that radius."""
    from scipy.spatial import KDTree

    reach, bounds = gap + ball, np.array([samples.mins, samples.maxes])
    bounds += np.array([[-reach], [reach]])
    # Balls this far apart leave ridges between them of about 1% of the gap.
    spacing = 0.35 * np.sqrt(ball * gap)
    offset = contour(lambda points: samples.query(points)[0] - reach, bounds, spacing)
    rough = np.vstack([piece.points for piece in _outermost(offset, gap)])
    feet = samples.data[samples.query(rough)[1]]
    centres = KDTree(feet + reach * unit(rough - feet), leafsize=32)

    def distance(points: Floats) -> Floats:
        return np.maximum(ball - centres.query(points)[0], samples.query(points)[0] - reach)

    return contour(distance, bounds, step)


def _outermost(surface: Shell, gap: float) -> list[Shell]:
    """Return the pieces of a contour, without cavities, their content, and specks."""
    pieces = [piece for piece in surface.pieces() if piece.volume > gap**3]
    return [piece for piece, parent in zip(pieces, parents_of(pieces), strict=True) if parent < 0]


def _samples(points: Floats, triangles: Ints, spacing: float) -> Floats:
    """Return points on the triangles, which include their corners, at most `spacing` apart."""
    corners = points[triangles]
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    parts, found = np.ceil(longest / spacing).astype(int), [points]
    for count in np.unique(parts[parts > 1]).tolist():
        weights = shape_functions(subdivision(2, count)[0], 1)[0]
        found.append((weights[weights.max(axis=1) < 1] @ corners[parts == count]).reshape(-1, 3))
    return np.vstack(found)


def _simplified(wall: Shell, scale: float) -> Shell:
    """Return a wall of few triangles with the same volume, within a small part of `scale`."""
    solid = wall.solid()
    for tolerance in _TOLERANCES:
        pieces = Shell.of(solid.simplify(tolerance * scale)).pieces()
        simple = max(pieces, key=lambda piece: piece.volume)
        if abs(simple.volume - wall.volume) < tolerance * scale * solid.surface_area():
            simple = with_volume(simple, wall.volume, np.ones(len(simple.points)))
            if first_crossing([simple]) is None:
                return simple
    raise SimulationError("its wall crosses itself")
