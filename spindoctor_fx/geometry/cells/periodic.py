"""The mesh of periodic tissue: each cell is meshed within its tile, and the tiles are joined."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.cells.laguerre import tiles_of
from spindoctor_fx.geometry.cells.layout import Layout
from spindoctor_fx.geometry.cells.periodic_faces import rims_of
from spindoctor_fx.geometry.cells.section import mesh_section
from spindoctor_fx.geometry.cells.spheres import mesh_spheres
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.periodic import twins
from spindoctor_fx.geometry.mesh.tagged import SAME_PLACE, TaggedMesh
from spindoctor_fx.geometry.sizing import Sizing


def _count_outside(mesh: TaggedMesh) -> int:
    return int(np.sum(find_walls(mesh).beyond < 0))


@mesher.isolated
def mesh_periodic(layout: Layout, sizing: Sizing) -> TaggedMesh:
    """Triangles or tetrahedra of one period."""
    packing, box = layout.packing, layout.packing.box
    assert box is not None
    largest = min(sizing.size, float(box.min()) / 5)
    sizing = replace(sizing, size=largest, wall_size=min(largest, sizing.wall_size))
    if not layout.ecs:  # Cylinders alone, which run on only along their axes.
        return replace(mesh_section(layout, sizing), period=box)
    mesh_one = mesh_section if packing.dimension == 2 else mesh_spheres
    with mesher.session():  # One for all, since starting Gmsh takes longer than a tile.
        rims = rims_of(packing, tiles_of(packing), sizing)
        parts = [mesh_one(layout.within(cell, rim), sizing) for cell, rim in enumerate(rims)]
    starts = np.cumsum([0, *(len(part.points) for part in parts)])
    apart = TaggedMesh(
        np.vstack([part.points for part in parts]),
        np.vstack([part.cells + start for part, start in zip(parts, starts, strict=False)]),
        np.concatenate([part.tags for part in parts]),
        layout.labels,
    )
    same, repeated = (twins(apart.points, SAME_PLACE * box.max(), period) for period in (None, box))
    order = np.argsort(repeated, kind="stable")  # As `prisms` needs them.
    cells = np.argsort(order)[same[apart.cells]]
    mesh = TaggedMesh.compact(apart.points[order], cells, apart.tags, layout.labels)
    mesh = replace(mesh, period=box)
    joined = sum(len(rim.points if rim.triangles is None else rim.triangles) for rim in rims)
    too_long = np.ptp(mesh.points[mesh.cells], axis=1) > 0.49 * box
    if _count_outside(apart) - _count_outside(mesh) != joined or too_long.any():
        raise SimulationError("the periodic mesh does not close; try another seed, or mesh.size")
    return mesh
