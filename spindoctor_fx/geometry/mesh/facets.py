"""Find which cells meet at which facets."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Ints
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


def facet_corners(dimension: int) -> Ints:
    """Return the vertices of each facet of a simplex; facet i lies opposite vertex i."""
    return np.array([[j for j in range(dimension + 1) if j != i] for i in range(dimension + 1)])


def number_rows(rows: Ints) -> Ints:
    """Return numbers from 0 that are equal just where the rows of node numbers are."""
    key = rows[:, 0].astype(np.int64)
    base = int(rows.max()) + 1
    for column in rows.T[1:]:
        if (int(key.max()) + 1) * base >= 2**63:
            key = np.unique(key, return_inverse=True)[1]
        key = key * base + column
    return np.unique(key, return_inverse=True)[1]


def facet_numbers(mesh: TaggedMesh) -> Ints:
    """Return the mesh-wide numbers of the facets of each cell."""
    corners = mesh.glued[:, : mesh.dimension + 1].astype(np.int32)[:, facet_corners(mesh.dimension)]
    corners.sort(axis=2)
    return number_rows(corners.reshape(-1, mesh.dimension)).reshape(len(mesh.cells), -1)


@dataclass(frozen=True, eq=False)
class Walls:
    """The facets that bound compartments. A membrane is listed once from each side.

    Attributes:
        cell: The cell on this side.
        facet: The local number of the facet in that cell.
        beyond: The cell on the other side, or -1 on the outside of the mesh.
    """

    cell: Ints
    facet: Ints
    beyond: Ints

    def corners(self, mesh: TaggedMesh) -> Ints:
        """Return the vertices of each facet."""
        return mesh.cells[self.cell[:, None], facet_corners(mesh.dimension)[self.facet]]


def outer_facets(mesh: TaggedMesh) -> Ints:
    """Return the vertices of the facets with nothing behind them. Triangles face outwards."""
    numbers = facet_numbers(mesh)
    cell, facet = np.nonzero(np.bincount(numbers.ravel())[numbers] == 1)
    corners = mesh.cells[cell[:, None], facet_corners(mesh.dimension)[facet]]
    arms = mesh.points[corners] - mesh.points[mesh.cells[cell, facet], None]
    return np.where((np.linalg.det(arms) < 0)[:, None], corners[:, ::-1], corners)


def find_walls(mesh: TaggedMesh) -> Walls:
    """Return all facets with another compartment, or nothing, behind them."""
    numbers = facet_numbers(mesh)
    own = np.arange(1, len(numbers) + 1)[:, None]
    total = np.bincount(numbers.ravel(), np.broadcast_to(own, numbers.shape).ravel())
    beyond = total.astype(np.int64)[numbers] - own - 1
    cell, facet = np.nonzero((beyond < 0) | (mesh.tags[beyond] != mesh.tags[:, None]))
    return Walls(cell, facet, beyond[cell, facet])
