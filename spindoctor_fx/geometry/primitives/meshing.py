"""Mesh bodies with curved tetrahedra, through Gmsh's OpenCASCADE kernel."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, SimulationError
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.mesh import simplex
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.primitives.bodies import Body
from spindoctor_fx.geometry.primitives.sizes import Samples
from spindoctor_fx.geometry.sizing import Sizing

_SLOPE = 0.65
"""At a distance d from a sample of size h, edges are √(h² + (d times this)²): about `GROWTH`."""

_QUERIES = 50
"""Gmsh may ask for so many sizes for each sample. It needs about 10, unless it is stuck."""

_FRONTAL, _MESH_ADAPT = 6, 1
_TRIANGLE = [0, 1, 2, 4, 5, 3]  # Where Gmsh has each of our nodes.


@mesher.isolated
def mesh_bodies(
    bodies: Mapping[int, Body], labels: dict[int, str], samples: Samples, sizing: Sizing, trial: int
) -> TaggedMesh:
    """Mesh the compartments that have labels.

    Args:
        bodies: The bodies by compartment number. Each takes its space from those before it.
        labels: The label of each compartment that is meshed.
        samples: The edge lengths on the surfaces.
        sizing: The limits on the size of elements.
        trial: How often meshing has failed. Each trial has other seams on the curved surfaces.
    """
    # OpenCASCADE's tolerances are absolute, so the origin and the unit are those of the bodies.
    origin = np.mean([body.centre for body in bodies.values()], axis=0)
    scale = float(np.median([body.half.min() for body in bodies.values()]))
    bodies = {
        number: replace(body, centre=(body.centre - origin) / scale, half=body.half / scale)
        for number, body in bodies.items()
    }
    largest = min(sizing.size / scale, max(body.reach for body in bodies.values()))
    options = {
        "Mesh.MeshSizeMax": largest,
        "Mesh.LcIntegrationPrecision": 1e-3,
        "Mesh.SecondOrderLinear": 1,
        "Mesh.Algorithm": _MESH_ADAPT if trial % 3 == 2 else _FRONTAL,
    }
    with mesher.session(options) as gmsh:
        regions = _regions(gmsh, bodies, labels, 0.7 * trial)
        points, sizes = (samples.points - origin) / scale, samples.sizes / scale
        _mesh_surfaces(gmsh, points, sizes, min(largest, sizing.wall_size / scale))
        walls = [tag for _, tag in gmsh.model.getEntities(2)]
        mesher.follow_least(gmsh, [mesher.growth_field(gmsh, "SurfacesList", walls, largest)])
        gmsh.model.mesh.generate(3)
        gmsh.model.mesh.setOrder(sizing.order)
        points = _curved(gmsh, list(bodies.values())) if sizing.order == 2 else mesher.nodes(gmsh)
        return mesher.tagged(gmsh, origin + scale * points, sizing.order, regions, labels)


def _solid(occ: Any, body: Body, seam: float) -> tuple[int, int]:
    """Add a body. Surfaces stay analytic where they can, since those intersect most reliably."""
    a, b, c = body.half
    if body.kind == "box":
        solid = (3, occ.addBox(-a, -b, -c, 2 * a, 2 * b, 2 * c))
    elif body.kind == "ellipsoid":
        solid = (3, occ.addSphere(0, 0, 0, a))
        if body.spherical:
            occ.rotate([solid], 0, 0, 0, 1, 2, 3, seam)
        else:  # The poles go on the axis that is least like the others, to distort the least.
            pole = np.abs(np.log(body.half) - np.log(body.half).mean()).argmax()
            occ.rotate([solid], 0, 0, 0, 0, 0, 1, seam)
            occ.rotate([solid], 0, 0, 0, 1, 1, 1, 2 * np.pi / 3 * ((pole + 1) % 3))
            occ.dilate([solid], 0, 0, 0, 1, b / a, c / a)
    elif a == b:
        solid = (3, occ.addCylinder(0, 0, -c, 0, 0, 2 * c, a))
        occ.rotate([solid], 0, 0, 0, 0, 0, 1, seam)
    else:
        disk = [(2, occ.addDisk(0, 0, -c, max(a, b), min(a, b)))]
        occ.rotate(disk, 0, 0, 0, 0, 0, 1, np.pi / 2 * (a < b) + np.pi * (seam > 1))
        solid = next(part for part in occ.extrude(disk, 0, 0, 2 * c) if part[0] == 3)
    for axis, angle in zip(np.eye(3), body.angles, strict=True):
        if angle:
            occ.rotate([solid], 0, 0, 0, *axis, angle)
    occ.translate([solid], *body.centre)
    return solid


def _regions(
    gmsh: Any, bodies: Mapping[int, Body], labels: dict[int, str], seam: float
) -> dict[int, int]:
    """Cut the bodies by each other, and return the compartment of each volume that is kept."""
    occ = gmsh.model.occ
    solids = [_solid(occ, body, seam) for body in bodies.values()]
    pieces = occ.fragment(solids, [])[1] if len(solids) > 1 else [solids]
    owners = {tag: number for number, own in zip(bodies, pieces, strict=True) for _, tag in own}
    volumes = {tag: occ.getMass(3, tag) for tag in owners}
    for (number, body), own in zip(bodies.items(), pieces, strict=True):
        if abs(sum(volumes[tag] for _, tag in own) / body.volume - 1) > 0.02:
            raise SimulationError(f"shape {number} could not be cut by the others")
        if number in labels and number not in owners.values():
            covers = ", ".join(map(str, sorted({owners[tag] for _, tag in own})))
            raise InputError(
                f"is wholly hidden by the smaller shapes {covers}; remove it, or enlarge it",
                f"geometry.shape[{number}]",
            )
    occ.remove([(3, tag) for tag, number in owners.items() if number not in labels], True)
    occ.synchronize()
    return {tag: number for tag, number in owners.items() if number in labels}


def _mesh_surfaces(gmsh: Any, points: Floats, sizes: Floats, largest: float) -> None:
    """Mesh the surfaces. With the size as a fourth coordinate, one search finds the least."""
    from scipy.spatial import cKDTree

    # Where three surfaces cross, or a seam passes, the model may have very short edges.
    vertices = np.array([gmsh.model.getValue(0, tag, []) for _, tag in gmsh.model.getEntities(0)])
    spacings = cKDTree(vertices).query(vertices, [2])[0][:, 0]
    points = np.vstack([points, vertices])
    sizes = np.append(sizes, np.clip(2.5 * spacings, 0.05 * sizes.min(), largest))
    tree = cKDTree(np.column_stack([points, sizes / _SLOPE]))
    area = sum(gmsh.model.occ.getMass(*surface) for surface in gmsh.model.getEntities(2))
    left = _QUERIES * (len(points) + area / largest**2 + 1000)

    def size(_dimension: int, _tag: int, x: float, y: float, z: float, limit: float) -> float:
        nonlocal left
        if (left := left - 1) < 0:  # An exception would not pass through Gmsh.
            return limit
        return min(limit, largest, _SLOPE * float(tree.query((x, y, z, 0))[0]))

    gmsh.model.mesh.setSizeCallback(size)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.removeSizeCallback()
    if left < 0:
        raise SimulationError("the mesh of a surface does not converge")


def _curved(gmsh: Any, bodies: list[Body]) -> Floats:
    """Return the nodes, with those half-way along the edges moved onto the curves and surfaces.

    Gmsh would place them by the surfaces' parameters, which distorts the elements near poles.
    """
    model, points = gmsh.model, mesher.nodes(gmsh)
    for _, curve in model.getEntities(1):
        middles = model.mesh.getElementsByType(8, curve)[1][2::3]
        if len(middles) and model.getType(1, curve) not in ("Line", "Unknown"):
            nearest = model.getClosestPoint(1, curve, points[middles].ravel())[0]
            points[middles] = np.reshape(nearest, (-1, 3))
    bodies = [body for body in bodies if body.round_axes]
    centres, reaches = np.array([b.centre for b in bodies]), np.array([b.reach for b in bodies])
    for _, surface in model.getEntities(2):
        if model.getType(2, surface) == "Plane":
            continue
        triangles = model.mesh.getElementsByType(9, surface)[1].reshape(-1, 6)[:, _TRIANGLE]
        corners = points[triangles[:, :3].ravel()]
        if not len(corners):
            raise SimulationError("Gmsh left a surface empty")
        near = np.flatnonzero(np.linalg.norm(centres - corners[0], axis=1) < 1.01 * reaches)
        misses = [np.abs(bodies[index].faces(corners)[0][:, 0]).max() for index in near]
        own = np.intersect1d(model.mesh.getNodes(2, surface, False, False)[0], triangles[:, 3:])
        body = bodies[near[np.argmin(misses)]]
        points[own] = body.projected(points[own])
        points[own] += _lifts(body, points, triangles.astype(np.int64), own)
    return points


def _lifts(body: Body, points: Floats, triangles: Ints, free: Ints) -> Floats:
    """Return the moves of the `free` edge nodes after which a surface has no mean error.

    Quadratic triangles through points of a convex surface lie within it. A coarse sphere would
    lose up to 1% of its volume, which is its greatest error.
    """
    nodes, (rule, weights) = points[triangles], simplex.quadrature(2, 4)
    sides = nodes[:, 1:3] - nodes[:, :1]
    areas = np.linalg.norm(np.cross(sides[:, 0], sides[:, 1]), axis=1)
    inner = (simplex.shape_functions(rule, 2)[0] @ nodes).reshape(-1, 3)
    lacking = -areas * (body.faces(inner)[0][:, 0].reshape(len(nodes), -1) @ (2 * weights))
    # Each edge node's shape function has a third of the area as its integral, and the others none.
    movable = np.isin(triangles[:, 3:], free)
    shares = np.repeat(lacking / np.maximum(movable.sum(axis=1), 1), 3)
    edges = np.unique(triangles[:, 3:][movable], return_inverse=True)[1]
    volumes = np.bincount(edges, shares[movable.ravel()])
    heights = volumes / np.bincount(edges, np.repeat(areas / 3, 3)[movable.ravel()])
    return np.asarray(heights[:, None] * body.faces(points[free])[1][:, 0])
