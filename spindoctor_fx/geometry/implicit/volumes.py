"""Give each compartment back the volume that smoothing and flat facets took from it."""

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import warn
from spindoctor_fx.geometry.implicit.tetrahedra import Tetrahedra, lengths
from spindoctor_fx.geometry.implicit.walls import Walls

_STEPS = 4
"""So many steps of Newton's method are taken at most."""

_SOUND = 0.06
"""A node stops before it squeezes a cell below this quality."""


def wrong_volumes(mesh: Tetrahedra, volumes: Floats) -> Array:
    """Tell which compartments miss their volumes by more than 0.1%."""
    return np.asarray(np.abs(_missing(mesh, volumes)) > 1e-3 * volumes)


def flag_volumes(mesh: Tetrahedra, volumes: Floats) -> None:
    """Warn of compartments that miss their volumes."""
    if (wrong := wrong_volumes(mesh, volumes)).any():
        error = np.max(np.abs(_missing(mesh, volumes))[wrong] / volumes[wrong])
        warn(
            f"{wrong.sum()} compartment(s) of up to {volumes[wrong].max():.2g} µm³ are too tangled "
            f"to keep their volumes in the mesh, which are off by up to {error:.1%}"
        )


def _missing(mesh: Tetrahedra, volumes: Floats) -> Floats:
    return volumes - np.bincount(mesh.tags, mesh.measures(mesh.cells)[0], len(volumes))


def restore_volumes(mesh: Tetrahedra, walls: Walls, volumes: Floats, within: float) -> bool:
    """Move the walls along their normals, as little as gives each compartment its volume.

    Args:
        mesh: The mesh, which is changed.
        walls: Its walls.
        volumes: The volume that each compartment number should have.
        within: The relative error that may stay.

    Returns:
        Whether any volume was off. Some may still be, where cells are in the way.
    """
    from scipy.sparse import coo_array, diags_array
    from scipy.sparse.linalg import spsolve

    count, exact = len(mesh.points), walls.tolerance.exact(walls.sides)
    facets, sides = walls.facets[~exact], walls.sides[~exact]
    mobility = 1.0 * ~mesh.locked(np.arange(count))
    mobility[walls.facets[exact & (walls.sides[:, 1] > 0)]] = 0
    rows, columns = np.broadcast_arrays(
        sides[:, :, None, None], 3 * facets[:, None, :, None] + np.arange(3)
    )
    for step in range(_STEPS):
        missing = _missing(mesh, volumes)
        if np.all((np.abs(missing) <= within * volumes)[sides]):
            return step > 0
        vectors = mesh.area_vectors(facets) / 3
        values = np.broadcast_to(vectors[:, None, None] * [[[1]], [[-1]]], rows.shape)
        gradients = coo_array(
            (values.ravel(), (rows.ravel(), columns.ravel())), (len(volumes), 3 * count)
        ).tocsr()
        areas = np.bincount(facets.ravel(), lengths(vectors).repeat(3), count)
        moves = gradients @ diags_array((mobility / np.maximum(areas, 1e-300)[:, None]).ravel())
        matrix = moves @ gradients.T
        # The volumes have a fixed sum, so the matrix alone is singular.
        shift = diags_array(1e-6 * matrix.diagonal() + (matrix.diagonal() == 0))
        steps = (moves.T @ spsolve((matrix + shift).tocsc(), missing)).reshape(-1, 3)
        # A step beyond the facets around a node is not to be trusted.
        steps *= np.minimum(1, 0.3 * np.sqrt(areas) / np.maximum(lengths(steps), 1e-300))[:, None]
        nodes = np.flatnonzero(steps.any(axis=1))
        mobility[nodes] *= np.maximum(mesh.displace(nodes, steps[nodes], _SOUND), 0.1)[:, None]
    return True
