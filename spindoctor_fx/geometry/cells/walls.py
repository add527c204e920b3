"""List the walls of packed cells and of the space around them, for their volumes and areas."""

from collections.abc import Iterator

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.cells.closing import Rolling, closing_ball, triangulate
from spindoctor_fx.geometry.cells.packing import Layout
from spindoctor_fx.geometry.cells.section import outline
from spindoctor_fx.geometry.measures import Wall
from spindoctor_fx.geometry.mesh import simplex
from spindoctor_fx.geometry.mesh.tagged import EDGES


def packed_walls(layout: Layout) -> Iterator[Wall]:
    """Yield the walls of all cells, and the wrap unless the tissue is periodic."""
    for centre, radius in zip(layout.packing.centres, layout.packing.radii, strict=True):
        yield Wall.round(centre, radius, "out", "ecs")
        if layout.ratio:
            yield Wall.round(centre, layout.ratio * radius, "in", "out")
    if layout.ecs and layout.wrap != "periodic":
        wrap = _curve if layout.packing.dimension == 2 else _rolled
        solid_box = layout.wrap == "box" and layout.packing.dimension == 3
        yield Wall(*(_box if solid_box else wrap)(layout), "ecs")


def _curve(layout: Layout) -> tuple[Floats, Floats]:
    """Return a polygon so fine that it misses 1e-5 of a circle's area."""
    starts = np.vstack([curve.at(np.arange(800) / 800) for curve in outline(layout)])
    sides = np.roll(starts, -1, axis=0) - starts
    return starts + sides / 2, sides[:, ::-1] * [1, -1]


def _box(layout: Layout) -> tuple[Floats, Floats]:
    marks, weights = np.polynomial.legendre.leggauss(16)
    square = np.array([(1, u, v) for u in marks for v in marks])
    areas, half = np.outer(weights, weights).reshape(-1, 1), np.ptp(layout.box, axis=0) / 2
    faces = [(axis, sign) for axis in range(3) for sign in (1, -1)]
    points = np.vstack([sign * np.roll(square, axis, axis=1) for axis, sign in faces])
    normals = np.vstack([sign * areas * np.eye(3)[axis] for axis, sign in faces])
    return layout.box.mean(axis=0) + half * points, normals * half.prod() / half


def _rolled(layout: Layout) -> tuple[Floats, Floats]:
    """Return curved triangles that are half a radius long, on the surface that wraps spheres."""
    packing, extent = layout.enlarged, float(np.ptp(layout.box, axis=0).max())
    ball = closing_ball(packing) if layout.wrap == "tight" else 1e4 * extent
    surface = Rolling(packing, ball).surface(lambda radii: 0.5 * radii)
    points, triangles = triangulate(surface)
    corners = points[triangles.reshape(-1, 3)]
    middles = surface.project(corners[:, EDGES[2]].mean(axis=2).reshape(-1, 3))
    nodes = np.hstack([corners, middles.reshape(corners.shape)])
    places, weights = simplex.quadrature(2, 4)
    values, slopes = simplex.shape_functions(places, 2)
    normals = np.cross(slopes[..., 0] @ nodes, slopes[..., 1] @ nodes) * weights[:, None]
    outward = surface.normals[surface.tree.query(corners.mean(axis=1))[1]]
    signs = np.sign(np.sum(normals.sum(axis=1) * outward, axis=1))
    return (values @ nodes).reshape(-1, 3), (signs[:, None, None] * normals).reshape(-1, 3)
