"""Seeded random label volumes, and the faults of their meshes."""

import time

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from spindoctor_fx.geometry.image.regions import find_regions
from spindoctor_fx.geometry.implicit.voxels import mesh_voxels
from spindoctor_fx.geometry.mesh.facets import facet_corners, facet_numbers, find_walls
from spindoctor_fx.geometry.mesh.numbering import components
from spindoctor_fx.geometry.mesh.periodic import whole_periods
from spindoctor_fx.geometry.sizing import Fineness

KINDS = ("noise", "blobs", "voronoi", "checkerboard", "sheets", "tubes", "gaps")


def drawn(kind, random):
    """Return a small array of labels of this kind."""
    shape = random.integers(*((3, 9) if kind in ("noise", "checkerboard") else (8, 22)), 3)
    grid = np.moveaxis(np.indices(shape), 0, -1) + 0.5
    if kind == "noise":
        return random.integers(random.integers(2, 5), size=shape)
    if kind == "blobs":
        field = ndimage.gaussian_filter(random.normal(size=shape), random.uniform(1.2, 3))
        return np.digitize(field, np.sort(np.quantile(field, random.uniform(0.1, 0.9, 2))))
    if kind == "checkerboard":
        return (grid // random.integers(1, 4, 3)).sum(axis=-1).astype(int) % 2
    if kind in ("voronoi", "gaps"):
        distances, cells = KDTree(random.random((random.integers(3, 14), 3)) * shape).query(grid, 2)
        gap = random.uniform(1, 3) if kind == "gaps" else 0
        return np.where(np.diff(distances)[..., 0] < gap, 0, cells[..., 0] + 1)
    values = np.zeros(shape, int)
    for value in range(1, 4):
        axis = random.normal(size=3)
        axis /= np.linalg.norm(axis)
        offsets = grid - random.uniform(0.2, 0.8, 3) * shape
        across = (
            offsets @ axis if kind == "sheets" else np.linalg.norm(np.cross(offsets, axis), axis=-1)
        )
        values[np.abs(across) < random.uniform(0.6, 1.3)] = value
    return values


def random_volume(seed):
    """Return the regions, the spacing and the options of `mesh_voxels`."""
    random = np.random.default_rng(seed)
    periodic = seed % 2 == 1
    regions = find_regions(drawn(KINDS[seed % len(KINDS)], random), periodic).numbers
    spacing = random.uniform(0.1, 2) * np.array([1, 1, random.choice([1, 1, 1.6, 4])])
    return regions, spacing, {"periodic": periodic, "smooth": seed % 10 < 9}


def meshed(regions, spacing=(1, 1, 1), accuracy=1e-3, **options):
    """Mesh all regions."""
    labels = dict.fromkeys(np.unique(regions).tolist(), "out")
    return mesh_voxels(regions, np.array(spacing), labels, Fineness(accuracy), **options)


def measures(mesh):
    """Return each cell's signed volume, and its volume over that of a regular one of its size."""
    corners = mesh.points[mesh.cells]
    volumes = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 6
    square = ((corners[:, :, None] - corners[:, None]) ** 2).sum(axis=(1, 2, 3)) / 12
    return volumes, 6 * np.sqrt(2) * volumes / square**1.5


def membranes(mesh):
    """Return the area between each pair of compartments that touch."""
    walls = find_walls(mesh)
    a, b, c = mesh.points[walls.corners(mesh)].swapaxes(0, 1)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2
    pairs = np.column_stack([mesh.tags[walls.cell], mesh.tags[walls.beyond]])
    once = (walls.beyond >= 0) & (pairs[:, 0] < pairs[:, 1])
    pairs, index = np.unique(pairs[once], axis=0, return_inverse=True)
    return dict(zip(map(tuple, pairs.tolist()), np.bincount(index, areas[once]), strict=True))


def tiling_faults(mesh, size):
    """Return what keeps a mesh from filling the box from 0 to `size` with conforming, sound cells."""
    volumes, quality = measures(mesh)
    numbers = facet_numbers(mesh)
    uses = np.bincount(numbers.ravel())
    free = mesh.points[mesh.cells[:, facet_corners(3)][uses[numbers] == 1]]
    on_frame = ((free == 0).all(axis=1) | (free == size).all(axis=1)).any(axis=1)
    edges = mesh.points[mesh.cells[:, :, None]] - mesh.points[mesh.cells[:, None]]
    periodic = mesh.period is not None
    checks = {
        f"a cell has the quality {quality.min():.2g}": quality.min() > 0.005,
        "the cells do not add up to the box": abs(volumes.sum() / np.prod(size) - 1) < 1e-9,
        "a facet has three cells": uses.max() <= 2,
        "a facet has no neighbour": not len(free) if periodic else on_frame.all(),
        "an edge spans half a period": not (periodic and whole_periods(edges, mesh.period).any()),
    }
    return [fault for fault, sound in checks.items() if not sound]


def faults(mesh, regions, spacing):
    """Return what is wrong with the mesh of a volume, in words."""
    found = tiling_faults(mesh, np.multiply(regions.shape, spacing))
    wanted = np.bincount(regions.ravel()) * np.prod(spacing)
    volumes = np.bincount(mesh.tags, measures(mesh)[0], len(wanted))
    if (error := np.abs(volumes[1:] / wanted[1:] - 1).max()) > 1e-3:
        found.append(f"a volume is off by {error:.2g}")
    numbers = facet_numbers(mesh).ravel()
    order = np.argsort(numbers, kind="stable")
    first, second = (order[np.flatnonzero(np.diff(numbers[order]) == 0) + i] // 4 for i in (0, 1))
    same = mesh.tags[first] == mesh.tags[second]
    pieces = len(np.unique(components(len(mesh.cells), first[same], second[same])))
    if pieces != regions.max():
        found.append(f"{regions.max()} regions are in {pieces} pieces")
    return found


def random_volumes(seeds=range(50)):
    """Mesh random volumes, print a line on each, and return the faults by seed."""
    failed = {}
    for seed in seeds:
        regions, spacing, options = random_volume(seed)
        start = time.process_time()
        mesh = meshed(regions, spacing, **options)
        seconds = time.process_time() - start
        if found := faults(mesh, regions, spacing):
            failed[seed] = found
        print(
            f"{seed:3} {KINDS[seed % len(KINDS)]:12} {regions.max():4} regions {len(mesh.points):6} nodes,",
            f"worst quality {measures(mesh)[1].min():.3f}, {seconds:4.1f} s",
            *found,
            flush=True,
        )
    return failed


def main():
    print(f"{len(random_volumes())} of 50 meshes have faults")
