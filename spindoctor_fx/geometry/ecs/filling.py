"""Fill the space between a mesh of cells and a wall around them. The cells' elements stay."""

from dataclasses import replace
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, SimulationError, warn
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.cells.packing import NARROWEST
from spindoctor_fx.geometry.ecs.outlines import outline_around
from spindoctor_fx.geometry.ecs.wraps import wall_around
from spindoctor_fx.geometry.mesh.checks.cells import measure
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.facets import (
    facet_corners,
    facet_numbers,
    number_rows,
    outer_facets,
)
from spindoctor_fx.geometry.mesh.refine import with_edge_nodes
from spindoctor_fx.geometry.mesh.simplex import cell_volumes, distortion, oriented
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.mesh.untangle import untangled
from spindoctor_fx.geometry.surfaces.filling import with_retries
from spindoctor_fx.geometry.surfaces.shells import Shell

ECS = "ecs"

_MOST_FACETS = 1_000_000
"""Cells with more outer facets are refused: each gives about four tetrahedra."""

_SLIVER = 1e-3
"""A tetrahedron is flat if its Jacobian is this part of its longest edge cubed; at best, 0.7."""


def with_ecs(mesh: TaggedMesh, kind: str, relative_gap: float) -> TaggedMesh:
    """Return the mesh with one more compartment, between its outer boundary and a wall.

    Args:
        mesh: The cells, as tetrahedra or as the triangles of a cross-section.
        kind: The wall: "box", "convex_hull" or "tight".
        relative_gap: The gap between the cells and the wall. For a box it is in units of their
            greatest extent, and otherwise of their mean radius.
    """
    facets, radius = outer_facets(mesh), _mean_radius(mesh)
    if len(facets) > _MOST_FACETS:
        raise InputError(
            f"the cells' walls have {len(facets):,} facets, and space is meshed around at most "
            f"{_MOST_FACETS:,}; give fewer cells or coarser walls",
            "geometry.ecs",
        )
    gap = relative_gap * (float(np.ptp(mesh.points, axis=0).max()) if kind == "box" else radius)
    if gap < NARROWEST * radius:
        gap = NARROWEST * radius
        warn(f"cells touch the box; it is widened by {NARROWEST:.1%} of their radius")
    used, corners = np.unique(facets, return_inverse=True)
    points, corners = mesh.points[used], corners.reshape(facets.shape)
    try:
        if mesh.dimension == 2:
            outline = outline_around(points[corners], kind, gap, radius)
            return _attached(mesh, facets, _triangles(points, corners, outline))
        cells = Shell(points, corners)
        wall = wall_around(cells, kind, gap, radius)
        return with_retries(lambda retry: _attached(mesh, facets, _tetrahedra(cells, wall, retry)))
    except SimulationError as error:
        raise InputError(
            f"the space around the cells cannot be meshed ({str(error).partition(';')[0]}); "
            "try another ecs_gap, or remesh the cells' walls with more even facets",
            "geometry.ecs",
        ) from None


def _mean_radius(mesh: TaggedMesh) -> float:
    """Return the mean of the least and the greatest radius of balls as large as the bodies."""
    links = np.column_stack(
        [np.repeat(mesh.corners[:, 0], mesh.dimension), mesh.corners[:, 1:].ravel()]
    )
    bodies = connected(len(mesh.points), links)[mesh.cells[:, 0]]
    volumes = np.bincount(bodies, cell_volumes(mesh))[np.unique(bodies)]
    radii = (volumes / (np.pi if mesh.dimension == 2 else 4 / 3 * np.pi)) ** (1 / mesh.dimension)
    return float(radii.min() + radii.max()) / 2


def _grow_from(gmsh: Any, option: str, walls: list[int]) -> None:
    """Let the elements grow away from the walls of a model whose extent is 1."""
    mesher.follow_least(gmsh, [mesher.growth_field(gmsh, option, walls, 0.25)])


@mesher.isolated
def _tetrahedra(cells: Shell, wall: Shell, retry: dict[str, float]) -> TaggedMesh:
    """Mesh what touches both surfaces. Gmsh so passes over the cells, and cavities within them."""
    centre, extent = wall.points.mean(axis=0), float(np.ptp(wall.points, axis=0).max())
    options = {"Mesh.AngleToleranceFacetOverlap": 1e-3} | retry
    with mesher.session(options) as gmsh:
        geo, surfaces = gmsh.model.geo, []
        for shell, first in ((wall, 1), (cells, 1 + len(wall.points))):
            surfaces.append(surface := gmsh.model.addDiscreteEntity(2))
            numbers, places = first + np.arange(len(shell.points)), (shell.points - centre) / extent
            gmsh.model.mesh.addNodes(2, surface, numbers, places.ravel())
            gmsh.model.mesh.addElementsByType(surface, 2, [], shell.triangles.ravel() + first)
        region = geo.addVolume([geo.addSurfaceLoop(surfaces)])
        geo.synchronize()
        _grow_from(gmsh, "SurfacesList", surfaces)
        space = mesher.generate(gmsh, 3, 1, {region: 1}, {1: ECS})
    space = replace(space, points=space.points * extent + centre)
    return _without_slivers(space, _numbers(cells.points, space.points) >= len(cells.points))


def _without_slivers(space: TaggedMesh, free: Array) -> TaggedMesh:
    """Remove the flat tetrahedra that lie on two facets of the wall, which flips their edge.

    `free` tells which nodes are not on the cells.
    """
    volumes, longest, _ = measure(space)
    flat = (np.abs(volumes) < _SLIVER * longest**3) & free[space.cells].all(axis=1)
    numbers, kept = facet_numbers(space), np.ones(len(flat), bool)
    while True:
        outer = np.bincount(numbers[kept].ravel(), minlength=numbers.max() + 1)[numbers] == 1
        if not (gone := kept & flat & (outer.sum(axis=1) > 1)).any():
            return TaggedMesh.compact(
                space.points, space.cells[kept], space.tags[kept], space.labels
            )
        kept &= ~gone


@mesher.isolated
def _triangles(points: Floats, edges: Ints, outline: Floats) -> TaggedMesh:
    """Mesh the whole outline along the cells' edges, and keep what lies outside those."""
    centre, extent = outline.mean(axis=0), float(np.ptp(outline, axis=0).max())
    with mesher.session() as gmsh:
        geo = gmsh.model.geo
        loop, sides = mesher.polygon(gmsh, (outline - centre) / extent)
        region = geo.addPlaneSurface([loop])
        nodes = [geo.addPoint(x, y, 0) for x, y in ((points - centre) / extent).tolist()]
        lines = [geo.addLine(nodes[a], nodes[b]) for a, b in edges.tolist()]
        for line in lines:
            geo.mesh.setTransfiniteCurve(line, 2)
        geo.synchronize()
        gmsh.model.mesh.embed(1, lines, 2, region)
        _grow_from(gmsh, "CurvesList", sides + lines)
        whole = mesher.generate(gmsh, 2, 1, {region: 1}, {1: ECS})
    whole = replace(whole, points=whole.points * extent + centre)
    ends = _numbers(points, whole.points)[whole.cells][:, facet_corners(2)].reshape(-1, 2)
    own, walls = np.split(number_rows(np.sort(np.vstack([ends, edges]), axis=1)), [len(ends)])
    count = len(whole.cells)
    links = np.column_stack([np.arange(3 * count) // 3, count + own])[~np.isin(own, walls)]
    parts = connected(count + own.max() + 1, links)[:count]
    kept = parts == parts[whole.points[whole.cells, 0].min(axis=1).argmin()]
    return TaggedMesh.compact(whole.points, whole.cells[kept], whole.tags[kept], whole.labels)


def _numbers(known: Floats, points: Floats) -> Ints:
    """Number the points as the known ones that they are, and the others after all those."""
    from scipy.spatial import KDTree

    tolerance = 1e-13 * float(np.abs(points).max())
    found = KDTree(known).query(points, distance_upper_bound=tolerance)[1]
    return np.where(found < len(known), found, len(known) + np.arange(len(points)))


def _attached(mesh: TaggedMesh, facets: Ints, space: TaggedMesh) -> TaggedMesh:
    """Join the space to the mesh, whose outer `facets` it must share wherever it touches them."""
    space, numbers = oriented(space), _numbers(mesh.points, space.points)
    touching = numbers[outer_facets(space)]
    touching = touching[touching.min(axis=1) < len(mesh.points)]
    rows = number_rows(np.sort(np.vstack([touching, facets]), axis=1))
    if not len(touching) or not np.isin(rows[: len(touching)], rows[len(touching) :]).all():
        raise SimulationError("Gmsh did not keep the facets of the cells")
    number = max(mesh.labels) + 1
    whole = TaggedMesh(
        np.vstack([mesh.points, space.points]),
        np.vstack([mesh.corners, numbers[space.cells]]),
        np.append(mesh.tags, np.full(len(space.cells), number)),
        mesh.labels | {number: ECS},
    )
    if mesh.order == 2:
        whole = with_edge_nodes(whole)
        whole.points[whole.cells[: len(mesh.cells)]] = mesh.points[mesh.cells]
    whole = TaggedMesh.compact(whole.points, whole.cells, whole.tags, whole.labels)
    if mesh.order == 2 and distortion(whole := untangled(whole), signed=True).min() <= 0:
        raise SimulationError("the cells' curved walls cut through it")
    return whole
