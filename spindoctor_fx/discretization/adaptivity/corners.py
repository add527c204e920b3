"""How much a hierarchical estimate misses at re-entrant corners and edges.

The solution is singular there, so the next degree removes only a part of the error.
"""

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh import simplex
from spindoctor_fx.geometry.mesh.facets import facet_corners
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_AT_RIGHT_ANGLES = {(2, 2): 1.5, (2, 3): 2.0, (3, 2): 1.2, (3, 3): 1.75}
"""By dimension and degree, the true error over the estimate around an array of square rods."""


def _angles(mesh: TaggedMesh) -> Floats:
    """Return the angle at each vertex of each cell, as a part of the full or solid angle."""
    vertices, found = simplex.vertices(mesh.dimension), []
    edges = vertices[facet_corners(mesh.dimension)] - vertices[:, None]
    for jacobians in simplex.jacobians(mesh, mesh.cells, vertices):
        arms = simplex.unit(edges @ jacobians.mT)
        sines = np.abs(simplex.determinant(arms))
        cosines = np.sum(arms * np.roll(arms, 1, axis=2), axis=(2, 3))
        # In space this is the formula of Van Oosterom and Strackee.
        found.append(np.arctan2(sines, cosines / 2 if mesh.dimension == 2 else 1 + cosines))
    return np.concatenate(found) / (2 * np.pi)


def corner_factors(mesh: TaggedMesh, unknowns: Ints, degree: int) -> Floats:
    """Return the factor on each cell's squared error, given the unknowns at its vertices."""
    around = np.bincount(unknowns.ravel(), _angles(mesh).ravel())
    sharpness = np.where(around < 1 - 1e-3, np.clip(4 * around - 2, 0, 2), 0)
    excess = _AT_RIGHT_ANGLES[mesh.dimension, degree] - 1
    return np.asarray(1 + excess * np.sqrt(sharpness[unknowns].max(axis=1)))
