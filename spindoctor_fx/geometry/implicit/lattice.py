"""Build a graded lattice of tetrahedra by Maubach's bisection of an octree's cubes."""

import itertools
from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.implicit.tetrahedra import Tetrahedra

MOST_CUBES = 1_000_000
"""A lattice may have so many cubes. Each takes up to 0.5 ms to cut and simplify."""


def balanced(split: Sequence[Array], periodic: bool) -> list[Array]:
    """Split further cubes, so that neighbours differ by at most one level.

    Args:
        split: For each level from the coarsest, which of its cubes are to be divided into eight.
        periodic: Whether opposite sides are neighbours.
    """
    from scipy.ndimage import maximum_filter

    result = list(split)
    for level in range(len(split) - 1, 0, -1):
        wide = maximum_filter(result[level], 3, mode="wrap" if periodic else "nearest")
        result[level - 1] = result[level - 1] | parents(wide)
    return result


def parents(marked: Array) -> Array:
    """Tell which cubes of the next coarser level hold a marked one."""
    marked = marked[::2] | marked[1::2]
    marked = marked[:, ::2] | marked[:, 1::2]
    return np.asarray(marked[:, :, ::2] | marked[:, :, 1::2])


def cube_count(split: Sequence[Array]) -> int:
    """Return the number of undivided cubes in a balanced octree."""
    return split[0].size + 7 * sum(int(np.count_nonzero(level)) for level in split)


def lattice(planes: Sequence[Floats], split: Sequence[Array], periodic: bool) -> Tetrahedra:
    """Return the conforming tetrahedra of a balanced octree, all with the tag 0.

    Args:
        planes: For each axis, the coordinates from 0 that bound the cubes of the finest level.
        split: The octree, from `balanced`.
        periodic: Whether opposite sides share their nodes.
    """
    steps = np.array(
        [np.eye(3, dtype=int)[list(axes)] for axes in itertools.permutations(range(3))]
    )
    paths = np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    roots = np.argwhere(np.ones_like(split[0]))
    cells = (roots[:, None, None] + paths).reshape(-1, 4, 3).astype(np.int16)
    leaves = []
    for level, marked in enumerate(split):
        needed, cells = _midpoints(marked, periodic), 2 * cells
        for k in (3, 2, 1):  # The diagonals of cubes, the diagonals of faces, and the edges.
            middle = (cells[:, 0] + cells[:, k]) // 2
            cut = needed[tuple(middle.T)]
            leaves.append(cells[~cut] * 2 ** (len(split) - level - 1))
            lower, upper = cells[cut], cells[cut]
            upper[:, :k] = lower[:, 1 : k + 1]
            lower[:, k] = upper[:, k] = middle[cut]
            cells = np.concatenate([lower, upper])
    return _numbered(np.concatenate([*leaves, cells]), planes, periodic)


def _midpoints(split: Array, periodic: bool) -> Array:
    """Mark the middles of the edges of split cubes, and of the faces and cubes at those edges."""
    needed = np.zeros(2 * np.array(split.shape) + 1, bool)
    needed[1::2, 1::2, 1::2] = split
    views = [np.moveaxis(needed, axis, 0) for axis in range(3)]
    for view in views:
        view[:-1:2] |= view[1::2]
        view[2::2] |= view[1::2]
        if periodic:
            view[0] = view[-1] = view[0] | view[-1]
    needed[::2, ::2, ::2] = False
    for view in views:
        view[1::2] |= view[:-1:2] | view[2::2]
    return needed


def _numbered(corners: Ints, planes: Sequence[Floats], periodic: bool) -> Tetrahedra:
    shape = tuple(len(along) - periodic for along in planes)
    keys = np.ravel_multi_index(tuple(corners.reshape(-1, 3).T), shape, mode="wrap")
    used, numbers = np.unique(keys, return_inverse=True)
    cells, indices = numbers.astype(np.int32).reshape(-1, 4), np.unravel_index(used, shape)
    points = np.column_stack([along[index] for along, index in zip(planes, indices, strict=True)])
    cells = cells[np.argsort(cells[:, 0], kind="stable")]  # Near in space is near in memory.
    size = np.array([along[-1] for along in planes])
    mesh = Tetrahedra(points, cells, np.zeros(len(cells), np.int32), size, periodic)
    inverted = mesh.measures(cells)[0] < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    return mesh
