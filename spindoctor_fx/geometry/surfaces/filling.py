"""Tetrahedra within closed shells. Their triangles may be cut up, but the shape stays."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import InputError, SimulationError
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.base import layer_label
from spindoctor_fx.geometry.surfaces.crossings import first_crossing
from spindoctor_fx.geometry.surfaces.files import read_surface
from spindoctor_fx.geometry.surfaces.shells import Shell, parents_of, place, shells_of
from spindoctor_fx.mesh.simplex import cell_volumes
from spindoctor_fx.mesh.tagged import TaggedMesh


def filled(
    shells: Sequence[Shell],
    parents: Ints,
    numbers: Ints,
    labels: dict[int, str],
    size: float,
    within: Sequence[tuple[int, Floats]] | None = None,
) -> TaggedMesh:
    """Each shell, without those directly within it, gets its compartment number.

    Edges within are up to `size` long. They grow to that from those of the shells,
    unless some nodes are given `within`, each with the index of its shell.
    """
    points = np.vstack([shell.points for shell in shells])
    centre, extent = points.mean(axis=0), float(np.ptp(points, axis=0).max())
    options = {"Mesh.MeshSizeMax": size / extent, "Mesh.AngleToleranceFacetOverlap": 1e-3}
    with mesher.session(options) as gmsh:
        geo = gmsh.model.geo
        walls = [
            mesher.given_surface(gmsh, (s.points - centre) / extent, s.triangles) for s in shells
        ]
        loops = np.array([geo.addSurfaceLoop([wall]) for wall in walls])
        regions = {
            geo.addVolume([loop, *loops[parents == index]]): int(numbers[index])
            for index, loop in enumerate(loops)
        }
        nodes: dict[int, list[int]] = {}
        for index, point in within or ():
            nodes.setdefault(list(regions)[index], []).append(
                geo.addPoint(*(point - centre) / extent)
            )
        geo.synchronize()
        for region, tags in nodes.items():
            gmsh.model.mesh.embed(0, tags, 3, region)
        if within is None:
            mesher.follow_least(
                gmsh, [mesher.growth_field(gmsh, "SurfacesList", walls, size / extent)]
            )
        mesh = mesher.generate(gmsh, 3, 1, regions, labels)
    mesh = TaggedMesh(mesh.points * extent + centre, mesh.cells, mesh.tags, mesh.labels)
    volume = sum(shell.volume for shell, parent in zip(shells, parents, strict=True) if parent < 0)
    if abs(cell_volumes(mesh).sum() / volume - 1) > 1e-6:
        raise SimulationError("Gmsh's tetrahedra do not fill the surface")
    return mesh


def _without_long_edges(shell: Shell) -> Shell:
    """Drawing programs span a whole flat side, or a tube, with a few triangles."""
    solid = shell.solid()
    length = min(np.ptp(shell.points, axis=0).max() / 3, 8 * solid.volume() / solid.surface_area())
    length = max(length, np.sqrt(solid.surface_area() / 1e5))
    return shell if solid.is_empty() else Shell.of(solid.refine_to_length(length))


def mesh_surface(path: Path) -> TaggedMesh:
    """Compartments are numbered from the most deeply nested, and then in the order of the file."""
    shells = [_without_long_edges(shell) for shell in shells_of(path, *read_surface(path))]
    if (crossing := first_crossing(shells)) is not None:
        raise InputError(
            f"{path}: surfaces cross or touch at {place(crossing)}; move them apart, or join "
            "them into one with a Boolean union"
        )
    parents, depths = parents_of(shells), np.zeros(len(shells), int)
    for index in np.argsort([-shell.volume for shell in shells]):
        depths[index] = 0 if parents[index] < 0 else depths[parents[index]] + 1
    numbers, levels = np.argsort(np.argsort(-depths, kind="stable")) + 1, int(depths.max()) + 1
    labels = {
        int(n): layer_label(levels - int(d), levels) for n, d in zip(numbers, depths, strict=True)
    }
    size = max(float(np.ptp(shell.points, axis=0).max()) for shell in shells) / 4
    try:
        return filled(shells, parents, numbers, labels, size)
    except SimulationError as error:
        raise InputError(
            f"{path} cannot be filled with tetrahedra ({str(error).partition(';')[0]}); look for "
            "faces that lie on each other or have no area, and remesh the surface"
        ) from None
