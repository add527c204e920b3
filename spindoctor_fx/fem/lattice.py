"""The unknowns as the vertices of a straight mesh, for pictures of the magnetization."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.arrays import Complexes, Ints
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.mesh.simplex import subdivision
from spindoctor_fx.mesh.tagged import TaggedMesh


@dataclass(frozen=True, eq=False)
class Lattice:
    """Each element cut up so that its unknowns are vertices; a membrane's are there twice.

    The numbering does not depend on how the mesh was split among ranks.

    Attributes:
        mesh: Its tags are compartment indices.
        unknowns: The global number of the unknown at each of its points.
    """

    mesh: TaggedMesh
    unknowns: Ints


def gather_lattice(spaces: Spaces) -> Lattice | None:
    """The lattice on rank 0, and None elsewhere."""
    local = (*spaces.unknowns_by_cell(), spaces.positions(), spaces.compartment_of_unknowns())
    parts = spaces.comm.gather(local)
    if parts is None:
        return None
    cells, table, positions, compartment = (np.concatenate(p) for p in zip(*parts, strict=True))
    table = table[np.argsort(cells)]
    unknowns = np.argsort(np.unique(table, return_index=True)[1])
    points, pieces = subdivision(spaces.dimension, spaces.degree)
    nodes = spaces.element.basix_element.points
    node_at = np.linalg.norm(points[:, None] - nodes, axis=2).argmin(axis=1)
    small = table[:, node_at[pieces]].reshape(-1, spaces.dimension + 1)
    mesh = TaggedMesh(
        positions[unknowns], np.argsort(unknowns)[small], compartment[small[:, 0]], {}
    )
    return Lattice(mesh, unknowns)


def gather_values(spaces: Spaces, lattice: Lattice | None, values: Complexes) -> Complexes:
    """(time, unknown) values at the lattice's points on rank 0; empty elsewhere."""
    parts = spaces.comm.gather(values)
    if parts is None or lattice is None:
        return values[:, :0]
    return np.hstack(parts)[:, lattice.unknowns]
