"""The unknowns as the vertices of a straight mesh, for pictures of the magnetization."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats, Ints
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.geometry.mesh.periodic import whole_periods
from spindoctor_fx.geometry.mesh.simplex import subdivision
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


@dataclass(frozen=True, eq=False)
class Lattice:
    """A subdivided mesh whose vertices are the unknowns. Those on a membrane appear twice.

    The numbering does not depend on how the mesh was split among ranks.

    Attributes:
        mesh: The subdivided mesh, whose tags are compartment indices.
        unknowns: The global number of the unknown at each of its points.
        shifts: The vector from that unknown to the point, in µm: zero, or whole periods.
        points_of_cells: The point at each Lagrange node, by (cell of the coarse mesh, node).
    """

    mesh: TaggedMesh
    unknowns: Ints
    shifts: Floats
    points_of_cells: Ints


def gather_lattice(spaces: Spaces) -> Lattice | None:
    """Return the lattice on rank 0, and None elsewhere."""
    local = (*spaces.unknowns_by_cell(), spaces.positions(), spaces.compartment_of_unknowns())
    parts = spaces.comm.gather(local)
    if parts is None:
        return None
    cells, table, anchors, positions, compartment = map(np.concatenate, zip(*parts, strict=True))
    order = np.argsort(cells)
    keys = table = table[order]
    shifts = np.zeros((*table.shape, spaces.dimension))
    if (period := spaces.period) is not None:
        shifts = whole_periods(anchors[order, None] - positions[table], period)
        steps = np.round(shifts[..., : len(period)] / period).astype(int)
        keys = table * 9**3 + (steps + 4) @ 9 ** np.arange(len(period))
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    table, unknowns = np.argsort(np.argsort(firsts))[which], table.ravel()[np.sort(firsts)]
    moves = shifts.reshape(-1, spaces.dimension)[np.sort(firsts)]
    points, simplices = subdivision(spaces.dimension, spaces.degree)
    nodes = spaces.element.basix_element.points
    node_at = np.linalg.norm(points[:, None] - nodes, axis=2).argmin(axis=1)
    small = table[:, node_at[simplices]].reshape(-1, spaces.dimension + 1)
    mesh = TaggedMesh(positions[unknowns] + moves, small, compartment[unknowns[small[:, 0]]], {})
    return Lattice(mesh, unknowns, moves, table)


def gather_values(
    spaces: Spaces, lattice: Lattice | None, values: Complexes, q: Floats
) -> Complexes:
    """Return values by (time, unknown) at the lattice's points on rank 0, and none elsewhere.

    A period further on, the magnetization has turned with the q of each time.
    """
    parts = spaces.comm.gather(values)
    if parts is None or lattice is None:
        return values[:, :0]
    found = np.hstack(parts)[:, lattice.unknowns]
    if spaces.period is None:
        return found
    return found * np.exp(-1j * q[:, : spaces.dimension] @ lattice.shifts.T)
