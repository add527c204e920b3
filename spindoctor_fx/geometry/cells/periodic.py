"""Mesh periodic tissue: each cell within its Laguerre cell, whose faces match their images."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.cells.laguerre import LaguerreCell, laguerre_cells
from spindoctor_fx.geometry.cells.packing import Layout, Packing, PeriodicFaces
from spindoctor_fx.geometry.cells.section import mesh_section
from spindoctor_fx.geometry.cells.spheres import mesh_spheres
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.numbering import stacked
from spindoctor_fx.geometry.mesh.periodic import twins
from spindoctor_fx.geometry.mesh.tagged import SAME_PLACE, TaggedMesh
from spindoctor_fx.geometry.sizing import GROWTH, Sizing, divide

_SAMPLES = np.linspace(0, 1, 101)


class _Divider:
    """A cache that divides each Laguerre edge once, in whichever cell and period it comes up."""

    def __init__(self, packing: Packing, sizing: Sizing) -> None:
        self._images, self._sizing = packing.images, sizing
        self._known: dict[tuple[int, ...], Floats] = {}

    def size_at(self, points: Floats, cells: Ints) -> Floats:
        """Return the edge length at points beside the walls of these images."""
        radii, sizing = self._images.radii[cells], self._sizing
        gaps = np.linalg.norm(points[:, None] - self._images.centres[cells], axis=2) - radii
        beside = sizing.in_neck(radii, 2 * np.abs(gaps)) + GROWTH * gaps
        return np.minimum(beside.min(axis=1), sizing.size)

    def ring(self, region: LaguerreCell, corners: Ints, cells: Ints) -> Floats:
        """Return the nodes around a polygon beside these images, or none if it has no area."""
        edges = []
        for a, b in zip(corners, np.roll(corners, -1), strict=True):
            start, arm = region.corners[a], region.corners[b] - region.corners[a]
            if (first := tuple(region.names[a])) == (last := tuple(region.names[b])):
                continue
            periods = region.names[b, 1:] - region.names[a, 1:]
            ahead, back = (first[0], last[0], *periods), (last[0], first[0], *-periods)
            if ahead not in self._known:
                sizes = self.size_at(start + _SAMPLES[:, None] * arm, cells)
                self._known[ahead] = marks = divide(np.linalg.norm(arm) / sizes)
                self._known[back] = 1 - marks[::-1]
            edges.append(start + self._known[ahead][:-1, None] * arm)
        return np.vstack(edges) if len(edges) > 2 else region.corners[:0]


@mesher.isolated
def _filled(divider: _Divider, rings: Sequence[tuple[Floats, Ints]]) -> list[tuple[Floats, Ints]]:
    """Return the points and triangles within each ring of nodes, which lies between two images.

    Each is meshed in coordinates of its own plane, since Gmsh may mistake the plane of a polygon.
    """
    with mesher.session({"Mesh.MeshSizeExtendFromBoundary": 1}) as gmsh:
        faces = {}
        for ring, cells in rings:
            origin = ring.mean(axis=0)
            axes = np.linalg.svd(ring - origin, full_matrices=False)[2][:2]
            face = gmsh.model.geo.addPlaneSurface(
                [mesher.polygon(gmsh, (ring - origin) @ axes.T)[0]]
            )
            faces[face] = (origin, axes, ring, cells)
        gmsh.model.geo.synchronize()

        def size(dimension: int, tag: int, x: float, y: float, z: float, given: float) -> float:
            if dimension != 2:
                return given
            origin, axes, _, cells = faces[tag]
            return min(given, float(divider.size_at(origin + [[x, y]] @ axes, cells)[0]))

        gmsh.model.mesh.setSizeCallback(size)
        gmsh.model.mesh.generate(2)
        flat, found = mesher.nodes(gmsh)[:, :2], list[tuple[Floats, Ints]]()
        for face, (origin, axes, ring, _) in faces.items():
            used, triangles = np.unique(
                gmsh.model.mesh.getElementsByType(2, face)[1], return_inverse=True
            )
            points = origin + flat[used] @ axes
            # Merged corners lie a little off the plane. Gmsh numbers the ring's nodes first.
            points[: len(ring)] = ring
            found.append((points, triangles.reshape(-1, 3)))
        return found


def _mesh_faces(
    packing: Packing, regions: Sequence[LaguerreCell], sizing: Sizing
) -> list[PeriodicFaces]:
    """Mesh the faces of each Laguerre cell, alike from both sides."""
    assert packing.box is not None
    divider, count, images = _Divider(packing, sizing), len(regions), packing.images
    near = [np.array([cell, *region.sides]) for cell, region in enumerate(regions)]
    meshed = []
    if packing.dimension == 2:
        for region, cells in zip(regions, near, strict=True):
            ring = divider.ring(region, np.arange(len(region.corners)), cells)
            meshed.append(PeriodicFaces(ring, None, region.normals, region.clearances))
        return meshed
    rings = []
    for cell, region in enumerate(regions):
        for image, corners in region.sides.items():
            shift = images.centres[image] - packing.centres[image % count]
            ours = (cell, 0, 0, 0) < (image % count, *np.round(shift / packing.box))
            if ours and len(ring := divider.ring(region, corners, near[cell])):
                rings.append((ring, np.array([cell, image])))
    patches: list[list[tuple[Floats, Ints]]] = [[] for _ in regions]
    for (_, (cell, image)), (points, triangles) in zip(rings, _filled(divider, rings), strict=True):
        shift = images.centres[image] - packing.centres[image % count]
        patches[cell].append((points, triangles))
        patches[image % count].append((points - shift, triangles))
    for region, parts in zip(regions, patches, strict=True):
        points, triangles = stacked(parts)
        same = twins(points, SAME_PLACE * packing.box.max())
        used, numbers = np.unique(same, return_inverse=True)
        meshed.append(
            PeriodicFaces(points[used], numbers[triangles], region.normals, region.clearances)
        )
    return meshed


def _count_outside(mesh: TaggedMesh) -> int:
    return int(np.sum(find_walls(mesh).beyond < 0))


@mesher.isolated
def mesh_periodic(layout: Layout, sizing: Sizing) -> TaggedMesh:
    """Mesh one period with triangles or tetrahedra."""
    packing, box = layout.packing, layout.packing.box
    assert box is not None
    largest = min(sizing.size, float(box.min()) / 5)
    sizing = replace(sizing, size=largest, wall_size=min(largest, sizing.wall_size))
    if not layout.ecs:  # Cylinders alone, which run on only along their axes.
        return replace(mesh_section(layout, sizing), period=box)
    mesh_one = mesh_section if packing.dimension == 2 else mesh_spheres
    with mesher.session():  # One for all, since starting Gmsh takes longer than a cell.
        meshed = _mesh_faces(packing, laguerre_cells(packing), sizing)
        parts = [mesh_one(layout.within(cell, faces), sizing) for cell, faces in enumerate(meshed)]
    tags = np.concatenate([part.tags for part in parts])
    apart = TaggedMesh(*stacked((part.points, part.cells) for part in parts), tags, layout.labels)
    same, repeated = (twins(apart.points, SAME_PLACE * box.max(), period) for period in (None, box))
    order = np.argsort(repeated, kind="stable")  # As `prisms` needs them.
    cells = np.argsort(order)[same[apart.cells]]
    mesh = TaggedMesh.compact(apart.points[order], cells, apart.tags, layout.labels)
    mesh = replace(mesh, period=box)
    joined = sum(
        len(faces.points if faces.triangles is None else faces.triangles) for faces in meshed
    )
    too_long = np.ptp(mesh.points[mesh.cells], axis=1) > 0.49 * box
    if _count_outside(apart) - _count_outside(mesh) != joined or too_long.any():
        raise SimulationError("the periodic mesh does not close; try another seed, or mesh.size")
    return mesh
