"""Coarsen a cut lattice as far as its walls allow, and give each compartment its volume."""

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.geometry.implicit.operations import Editor
from spindoctor_fx.geometry.implicit.tetrahedra import Tetrahedra
from spindoctor_fx.geometry.implicit.walls import Tolerance, Walls
from spindoctor_fx.geometry.sizing import Fineness

_FLOORS = (0.25, 0.15)
"""Collapses may lower the quality to these values in turn."""

_POOR = 0.25
"""Moves and flips try to improve the cells below this quality."""

_STALLED = 0.01
"""A stage ends when a round removes less than this part of the nodes."""


def slope_of(fineness: Fineness) -> float:
    """Return the slope by which a change may tilt a wall. The factor was fitted on balls."""
    return 0.4 * float(np.sqrt(np.clip(fineness.accuracy, 1e-5, 1e-2)))


def simplify(mesh: Tetrahedra, tolerance: Tolerance, volumes: Floats) -> None:
    """Simplify a mesh in place.

    Args:
        mesh: The mesh.
        tolerance: How far its walls may move.
        volumes: The volume that each compartment number should have.
    """
    walls, random = Walls(mesh, tolerance), np.random.default_rng(1)
    editor = Editor(mesh, walls)
    for floor in _FLOORS:
        failures = np.zeros(len(mesh.points))
        while True:
            failures = failures[_compact(mesh, walls)]
            before = len(mesh.cells)
            for _ in range(6):
                # Only one node in ten can go in a pass. Those that just failed mostly fail again.
                chance = np.where(failures < 8, 0.25 + 0.25 * failures, 0.1)
                failed, changed = editor.collapse(
                    np.flatnonzero(random.random(len(chance)) < chance), floor
                )
                failures[failed] += 1
                failures[changed] = np.minimum(failures[changed], 2)
            removed = 1 - len(mesh.cells) / before
            editor.flip(_POOR)
            editor.move(_POOR)
            if removed < _STALLED:
                break
        _restore(mesh, walls, volumes)
        editor.quality = mesh.measures(mesh.cells)[1]
    for _ in range(20):
        editor.flip(0.15)
        editor.move(0.15)
    _restore(mesh, walls, volumes)


def _compact(mesh: Tetrahedra, walls: Walls) -> Array:
    """Drop the nodes that no cell uses, and tell which were kept."""
    used = np.zeros(len(mesh.points), bool)
    used[mesh.cells] = True
    numbers = np.cumsum(used, dtype=np.int32) - 1
    mesh.points, mesh.cells, walls.facets = (
        mesh.points[used],
        numbers[mesh.cells],
        numbers[walls.facets],
    )
    return used


def _restore(mesh: Tetrahedra, walls: Walls, volumes: Floats) -> None:
    """Move the walls along their normals, as little as gives each compartment its volume."""
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import spsolve

    count, exact = len(mesh.points), walls.tolerance.exact(walls.sides)
    facets, sides = walls.facets[~exact], walls.sides[~exact]
    mobility = 1.0 * ~mesh.locked(np.arange(count))
    mobility[walls.facets[exact & (walls.sides[:, 1] > 0)]] = 0
    rows, columns = np.broadcast_arrays(
        sides[:, :, None, None], 3 * facets[:, None, :, None] + np.arange(3)
    )
    for _ in range(20 if len(facets) else 0):
        missing = volumes - np.bincount(mesh.tags, mesh.measures(mesh.cells)[0], len(volumes))
        if np.all(np.abs(missing[sides]) <= 1e-6 * volumes[sides]):
            return
        vectors = mesh.area_vectors(facets) / 3
        values = np.broadcast_to(vectors[:, None, None] * [[[1]], [[-1]]], rows.shape)
        gradients = coo_array(
            (values.ravel(), (rows.ravel(), columns.ravel())), (len(volumes), 3 * count)
        ).tocsr()
        areas = np.bincount(facets.ravel(), np.linalg.norm(vectors, axis=1).repeat(3), count)
        moves = gradients @ diags_array((mobility / np.maximum(areas, 1e-300)[:, None]).ravel())
        matrix = moves @ gradients.T
        # The volumes have a fixed sum, so the matrix alone is singular.
        shift = diags_array(1e-6 * matrix.diagonal() + (matrix.diagonal() == 0))
        steps = (moves.T @ spsolve((matrix + shift).tocsc(), missing)).reshape(-1, 3)
        nodes = np.flatnonzero(steps.any(axis=1))
        mobility[nodes] *= np.maximum(mesh.displace(nodes, steps[nodes], 0.05), 0.1)[:, None]
