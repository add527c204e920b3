"""Fill closed shells with tetrahedra. Their triangles may be cut up, or coarsened if very dense."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, SimulationError
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.imported import flag_extent
from spindoctor_fx.geometry.mesh.checks.cells import has_flat_cells
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.shape import layer_label
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.coarsening import FEW_FACES, MOST_LEFT, coarser, faces_of
from spindoctor_fx.geometry.surfaces.crossings import crossings
from spindoctor_fx.geometry.surfaces.cutting import bisected, merged
from spindoctor_fx.geometry.surfaces.files import read_surface
from spindoctor_fx.geometry.surfaces.joining import joined
from spindoctor_fx.geometry.surfaces.shells import Shell, parents_of, shells_of
from spindoctor_fx.geometry.surfaces.triangles import areas_of, members_of, place

type _Crossing = tuple[Floats, int, int]

_RETRIES = [{"Mesh.RandomSeed": n, "Mesh.RandomFactor3D": 10.0**-n} for n in (10, 8, 7)]
"""Gmsh shakes the points for its first Delaunay cells, by 1e-12 unless these options say more."""


def with_retries(fill: Callable[[dict[str, float]], TaggedMesh], strict: bool = True) -> TaggedMesh:
    """Call `fill` with other options for Gmsh if it fails or, if `strict`, leaves a flat cell."""
    for options in [{}, *_RETRIES[:-1]]:
        with contextlib.suppress(SimulationError):
            mesh = fill(options)
            if not (strict and has_flat_cells(mesh)):
                return mesh
    return fill(_RETRIES[-1])


@mesher.isolated
def filled(
    shells: Sequence[Shell],
    parents: Ints,
    numbers: Ints,
    labels: dict[int, str],
    size: float,
    within: Sequence[tuple[int, Floats]] | None = None,
    retry: dict[str, float] | None = None,
) -> TaggedMesh:
    """Fill each shell, without those directly within it, with tetrahedra of its compartment.

    Edges within are up to `size` long. They grow to that from those of the shells,
    unless some nodes are given `within`, each with the index of its shell.
    """
    points = np.vstack([shell.points for shell in shells])
    centre, extent = points.mean(axis=0), float(np.ptp(points, axis=0).max())
    options = {"Mesh.MeshSizeMax": size / extent, "Mesh.AngleToleranceFacetOverlap": 1e-3}
    with mesher.session(options | (retry or {})) as gmsh:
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
    whole, members = merged(shells)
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
        return bisected(group, 2 * length)
    solid = group[0].solid()
    return group if solid.is_empty() else [Shell.of(solid.refine_to_length(length))]


def _cut_up(shells: Sequence[Shell], groups: Ints) -> tuple[list[Shell], _Crossing | None]:
    """Return the shells without long edges, and where two of them cross, if any do."""
    cut, apart, firsts = list(shells), [], []
    for members in members_of(groups):
        group = _without_long_edges([shells[index] for index in members])
        apart.append(merged(group)[0] if len(group) > 1 else group[0])
        firsts.append(int(members[0]))
        for index, shell in zip(members, group, strict=True):
            cut[index] = shell
    return cut, next(((at, firsts[a], firsts[b]) for at, a, b in crossings(apart)), None)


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
    return mesh_surfaces([(path, *read_surface(path))], scale, fineness)


def mesh_surfaces(
    surfaces: Sequence[tuple[Path, Floats, Ints]],
    scale: float | None,
    fineness: Fineness,
    join: bool = False,
    enlargement: float = 1,
) -> tuple[TaggedMesh, bool]:
    """Do as `mesh_surface_for` does, for the points and the triangles of several files.

    With `join`, shells that overlap are replaced by their union. The `enlargement` that the
    mesh gets later decides only whether its size is plausible.
    """
    whole, paths, numbers = list[Shell](), list[Path](), list[int]()
    if scale is not None:
        extents = {
            path: np.ptp(xyz[np.unique(faces)], axis=0).max() for path, xyz, faces in surfaces
        }
        largest = max(extents, key=extents.__getitem__)
        flag_extent(largest, scale * float(extents[largest]), enlargement)
    for path, points, triangles in surfaces:
        own, own_groups = shells_of(path, points, triangles)
        numbers += (len(whole) + own_groups).tolist()
        whole, paths = whole + own, paths + [path] * len(own)
    groups, pockets = np.array(numbers), np.zeros(len(whole), bool)
    if join:
        given, (whole, firsts, pockets) = whole, joined(whole)
        paths = [paths[first] for first in firsts]
        same = [shell is given[first] for shell, first in zip(whole, firsts, strict=True)]
        groups = np.where(same, groups[firsts], len(given) + np.arange(len(whole)))
    groups = np.unique(groups, return_inverse=True)[1]
    shells, crossing = _cut_up(whole, groups)
    if crossing is not None:
        raise _crossed(crossing, paths, join)
    parents = parents_of(shells)
    tags, labels = _numbered(shells, parents, pockets)
    size = max(float(np.ptp(shell.points, axis=0).max()) for shell in shells) / 4
    for coarse in _coarsened(whole, groups, parents, fineness):
        with contextlib.suppress(SimulationError):
            return _without_pockets(filled(coarse, parents, tags, labels, size)), True
    try:
        fill = partial(filled, shells, parents, tags, labels, size, None)
        return _without_pockets(with_retries(fill, strict=join)), False
    except SimulationError as error:
        others = f", with {len(surfaces) - 1} more files," if len(surfaces) > 1 else ""
        raise InputError(
            f"{paths[0]}{others} cannot be filled with tetrahedra "
            f"({str(error).partition(';')[0]}); look for faces that lie on each other or have no "
            "area, and remesh the surface"
        ) from None


def _crossed(crossing: _Crossing, paths: Sequence[Path], join: bool) -> InputError:
    at, first, second = crossing[0], *sorted(crossing[1:])
    if first == second:
        cure = "one surface meets itself there, so remesh or repair it"
    elif join:
        cure = "they meet without overlapping, so move them apart or further into each other"
    else:
        cure = "move them apart, or set geometry.join = true to make them one cell"
    names = " and ".join(map(str, dict.fromkeys([paths[first], paths[second]])))
    return InputError(f"{names}: surfaces cross or touch at {place(at)}; {cure}")


def _numbered(
    shells: Sequence[Shell], parents: Ints, pockets: Array
) -> tuple[Ints, dict[int, str]]:
    """Return the compartment of each shell, which is 0 for a pocket, and the labels."""
    depths = np.zeros(len(shells), int)
    for index in np.argsort([-shell.volume for shell in shells]):
        if parents[index] >= 0:
            depths[index] = depths[parents[index]] + (-1 if pockets[index] else 1)
    depths, numbers = depths[~pockets], np.zeros(len(shells), int)
    numbers[~pockets] = own = np.argsort(np.argsort(-depths, kind="stable")) + 1
    levels = int(depths.max()) + 1
    labels = {
        int(n): layer_label(levels - int(d), levels) for n, d in zip(own, depths, strict=True)
    }
    return numbers, labels | {0: "pocket"}


def _without_pockets(mesh: TaggedMesh) -> TaggedMesh:
    if (kept := mesh.tags > 0).all():
        return mesh
    return TaggedMesh.compact(mesh.points, mesh.cells[kept], mesh.tags[kept], mesh.labels)
