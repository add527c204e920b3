"""Cap flat holes, such as the open ends of tubes, also where they lie within each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, SimulationError
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.surfaces.triangles import areas_of, place, plane_of

_WARP = (1e-4, 0.02)
"""A hole is flat within the rounding, but at least and at most within these parts of its width."""


@dataclass(frozen=True, eq=False)
class Hole:
    """A loop of open edges in a plane.

    Attributes:
        nodes: The numbers of its points, in order.
        corners: The coordinates of those points.
        axes: Two axes along the plane through `centre`, and its normal.
        tolerance: The distance from the plane within which a point lies in it.
    """

    nodes: Ints
    corners: Floats
    centre: Floats
    axes: Floats
    area: float
    tolerance: float

    def local(self, points: Floats) -> Floats:
        """Return the coordinates along the plane, and the height above it."""
        return np.asarray((points - self.centre) @ self.axes.T)

    def covers(self, points: Floats, inner: Floats) -> bool:
        """Tell whether `points` lie in the hole's plane, and the point `inner` within its loop."""
        if np.abs(self.local(points)[:, 2]).max() > 2 * self.tolerance:
            return False
        arms = (self.local(self.corners) - self.local(inner)) @ [1, 1j, 0]
        return bool(abs(np.angle(np.roll(arms, -1) * arms.conj()).sum()) > np.pi)


def loops_of(ends: Ints) -> list[Ints]:
    """Cut edges, of which an even number meet in each point, into loops that pass none twice."""
    neighbours: dict[int, list[int]] = {}
    for a, b in ends.tolist():
        neighbours.setdefault(a, []).append(b)
        neighbours.setdefault(b, []).append(a)
    loops = []
    for start in neighbours:
        walk = {start: 0}
        while neighbours[here := next(reversed(walk))]:
            there = neighbours[here].pop()
            neighbours[there].remove(here)
            if there in walk:
                back = [walk.popitem()[0] for _ in range(len(walk) - walk[there] - 1)]
                loops.append(np.array([there, *back]))
            else:
                walk[there] = len(walk)
    return loops


def flat_hole(path: Path, points: Floats, nodes: Ints, rounding: float) -> Hole:
    """Return the hole within this loop. A warped one is refused, since many caps would fit it."""
    corners = points[nodes]
    centre, axes = plane_of(corners)
    x, y, heights = ((corners - centre) @ axes.T).T
    area = abs(float(x @ np.roll(y, -1) - y @ np.roll(x, -1))) / 2
    width = 4 * area / np.linalg.norm(corners - np.roll(corners, 1, axis=0), axis=1).sum()
    tolerance = float(np.clip(rounding, *np.multiply(_WARP, width)))
    if np.abs(heights).max() > tolerance:
        raise InputError(
            f"{path} is not closed: it has a hole at {place(corners[np.abs(heights).argmax()])} "
            f"whose rim is {np.abs(heights).max():.2g} off its plane; fill it, or cut it flat"
        )
    return Hole(nodes, corners, centre, axes, area, tolerance)


def nesting(holes: list[Hole]) -> Ints:
    """Return for each hole the smallest one around it in the same plane, or -1."""
    lows = np.array([hole.corners.min(axis=0) - 2 * hole.tolerance for hole in holes])
    highs = np.array([hole.corners.max(axis=0) + 2 * hole.tolerance for hole in holes])
    areas, parents = np.array([hole.area for hole in holes]), np.full(len(holes), -1)
    for index, hole in enumerate(holes):
        boxed = (lows <= hole.corners.min(axis=0)) & (highs >= hole.corners.max(axis=0))
        around = np.flatnonzero(boxed.all(axis=1) & (areas > hole.area))
        probe = hole.corners[:2].mean(axis=0)
        by_size = around[np.argsort(areas[around])]
        parents[index] = next((i for i in by_size if holes[i].covers(hole.corners, probe)), -1)
    return parents


def cap(path: Path, hole: Hole, within: list[Hole], first: int) -> tuple[Floats, Ints]:
    """Triangulate a hole without those within it. New points are numbered from `first`."""
    loops = [hole, *within]
    nodes = np.concatenate([loop.nodes for loop in loops])
    if len(nodes) == 3:
        return np.empty((0, 3)), nodes[None]
    extent = np.ptp(hole.corners, axis=0).max()
    outlines = [hole.local(loop.corners)[:, :2] / extent for loop in loops]
    if (crossing := _crossing(outlines)) is not None:
        where = place(np.vstack([loop.corners for loop in loops])[crossing])
        raise InputError(f"{path}: the rims of open ends cross at {where}; move them apart")
    try:
        inner, triangles = _triangulated(outlines)
    except SimulationError:
        raise InputError(
            f"{path} is not closed, and the hole at {place(hole.corners[0])} cannot be capped; "
            "fill it"
        ) from None
    numbers = np.append(nodes, first + np.arange(len(inner)))
    return hole.centre + extent * inner @ hole.axes[:2], numbers[triangles]


def _crossing(outlines: Sequence[Floats]) -> int | None:
    """Return the start of a side that crosses another, if there is one."""
    from scipy.spatial import KDTree

    starts = np.vstack(outlines) @ [1, 1j]
    stops = np.vstack([np.roll(outline, -1, axis=0) for outline in outlines]) @ [1, 1j]
    middles = np.column_stack([(starts + stops).real, (starts + stops).imag]) / 2
    near = KDTree(middles).query_ball_point(middles, np.abs(stops - starts))
    a, b = np.repeat(np.arange(len(near)), [len(found) for found in near]), np.concatenate(near)
    apart = (stops[a] != starts[b]) & (starts[a] != stops[b]) & (a != b)
    for one, other in ((a, b), (b, a)):
        turn = (stops[one] - starts[one]).conj()
        sides = [(turn * (end[other] - starts[one])).imag for end in (starts, stops)]
        apart &= sides[0] * sides[1] < -1e-24
    return int(a[apart][0]) if apart.any() else None


@mesher.isolated
def _triangulated(outlines: Sequence[Floats]) -> tuple[Floats, Ints]:
    """Return the inner points, numbered on from the outlines' corners, and Delaunay triangles."""
    corners = np.vstack(outlines)
    with mesher.session({"Mesh.MeshSizeExtendFromBoundary": 1, "Mesh.Algorithm": 5}) as gmsh:
        gmsh.model.geo.addPlaneSurface([mesher.polygon(gmsh, outline)[0] for outline in outlines])
        gmsh.model.geo.synchronize()
        gmsh.model.mesh.generate(2)
        # Gmsh numbers the nodes from 1, and those of the corners first.
        points = mesher.nodes(gmsh)[1:]
        triangles = gmsh.model.mesh.getElementsByType(2)[1].reshape(-1, 3).astype(int) - 1
    areas = [
        abs(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 for x, y in map(np.transpose, outlines)
    ]
    covered = areas_of(points, triangles).sum()
    if not np.isclose(covered, areas[0] - sum(areas[1:]), rtol=1e-6, atol=0):
        raise SimulationError("Gmsh's triangles do not fill the outline")
    return points[len(corners) :, :2], triangles
