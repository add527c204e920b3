"""Coarsen a cut lattice as far as its walls allow, and give each compartment its volume."""

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.geometry.implicit.operations import Editor
from spindoctor_fx.geometry.implicit.tetrahedra import Tetrahedra
from spindoctor_fx.geometry.implicit.volumes import restore_volumes
from spindoctor_fx.geometry.implicit.walls import Tolerance, Walls
from spindoctor_fx.geometry.sizing import Fineness

_STAGES = ((0.2, 0.15), (0.12, 0.01))
"""Collapses may lower the quality to each first value, until a round removes less than the second
as a part of the cells. These gave the fewest nodes in the least time, on cells that fill space."""

_POOR, _BAD = 0.25, 0.15
"""Moves and flips improve the cells below the first quality, and at the end below the second."""

_ROUGHLY, _EXACTLY = 0.2, 1e-6
"""The volumes are held within the first part while the mesh is coarsened, and then the second."""


def slope_of(fineness: Fineness) -> float:
    """Return the slope by which a change may tilt a wall. The factors were fitted on balls."""
    return (0.25 if fineness.areas else 0.4) * float(
        np.sqrt(np.clip(fineness.accuracy, 1e-5, 1e-2))
    )


def simplify(mesh: Tetrahedra, tolerance: Tolerance, volumes: Floats) -> None:
    """Simplify a mesh in place.

    Args:
        mesh: The mesh.
        tolerance: How far its walls may move.
        volumes: The volume that each compartment number should have.
    """
    walls, random = Walls(mesh, tolerance), np.random.default_rng(1)
    editor = Editor(mesh, walls)

    def restore(within: float) -> bool:
        moved = restore_volumes(mesh, walls, volumes, within)
        if moved:
            editor.quality = mesh.measures(mesh.cells)[1]
        return moved

    for floor, stalled in _STAGES:
        failures, removed = np.zeros(len(mesh.points)), 1.0
        while removed > stalled:
            failures = failures[_compact(mesh, walls)]
            before = len(mesh.cells)
            restore(_ROUGHLY)
            for _ in range(6):
                # Few nodes can go in one pass. One that keeps failing is seldom tried again.
                chance = np.where(failures < 8, 0.25 * (1 + failures), 0.1)
                tried = np.flatnonzero(random.random(len(chance)) < chance)
                failed, changed = editor.collapse(tried, floor)
                failures[failed] += 1
                failures[changed] = np.minimum(failures[changed], 2)
            removed = 1 - len(mesh.cells) / before
            editor.flip(_POOR)
            editor.move(_POOR)
    for _ in range(12):
        if not restore(_EXACTLY) and editor.quality.min() > _BAD / 2:
            return
        for _ in range(6):
            editor.flip(_BAD)
            editor.move(_BAD)
            editor.collapse(np.unique(mesh.cells[editor.quality < _BAD / 2]), _BAD)
    restore(_EXACTLY)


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
