"""Choosing the edges to bisect: beforehand by sizing rules, and afterwards by error indicators."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh.bisection import edge_vectors, unit_normals
from spindoctor_fx.geometry.mesh.facets import facet_corners, find_walls
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_GAIN = 0.75
"""The part of its error that a smooth solution loses in a cell whose worst edges are bisected."""

_MOST_OF_THE_ERROR = 0.85
"""Dörfler's fraction. Beyond it, the cells that are added bring little."""

_AIM = 0.7
"""The part of the tolerance to aim at. A lower one trades more cells for fewer rounds."""


@dataclass(frozen=True, eq=False)
class Limits:
    """Sizes beyond which cells are too coarse for an error estimate to mean anything.

    Attributes:
        gradients: Orthonormal columns that span the gradients of the signals.
        directions: Orthonormal columns that span those of the ADCs, which have no waves.
        size: The extent of an edge within the span of the gradients, in µm.
        wall_size: The height of a cell above a wall or a membrane, in µm.
        height: The extent of an edge along z, in µm, which a twist bounds.
    """

    gradients: Floats
    directions: Floats
    size: float
    wall_size: float
    height: float

    def exceeded(self, mesh: TaggedMesh) -> Array:
        """Tell by (cell, edge) which edges are too long. Of those, only the longest are named."""
        edges = edge_vectors(mesh)
        excess = np.maximum(
            np.linalg.norm(edges @ self.gradients, axis=2) / self.size,
            np.abs(edges[..., -1]) / self.height,
        )
        walls = find_walls(mesh)
        corners = facet_corners(mesh.dimension)[walls.facet]
        normals = unit_normals(
            mesh.points[np.take_along_axis(mesh.corners[walls.cell], corners, 1)]
        )
        # A wall that lies along all gradients has no boundary layer.
        facing = np.linalg.norm(normals @ self.directions, axis=1) ** 0.3
        heights = np.abs(np.einsum("wea,wa->we", edges[walls.cell], normals))
        np.maximum.at(excess, walls.cell, heights * facing[:, None] / self.wall_size)
        return np.asarray((excess > 1) & (excess > 0.6 * excess.max(axis=1, keepdims=True)))

    def cells(self, mesh: TaggedMesh) -> float:
        """Return about how many cells the mesh has once no edge exceeds `size`."""
        sides = mesh.points[mesh.corners[:, 1:]] - mesh.points[mesh.corners[:, :1]]
        scaled = sides @ self.gradients / self.size
        coarse = np.linalg.norm(scaled, axis=2).max(axis=1) > 1
        extents = np.linalg.svd(scaled[coarse], compute_uv=False)
        return float(np.sum(~coarse) + np.maximum(extents, 1).prod(axis=1).sum())


def marked_cells(errors: Floats, groups: Ints) -> Array:
    """Tell which cells to refine, so that the errors of each group add up to less than 1."""
    sums = np.bincount(groups, errors)
    wanted = np.minimum((sums - _AIM) / _GAIN, _MOST_OF_THE_ERROR * sums) * (sums > 1)
    # Cells that are equal by symmetry differ by rounding, and must be treated alike.
    classes = np.floor(4 * np.log2(np.maximum(errors, 1e-30)) + 0.123)
    order = np.lexsort([-classes, groups])
    before = np.cumsum(errors[order]) - errors[order] - (np.cumsum(sums) - sums)[groups[order]]
    needed = order[(before < wanted[groups[order]]) & (wanted[groups[order]] > 0)]
    least = np.full(len(sums), np.inf)
    np.minimum.at(least, groups[needed], classes[needed])
    return np.asarray(classes >= least[groups])


def marked_edges(marks: Sequence[tuple[Array, Floats]]) -> Array:
    """From pairs of marked cells and amplitudes by (cell, edge), tell which edges to bisect."""
    edges = (
        cells[:, None] & (sizes >= 0.3 * sizes.max(axis=1, keepdims=True)) for cells, sizes in marks
    )
    return np.asarray(np.any(list(edges), axis=0))
