"""The nodes and facets on the sides of tiles, which are the same from both sides."""

import itertools
from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.cells.laguerre import Tile
from spindoctor_fx.geometry.cells.layout import Rim
from spindoctor_fx.geometry.cells.packing import Packing
from spindoctor_fx.geometry.mesh.periodic import twins
from spindoctor_fx.geometry.mesh.tagged import SAME_PLACE
from spindoctor_fx.geometry.sizing import GROWTH, Sizing, divide

_SAMPLES = np.linspace(0, 1, 101)


class _Divider:
    """Cuts each edge of the tiles once, in whichever tile and period it comes up."""

    def __init__(self, packing: Packing, sizing: Sizing) -> None:
        self._images, self._sizing = packing.images, sizing
        self._known: dict[tuple[int, ...], Floats] = {}

    def size_at(self, points: Floats, cells: Ints) -> Floats:
        """Beside the walls of these images."""
        radii, sizing = self._images.radii[cells], self._sizing
        gaps = np.linalg.norm(points[:, None] - self._images.centres[cells], axis=2) - radii
        beside = sizing.in_neck(radii, 2 * np.abs(gaps)) + GROWTH * gaps
        return np.minimum(beside.min(axis=1), sizing.size)

    def ring(self, tile: Tile, corners: Ints, cells: Ints) -> Floats:
        """The nodes around a polygon, which lies beside these images; none if it has no area."""
        edges = []
        for a, b in zip(corners, np.roll(corners, -1), strict=True):
            start, arm = tile.corners[a], tile.corners[b] - tile.corners[a]
            if (first := tuple(tile.names[a])) == (last := tuple(tile.names[b])):
                continue
            periods = tile.names[b, 1:] - tile.names[a, 1:]
            ahead, back = (first[0], last[0], *periods), (last[0], first[0], *-periods)
            if ahead not in self._known:
                sizes = self.size_at(start + _SAMPLES[:, None] * arm, cells)
                self._known[ahead] = marks = divide(np.linalg.norm(arm) / sizes)
                self._known[back] = 1 - marks[::-1]
            edges.append(start + self._known[ahead][:-1, None] * arm)
        return np.vstack(edges) if len(edges) > 2 else tile.corners[:0]


@mesher.isolated
def _filled(divider: _Divider, rings: Sequence[tuple[Floats, Ints]]) -> list[tuple[Floats, Ints]]:
    """The points and triangles within each ring of nodes, which lies between two images."""
    with mesher.session({"Mesh.MeshSizeExtendFromBoundary": 1}) as gmsh:
        faces = [
            gmsh.model.geo.addPlaneSurface([mesher.polygon(gmsh, ring)[0]]) for ring, _ in rings
        ]
        gmsh.model.geo.synchronize()
        beside = {face: cells for face, (_, cells) in zip(faces, rings, strict=True)}

        def size(dimension: int, tag: int, x: float, y: float, z: float, given: float) -> float:
            if dimension != 2:
                return given
            return min(given, float(divider.size_at(np.array([[x, y, z]]), beside[tag])[0]))

        gmsh.model.mesh.setSizeCallback(size)
        gmsh.model.mesh.generate(2)
        points, found = mesher.nodes(gmsh), list[tuple[Floats, Ints]]()
        for face in faces:
            used, triangles = np.unique(
                gmsh.model.mesh.getElementsByType(2, face)[1], return_inverse=True
            )
            found.append((points[used], triangles.reshape(-1, 3)))
        return found


def rims_of(packing: Packing, tiles: Sequence[Tile], sizing: Sizing) -> list[Rim]:
    """One for each tile."""
    assert packing.box is not None
    divider, count, images = _Divider(packing, sizing), len(tiles), packing.images
    near = [np.array([cell, *tile.sides]) for cell, tile in enumerate(tiles)]
    if packing.dimension == 2:
        return [
            Rim(
                divider.ring(tile, np.arange(len(tile.corners)), cells),
                None,
                tile.normals,
                tile.clearances,
            )
            for tile, cells in zip(tiles, near, strict=True)
        ]
    rings = []
    for cell, tile in enumerate(tiles):
        for image, corners in tile.sides.items():
            shift = images.centres[image] - packing.centres[image % count]
            ours = (cell, 0, 0, 0) < (image % count, *np.round(shift / packing.box))
            if ours and len(ring := divider.ring(tile, corners, near[cell])):
                rings.append((ring, np.array([cell, image])))
    patches: list[list[tuple[Floats, Ints]]] = [[] for _ in tiles]
    for (_, (cell, image)), (points, triangles) in zip(rings, _filled(divider, rings), strict=True):
        shift = images.centres[image] - packing.centres[image % count]
        patches[cell].append((points, triangles))
        patches[image % count].append((points - shift, triangles))
    rims = []
    for tile, parts in zip(tiles, patches, strict=True):
        starts = itertools.accumulate((len(points) for points, _ in parts), initial=0)
        triangles = np.vstack([part[1] + start for part, start in zip(parts, starts, strict=False)])
        points = np.vstack([part[0] for part in parts])
        same: Array = twins(points, SAME_PLACE * packing.box.max())
        used, numbers = np.unique(same, return_inverse=True)
        rims.append(Rim(points[used], numbers[triangles], tile.normals, tile.clearances))
    return rims
