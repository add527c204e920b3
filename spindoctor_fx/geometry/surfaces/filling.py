"""Fill closed shells with tetrahedra. Their triangles may be cut up, or coarsened if very dense."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, SimulationError
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.imported import flag_extent
from spindoctor_fx.geometry.mesh.numbering import stacked
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.shape import layer_label
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.coarsening import FEW_FACES, MOST_LEFT, coarser, faces_of
from spindoctor_fx.geometry.surfaces.crossings import first_crossing
from spindoctor_fx.geometry.surfaces.files import read_surface
from spindoctor_fx.geometry.surfaces.shells import Shell, parents_of, shells_of
from spindoctor_fx.geometry.surfaces.triangles import Edges, areas_of, members_of, place


@mesher.isolated
def filled(
    shells: Sequence[Shell],
    parents: Ints,
    numbers: Ints,
    labels: dict[int, str],
    size: float,
    within: Sequence[tuple[int, Floats]] | None = None,
) -> TaggedMesh:
    """Fill each shell, without those directly within it, with tetrahedra of its compartment.

    Edges within are up to `size` long. They grow to that from those of the shells,
    unless some nodes are given `within`, each with the index of its shell.
    """
    points = np.vstack([shell.points for shell in shells])
    centre, extent = points.mean(axis=0), float(np.ptp(points, axis=0).max())
    options = {"Mesh.MeshSizeMax": size / extent, "Mesh.AngleToleranceFacetOverlap": 1e-3}
    with mesher.session(options) as gmsh:
        geo = gmsh.model.geo
        own = _surfaces(gmsh, [Shell((s.points - centre) / extent, s.triangles) for s in shells])
        walls, regions = sorted(set[int]().union(*own)), dict[int, int]()
        for index, surfaces in enumerate(own):
            around = set(surfaces)
            for child in np.flatnonzero(parents == index):
                around ^= own[child]
            regions[geo.addVolume([geo.addSurfaceLoop(sorted(around))])] = int(numbers[index])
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


def _surfaces(gmsh: Any, shells: Sequence[Shell]) -> list[set[int]]:
    """Return the Gmsh surfaces of each shell. Shared triangles form surfaces of their own."""
    whole, members = _merged(shells)
    patches, count = np.zeros(len(whole.triangles), int), 0
    for own in members:
        patches[own] = count + 1 + np.unique(patches[own], return_inverse=True)[1]
        count = int(patches[own].max())
    tags, known = np.zeros_like(patches), np.zeros(len(whole.points), bool)
    for patch in members_of(patches):
        tags[patch] = surface = gmsh.model.addDiscreteEntity(2)
        new = np.unique(whole.triangles[patch])
        new = new[~known[new]]
        known[new] = True
        gmsh.model.mesh.addNodes(2, surface, new + 1, whole.points[new].ravel())
        gmsh.model.mesh.addElementsByType(surface, 2, [], whole.triangles[patch].ravel() + 1)
    return [set(np.unique(tags[own]).tolist()) for own in members]


def _longest_edge(shell: Shell) -> float:
    """Return the longest edge to allow; CAD programs span a whole side with a few triangles."""
    area = areas_of(shell.points, shell.triangles).sum()
    length = min(np.ptp(shell.points, axis=0).max() / 3, 8 * shell.volume / area)
    return float(max(length, np.sqrt(area / 1e5)))


def _without_long_edges(group: list[Shell]) -> list[Shell]:
    """Cut up one shell, or several that share triangles."""
    length = min(map(_longest_edge, group))
    if len(group) > 1:
        return _bisected(group, 2 * length)
    solid = group[0].solid()
    return group if solid.is_empty() else [Shell.of(solid.refine_to_length(length))]


def _cut_up(shells: Sequence[Shell], groups: Ints) -> tuple[list[Shell], Floats | None]:
    """Return the shells without long edges, and a place where they cross, if there is one."""
    cut, apart = list(shells), []
    for members in members_of(groups):
        group = _without_long_edges([shells[index] for index in members])
        apart.append(_merged(group)[0] if len(group) > 1 else group[0])
        for index, shell in zip(members, group, strict=True):
            cut[index] = shell
    return cut, first_crossing(apart)


def _coarsened(
    shells: list[Shell], groups: Ints, parents: Ints, fineness: Fineness
) -> Iterator[list[Shell]]:
    """Yield far coarser shells that nest as these do, and do not cross; the coarsest first."""
    if not fineness.coarsen or faces_of(shells) < FEW_FACES:
        return
    alone = (np.bincount(groups)[groups] == 1).tolist()  # Shared caps must stay alike.
    for simple in coarser(shells, alone, fineness, membranes=bool((parents >= 0).any())):
        cut, crossing = _cut_up(simple, groups)
        if faces_of(cut) > MOST_LEFT * faces_of(shells):
            return
        if crossing is None and np.array_equal(parents_of(cut), parents):
            yield cut


def mesh_surface(path: Path, scale: float | None = None) -> TaggedMesh:
    """Fill the surfaces in a file with tetrahedra, in the file's unit of length.

    Compartments are numbered from the most deeply nested, and then in the order of the file.
    With `scale`, the µm in that unit, an implausible size is flagged before any other work.
    """
    return mesh_surface_for(path, scale, Fineness())[0]


def mesh_surface_for(
    path: Path, scale: float | None, fineness: Fineness
) -> tuple[TaggedMesh, bool]:
    """Do as `mesh_surface` does, but coarsen if `fineness` allows it, and tell whether it did."""
    points, triangles = read_surface(path)
    if scale is not None:
        flag_extent(path, scale * float(np.ptp(points[np.unique(triangles)], axis=0).max()))
    whole, groups = shells_of(path, points, triangles)
    shells, crossing = _cut_up(whole, groups)
    if crossing is not None:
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
    for coarse in _coarsened(whole, groups, parents, fineness):
        with contextlib.suppress(SimulationError):
            return filled(coarse, parents, numbers, labels, size), True
    try:
        return filled(shells, parents, numbers, labels, size), False
    except SimulationError as error:
        raise InputError(
            f"{path} cannot be filled with tetrahedra ({str(error).partition(';')[0]}); look for "
            "faces that lie on each other or have no area, and remesh the surface"
        ) from None


def _first_come(rows: Floats | Ints) -> tuple[Ints, Ints]:
    """Return where each distinct row first occurs, in rising order, and which of those each is."""
    _, first, numbers = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[numbers.ravel()]


def _merged(shells: Sequence[Shell]) -> tuple[Shell, list[Ints]]:
    """Return all the points and triangles, once each, and which triangles each shell has."""
    points, triangles = stacked((shell.points, shell.triangles) for shell in shells)
    kept, numbers = _first_come(points)
    once, which = _first_come(np.sort(numbers[triangles], axis=1))
    members = np.split(which, np.cumsum([len(shell.triangles) for shell in shells])[:-1])
    return Shell(points[kept], numbers[triangles[once]]), members


def _bisected(shells: Sequence[Shell], length: float) -> list[Shell]:
    """Halve the edges that are longer than `length`, alike in all the shells that have them."""
    points, triangles = stacked((shell.points, shell.triangles) for shell in shells)
    kept, numbers = _first_come(points)
    points, triangles = points[kept], numbers[triangles]
    owners = np.repeat(np.arange(len(shells)), [len(shell.triangles) for shell in shells])
    while True:
        edges = Edges.of(triangles)
        ends = edges.ends[np.unique(edges.numbers, return_index=True)[1]]
        lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        if lengths.max() <= length:
            break
        # An edge is halved once it is the longest of all its triangles.
        own = edges.numbers.reshape(-1, 3)
        longest = np.argsort(np.argsort(lengths))[own].argmax(axis=1)
        chosen = own[np.arange(len(own)), longest]
        unanimous = np.bincount(chosen, minlength=len(ends)) == np.bincount(edges.numbers)
        halved = unanimous & (lengths > length)
        cut = halved[chosen]
        a, b, c = (triangles[cut, (longest[cut] + i) % 3] for i in range(3))
        middles = len(points) + np.cumsum(halved)[chosen[cut]] - 1
        points = np.vstack([points, points[ends[halved]].mean(axis=1)])
        triangles[cut] = np.column_stack([a, middles, c])
        triangles = np.vstack([triangles, np.column_stack([middles, b, c])])
        owners = np.append(owners, owners[cut])
    parts = (np.unique(triangles[owners == i], return_inverse=True) for i in range(len(shells)))
    return [Shell(points[used], corners.reshape(-1, 3)) for used, corners in parts]
