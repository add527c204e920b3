"""Find faces that lie on each other: repeated, back to back, or folded within a plane."""

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.facets import number_rows
from spindoctor_fx.geometry.surfaces.triangles import Edges, areas_of, is_flat, members_of, plane_of


def distinct(triangles: Ints) -> tuple[Ints, Array]:
    """Return the triangles that are not collapsed, once each, and whether each was repeated."""
    rising = np.sort(triangles, axis=1)
    numbers = number_rows(rising)
    kept = np.sort(np.unique(numbers, return_index=True)[1])
    kept = kept[np.diff(rising[kept], axis=1).all(axis=1)]
    return triangles[kept], np.bincount(numbers)[numbers[kept]] > 1


def back_to_back(points: Floats, triangles: Ints, doubled: Array, rounding: float) -> Array:
    """Tell which doubled triangles are no part of a closed wall, so that both copies must go.

    A patch of them goes if every edge of its border has an odd number of faces. A tube that is
    simply drawn from both sides has such a border too, but it touches nothing and is not flat.
    """
    surplus = np.zeros(len(triangles), bool)
    if not doubled.any():
        return surplus
    edges, chosen = Edges.of(triangles), np.flatnonzero(doubled)
    links = edges.pairs().T // 3
    groups = connected(len(triangles), links[doubled[links].all(axis=1)])
    uses, areas = np.bincount(edges.numbers), areas_of(points, triangles)
    patches = [chosen[members] for members in members_of(groups[chosen])]
    for patch in sorted(patches, key=lambda patch: areas[patch].sum()):
        numbers, counts = np.unique(edges.numbers.reshape(-1, 3)[patch], return_counts=True)
        border = uses[numbers[counts % 2 == 1]]
        if not len(border) or not (border % 2).all():
            continue
        if border.max() > 1 or is_flat(points[np.unique(triangles[patch])], rounding):
            surplus[patch] = True
            uses[numbers] -= counts
    return surplus


def folded(points: Floats, triangles: Ints, rounding: float) -> Array:
    """Tell which triangles belong to a flat part of the surface that covers some place twice.

    Such a part is a fin, or a cap that was badly cut into triangles, or the wall between two
    cells. Once it is removed, its outline says whether anything needs to be put back. The
    triangles of a flat face that hang over its edge count too.
    """
    edges, areas = Edges.of(triangles), areas_of(points, triangles)
    order = np.argsort(edges.numbers, kind="stable")
    pairs = np.hstack([[order[:-step], order[step:]] for step in (1, 2, 3)])
    first, second = pairs[:, edges.numbers[pairs[0]] == edges.numbers[pairs[1]]]
    start, stop = points[edges.ends[first].T]
    apexes = np.roll(triangles, 1, axis=1).ravel()
    way = (stop - start) / np.linalg.norm(stop - start, axis=1, keepdims=True)
    one, other = (np.cross(way, points[apexes[edge]] - start) for edge in (first, second))
    heights = np.linalg.norm([one, other], axis=2)
    solid = heights.min(axis=0) > 0
    heights[:, ~solid] = 1
    sines = np.linalg.norm(np.cross(one, other), axis=1) / heights.prod(axis=0)
    # A closed surface may have a knife's edge, which stays unless its two sides coincide.
    limit = np.minimum(rounding / heights.min(axis=0), 0.02 if (edges.uses != 2).any() else 1e-6)
    level = solid & (sines <= limit)
    seeds = first[level & (np.sum(one * other, axis=1) > 0)] // 3
    groups = connected(len(triangles), np.column_stack([first, second])[level] // 3)
    surplus, chosen = np.zeros(len(triangles), bool), np.flatnonzero(np.isin(groups, groups[seeds]))
    beside = np.array([first, second])[:, level & (edges.uses[first] == 3)].ravel() // 3
    around = [found // 3 for found in members_of(triangles.ravel())] if len(chosen) else []
    faces_at = dict(zip(np.unique(triangles).tolist(), around, strict=False))
    for members in members_of(groups[chosen]):
        patch = chosen[members]
        nodes = np.unique(triangles[patch])
        tolerance = min(rounding, 0.02 * np.sqrt(areas[patch].sum()))
        if not is_flat(points[nodes], tolerance):
            continue
        centre, axes = plane_of(points[nodes])
        while len(patch):  # Cracks may part it from more triangles of the same face.
            surplus[patch] = True
            near = np.unique(np.concatenate([faces_at[n] for n in np.unique(triangles[patch])]))
            level = np.abs((points[triangles[near]] - centre) @ axes[2]).max(axis=1) <= tolerance
            patch = near[level & ~surplus[near]]
    return surplus | _overhangs(points, triangles, edges, beside, rounding)


def _overhangs(
    points: Floats, triangles: Ints, edges: Edges, beside: Ints, rounding: float
) -> Array:
    """Mark the flat, open sheets that hold one of the triangles `beside` a face in their plane."""
    sheets, found = edges.sheets(), np.zeros(len(triangles), bool)
    for sheet in np.intersect1d(sheets[beside], sheets[np.flatnonzero(edges.uses == 1) // 3]):
        members = sheets == sheet
        found[members] = is_flat(points[np.unique(triangles[members])], rounding)
    return found


def joins_cells(triangles: Ints, removed: Array) -> Array:
    """Tell which of the removed triangles lay between two cells that are one without them."""
    edges = Edges.of(triangles)
    own, links = np.repeat(removed, 3), edges.pairs().T // 3
    sheets = connected(len(triangles), links[~removed[links].any(axis=1)])
    left = np.flatnonzero(~own & (edges.uses > 2))
    left = left[np.bincount(edges.numbers[left])[edges.numbers[left]] == 2]
    first, second = left[np.argsort(edges.numbers[left], kind="stable")].reshape(-1, 2).T
    seams = edges.numbers[first[sheets[first // 3] != sheets[second // 3]]]
    return np.asarray((own & np.isin(edges.numbers, seams)).reshape(-1, 3).any(axis=1))
