"""Mesh the cross-section of packed cylinders. The walls are divided here, and Gmsh fills them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.cells.packing import Layout
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import GROWTH, Sizing, divide

_SAMPLES = np.linspace(0, 1, 401)


@dataclass(frozen=True, eq=False)
class Arc:
    """Part of a circle, from the angle `start` through the signed angle `sweep`."""

    centre: Floats
    radius: float
    start: float = 0.0
    sweep: float = 2 * np.pi

    @property
    def length(self) -> float:
        """The length of the arc, in µm."""
        return self.radius * abs(self.sweep)

    def at(self, fractions: Floats) -> Floats:
        """Return the points at these fractions of the length."""
        angles = self.start + self.sweep * fractions
        return self.centre + self.radius * np.column_stack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True, eq=False)
class Line:
    """A straight segment, which offers what an `Arc` does."""

    first: Floats
    last: Floats
    radius: float = np.inf

    @property
    def length(self) -> float:
        """The length of the segment, in µm."""
        return float(np.linalg.norm(self.last - self.first))

    def at(self, fractions: Floats) -> Floats:
        """Return the points at these fractions of the length."""
        return self.first + fractions[:, None] * (self.last - self.first)


def outline(layout: Layout) -> list[Arc | Line]:
    """Return the wrap's curves, anticlockwise. A tight one is traced by a rolling ball.

    The ball rolls around the enlarged cells; an infinite one traces the convex hull. These stand
    for the wraps of Algorithm 3 of the paper.
    """
    if layout.wrap == "box":
        corners = layout.box[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]
        return [Line(corners[i - 1], corners[i]) for i in range(4)]
    packing = layout.enlarged
    centres, radii = packing.centres, packing.radii
    if len(radii) == 1:
        return [Arc(centres[0], radii[0])]
    ball = packing.rolling_radius() if layout.wrap == "tight" else np.inf
    cell, angle = int(np.argmax(centres[:, 0] + radii)), 0.0
    curves: list[Arc | Line] = []
    passed: dict[tuple[int, int], int] = {}
    while True:
        offsets = centres - centres[cell]
        apart = np.where(np.arange(len(radii)) == cell, np.nan, np.linalg.norm(offsets, axis=1))
        rise = radii - radii[cell]
        cosine = (apart - rise**2 / apart) / (2 * (radii[cell] + ball)) - rise / apart
        bearing = np.arctan2(offsets[:, 1], offsets[:, 0])
        meeting = bearing - np.arccos(np.where(np.abs(cosine) < 1, cosine, np.nan))
        sweeps = (meeting - angle + 1e-9) % (2 * np.pi) - 1e-9
        # Of cells that the ball meets at once, such as those in a row, go to the one furthest on.
        tied = np.flatnonzero(sweeps < np.nanmin(sweeps) + 1e-9)
        following = int(tied[np.argmax(np.sin(bearing - meeting)[tied] * apart[tied])])
        curves.append(Arc(centres[cell], radii[cell], angle, max(sweeps[following], 0)))
        if (cell, following) in passed:
            return curves[passed[cell, following] :]
        passed[cell, following] = len(curves)
        angle = meeting[following]
        normal = np.array([np.cos(angle), np.sin(angle)])
        if np.isinf(ball):
            curves.append(Line(*(centres[i] + radii[i] * normal for i in (cell, following))))
        else:
            resting = centres[cell] + (radii[cell] + ball) * normal
            landing = float(np.arctan2(*(resting - centres[following])[::-1]))
            curves.append(Arc(resting, ball, angle + np.pi, -((angle - landing) % (2 * np.pi))))
            angle = landing
        cell = following


@dataclass(frozen=True, eq=False)
class _Loop:
    """A closed wall: its nodes, and the point on it half-way from each to the next."""

    nodes: Floats
    middles: Floats

    @property
    def chords(self) -> Floats:
        """The middles of the straight edges."""
        return (self.nodes + np.roll(self.nodes, -1, axis=0)) / 2

    def corners(self, order: int) -> Floats:
        """Return the nodes, pushed out for order 1 until straight edges enclose the true area.

        A polygon within the wall would widen every neck, which doubles the error of degree 1.
        """
        bulges = (self.middles - self.chords) * (order == 1)
        return self.nodes + (bulges + np.roll(bulges, 1, axis=0)) / 3


def _divided(curves: Sequence[Arc | Line], size_at: Callable[[Any, Floats], Any]) -> _Loop:
    parts = []
    for curve in curves:
        density = curve.length / np.broadcast_to(size_at(curve, curve.at(_SAMPLES)), _SAMPLES.shape)
        if density.mean() > 0.01:  # A shorter curve is left to the edge before it.
            ends = divide(density)
            parts.append(
                (curve.at(ends[:-1]), curve.at((ends[:-1] + ends[1:]) / 2), curve.at(ends[1:]))
            )
    nodes, middles, ends = (np.vstack(part) for part in zip(*parts, strict=True))
    return _Loop(nodes, middles + (np.roll(nodes, -1, axis=0) - ends) / 2)


def _cell_walls(layout: Layout, sizing: Sizing, wrap: Sequence[Arc | Line]) -> list[_Loop]:
    packing = layout.packing
    centres, radii = packing.centres, packing.radii
    neighbours: list[list[int]] = [[] for _ in radii]
    for a, b in packing.pairs(radii.max())[0].tolist() if layout.ecs else ():
        neighbours[a].append(b)
        neighbours[b].append(a)
    wrapped = {tuple(curve.centre) for curve in wrap if isinstance(curve, Arc)}
    low, high = layout.box

    def size_at(cell: int, _: Arc, points: Floats) -> Floats:
        others = neighbours[cell]
        gaps = np.linalg.norm(points[:, None] - centres[others], axis=2) - radii[others]
        smaller = np.minimum(radii[others], radii[cell])
        if (faces := layout.faces) is not None:  # Each side is half-way to a neighbour.
            gaps = 2 * (radii[cell] + faces.clearances - (points - centres[cell]) @ faces.normals.T)
            smaller = radii
        nearest = np.full(len(points), layout.sheath(cell))
        if layout.ecs and layout.wrap == "box":
            nearest = np.minimum(nearest, np.minimum(points - low, high - points).min(axis=1) / 2)
        elif tuple(centres[cell]) in wrapped:
            nearest = np.minimum(nearest, layout.gap)
        beside = sizing.in_neck(smaller, gaps)
        beside = np.maximum(beside, GROWTH * gaps)
        return np.minimum(sizing.on_wall(radii[cell], nearest), beside.min(axis=1, initial=np.inf))

    return [_divided([Arc(centres[i], radii[i])], partial(size_at, i)) for i in range(len(radii))]


def mesh_section(layout: Layout, sizing: Sizing) -> TaggedMesh:
    """Mesh the compartments that have numbers with triangles."""
    packing = layout.packing

    def on_wrap(curve: Arc | Line, points: Floats) -> Floats:
        gaps, cells = packing.nearest(points)
        beside = sizing.on_wall(packing.radii[cells], gaps) + GROWTH * gaps
        return np.minimum(sizing.on_wall(curve.radius), beside)

    wrap = outline(layout) if layout.ecs and layout.faces is None else []
    walls = _cell_walls(layout, sizing, wrap)
    # Each region is its number, its outer wall, and its holes.
    regions = [(layout.ecs, [_divided(wrap, on_wrap), *walls])] if wrap else []
    if (faces := layout.faces) is not None:
        middles = (faces.points + np.roll(faces.points, -1, axis=0)) / 2
        regions = [(layout.ecs, [_Loop(faces.points, middles), *walls])]
    for cell, wall in enumerate(walls):
        holes = []
        if layout.ratio:
            core = Arc(packing.centres[cell], layout.ratio * packing.radii[cell])
            size = sizing.on_wall(core.radius, layout.sheath(cell))
            holes = [_divided([core], lambda *_, size=size: size)]
            regions.append((layout.inner[cell], holes))
        regions.append((layout.outer[cell], [wall, *holes]))
    regions = [(int(number), loops) for number, loops in regions if number]
    return _filled(regions, sizing, layout.labels, float(np.ptp(layout.box, axis=0).max()))


@mesher.isolated
def _filled(
    regions: Sequence[tuple[int, Sequence[_Loop]]],
    sizing: Sizing,
    labels: dict[int, str],
    extent: float,
) -> TaggedMesh:
    loops = list(dict.fromkeys(loop for _, walls in regions for loop in walls))
    with mesher.session() as gmsh:
        geo, tags, lines = gmsh.model.geo, {}, []
        for loop in loops:
            tags[loop], sides = mesher.polygon(gmsh, loop.corners(sizing.order))
            lines += sides
        numbers = {geo.addPlaneSurface([tags[w] for w in walls]): n for n, walls in regions}
        geo.synchronize()
        growth = mesher.growth_field(gmsh, "CurvesList", lines, min(sizing.size, extent))
        mesher.follow_least(gmsh, [growth])
        mesh = mesher.generate(gmsh, 2, sizing.order, numbers, labels)
    if sizing.order == 2:
        from scipy.spatial import KDTree

        chords = np.vstack([loop.chords for loop in loops])
        mesh.points[KDTree(mesh.points).query(chords)[1]] = np.vstack([w.middles for w in loops])
    return mesh
