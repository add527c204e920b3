"""The cross-section of packed cylinders. We divide the walls, and Gmsh fills them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.cells.layout import Layout
from spindoctor_fx.geometry.cells.outline import Arc, Line, outline
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import GROWTH, Sizing, divide

_SAMPLES = np.linspace(0, 1, 401)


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
        """Straight edges are pushed out until they enclose the true area.

        A polygon within the wall would widen every neck, which doubles the error of degree 1.
        """
        bulges = (self.middles - self.chords) * (order == 1)
        return self.nodes + (bulges + np.roll(bulges, 1, axis=0)) / 3


def _divided(pieces: Sequence[Arc | Line], size_at: Callable[[Any, Floats], Any]) -> _Loop:
    parts = []
    for piece in pieces:
        density = piece.length / np.broadcast_to(size_at(piece, piece.at(_SAMPLES)), _SAMPLES.shape)
        if density.mean() > 0.01:  # A shorter piece is left to the edge before it.
            ends = divide(density)
            parts.append(
                (piece.at(ends[:-1]), piece.at((ends[:-1] + ends[1:]) / 2), piece.at(ends[1:]))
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
    wrapped = {tuple(piece.centre) for piece in wrap if isinstance(piece, Arc)}
    low, high = layout.box

    def size_at(cell: int, _: Arc, points: Floats) -> Floats:
        others = neighbours[cell]
        gaps = np.linalg.norm(points[:, None] - centres[others], axis=2) - radii[others]
        smaller = np.minimum(radii[others], radii[cell])
        if (rim := layout.rim) is not None:  # Each side is half-way to a neighbour.
            gaps = 2 * (radii[cell] + rim.clearances - (points - centres[cell]) @ rim.normals.T)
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
    """Triangles in the compartments that have numbers."""
    packing = layout.packing

    def on_wrap(piece: Arc | Line, points: Floats) -> Floats:
        gaps, cells = packing.nearest(points)
        beside = sizing.on_wall(packing.radii[cells], gaps) + GROWTH * gaps
        return np.minimum(sizing.on_wall(piece.radius), beside)

    wrap = outline(layout) if layout.ecs and layout.rim is None else []
    walls = _cell_walls(layout, sizing, wrap)
    # Each region is its number, its outer wall, and its holes.
    regions = [(layout.ecs, [_divided(wrap, on_wrap), *walls])] if wrap else []
    if (rim := layout.rim) is not None:
        middles = (rim.points + np.roll(rim.points, -1, axis=0)) / 2
        regions = [(layout.ecs, [_Loop(rim.points, middles), *walls])]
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
