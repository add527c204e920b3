"""Mesh packed spheres with tetrahedra."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.cells.closing import Rolling, closing_ball, triangulate
from spindoctor_fx.geometry.cells.packing import Layout
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Sizing

_AXES = np.vstack([np.eye(3), -np.eye(3)])
_OCTANTS = list(itertools.product((0, 3), (1, 4), (2, 5)))
_SIDES = [[0, 1, 3, 2], [4, 5, 7, 6], [0, 1, 5, 4], [2, 3, 7, 6], [0, 2, 6, 4], [1, 3, 7, 5]]


class _Walls:
    """Closed surfaces in Gmsh's built-in kernel, which needs no Boolean operations for them.

    Attributes:
        placings: The function that moves each patch's nodes onto the true surface.
    """

    def __init__(self, gmsh: Any) -> None:
        self._gmsh, self._geo = gmsh, gmsh.model.geo
        self.placings: dict[int, Callable[[Floats], Floats]] = {}

    def _patches(
        self, faces: Iterable[Sequence[int]], join: Callable[[int, int], int]
    ) -> list[int]:
        curves: dict[tuple[int, int], int] = {}
        loops = []
        for face in faces:
            sides = list(zip(face, [*face[1:], face[0]], strict=True))
            for a, b in sides:
                if (a, b) not in curves:
                    curves[a, b] = join(a, b)
                    curves[b, a] = -curves[a, b]
            loops.append(self._geo.addCurveLoop([curves[side] for side in sides]))
        return loops

    def sphere(self, centre: Floats, radius: float, size: float) -> int:
        geo = self._geo
        middle, *poles = (geo.addPoint(*p, size) for p in [centre, *centre + radius * _AXES])
        loops = self._patches(_OCTANTS, lambda a, b: geo.addCircleArc(poles[a], middle, poles[b]))
        patches = [geo.addSurfaceFilling([loop], sphereCenterTag=middle) for loop in loops]

        def place(points: Floats) -> Floats:
            arms = points - centre
            return np.asarray(centre + radius * arms / np.linalg.norm(arms, axis=1, keepdims=True))

        self.placings |= dict.fromkeys(patches, place)
        return int(geo.addSurfaceLoop(patches))

    def box(self, corners: Floats, size: float) -> int:
        geo = self._geo
        points = [geo.addPoint(*corner, size) for corner in itertools.product(*corners.T)]
        loops = self._patches(_SIDES, lambda a, b: geo.addLine(points[a], points[b]))
        patches = [geo.addPlaneSurface([loop]) for loop in loops]
        self.placings |= dict.fromkeys(patches, np.asarray)
        return int(geo.addSurfaceLoop(patches))

    def wrap(self, layout: Layout, sizing: Sizing) -> int:
        """Add the outer wall. A curved one comes last, as triangles, since Gmsh has none such."""
        extent = float(np.ptp(layout.box, axis=0).max())
        if layout.wrap == "box":
            return self.box(layout.box, min(sizing.wall_size, extent / 2))
        if layout.faces is not None and layout.faces.triangles is not None:
            return self._given(layout.faces.points, layout.faces.triangles, np.asarray)
        ball = closing_ball(layout.enlarged) if layout.wrap == "tight" else 1e4 * extent
        surface = Rolling(layout.enlarged, ball).surface(lambda r: sizing.on_wall(r, layout.gap))
        return self._given(*triangulate(surface), surface.project)

    def _given(self, points: Floats, triangles: Ints, place: Callable[[Floats], Floats]) -> int:
        self._geo.synchronize()
        mesh, patch = self._gmsh.model.mesh, self._gmsh.model.addDiscreteEntity(2)
        first = int(mesh.getMaxNodeTag()) + 1
        mesh.addNodes(2, patch, np.arange(len(points)) + first, points.ravel())
        mesh.addElementsByType(patch, 2, [], triangles.ravel() + first)
        self.placings[patch] = place
        return int(self._geo.addSurfaceLoop([patch]))


def _necks(layout: Layout, sizing: Sizing) -> tuple[Floats, Floats]:
    """Return the places where walls come close across the ECS, and the edge length at each."""
    packing = layout.packing
    centres, radii = packing.centres, packing.radii
    if (faces := layout.faces) is not None:  # Each side is half-way to a neighbour.
        places = centres + (radii + faces.clearances)[:, None] * faces.normals
        return places, sizing.in_neck(radii, 3 * faces.clearances) + faces.clearances / 2
    pairs, gaps = packing.pairs(radii.max())
    a, b = pairs.T
    along = (radii[a] + gaps / 2) / (radii[a] + gaps + radii[b])
    places = centres[a] + along[:, None] * (centres[b] - centres[a])
    sizes = sizing.in_neck(np.minimum(radii[a], radii[b]), 1.5 * gaps) + gaps / 4
    if layout.wrap == "box":
        poles = (centres[:, None] + radii[:, None, None] * _AXES).reshape(-1, 3)
        gaps = np.minimum(poles - layout.box[0], layout.box[1] - poles).min(axis=1)
        places = np.vstack([places, poles])
        sizes = np.append(sizes, sizing.on_wall(np.repeat(radii, 6), gaps))
    return places, sizes


def _neck_fields(gmsh: Any, places: Floats, sizes: Floats) -> list[int]:
    """Add one size field for each class of size, since Gmsh asks every field at every point."""
    field, rules = gmsh.model.mesh.field, []
    classes = np.floor(np.log(sizes) / np.log(1.2))
    points = np.array([gmsh.model.geo.addPoint(*place) for place in places])
    gmsh.model.geo.synchronize()
    for level in np.unique(classes):
        distance, rule, size = field.add("Distance"), field.add("Threshold"), 1.2 ** (level + 0.5)
        field.setNumbers(distance, "PointsList", points[classes == level])
        settings = {"InField": distance, "SizeMin": size, "DistMin": 0.7 * size}
        for name, value in (settings | {"SizeMax": 700 * size, "DistMax": 1000 * size}).items():
            field.setNumber(rule, name, value)
        rules.append(rule)
    return rules


@mesher.isolated
def mesh_spheres(layout: Layout, sizing: Sizing) -> TaggedMesh:
    """Mesh the compartments that have numbers with tetrahedra."""
    packing = layout.packing
    options = {"Mesh.MeshSizeFromPoints": 1, "Mesh.MeshSizeExtendFromBoundary": -2}  # On surfaces.
    with mesher.session(options) as gmsh:
        geo, walls, outsides, regions = gmsh.model.geo, _Walls(gmsh), [], {}
        for cell, (centre, radius) in enumerate(zip(packing.centres, packing.radii, strict=True)):
            inner, outer = int(layout.inner[cell]), int(layout.outer[cell])
            sheath, holes = layout.sheath(cell), []
            if layout.ratio and (inner or outer):
                core = layout.ratio * radius
                holes = [walls.sphere(centre, core, float(sizing.on_wall(core, sheath)))]
            if outer or layout.ecs:
                gap = min(sheath, layout.gap) if layout.ecs and layout.wrap != "box" else sheath
                outsides.append(walls.sphere(centre, radius, float(sizing.on_wall(radius, gap))))
            if inner:
                regions[geo.addVolume(holes)] = inner
            if outer:
                regions[geo.addVolume([outsides[-1], *holes])] = outer
        if layout.ecs:
            regions[geo.addVolume([walls.wrap(layout, sizing), *outsides])] = layout.ecs
        geo.synchronize()
        necks = _neck_fields(gmsh, *_necks(layout, sizing)) if layout.ecs else []
        largest = min(sizing.size, float(np.ptp(layout.box, axis=0).max()) / 2)
        growth = mesher.growth_field(gmsh, "SurfacesList", list(walls.placings), largest)
        mesher.follow_least(gmsh, [growth, *necks])
        return mesher.generate(gmsh, 3, sizing.order, regions, layout.labels, walls.placings)
