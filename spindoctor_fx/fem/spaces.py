"""The distributed mesh, and one Lagrange space for each colour of compartments.

Neighbouring compartments differ in colour, so the magnetization can jump between them, and there
are only a few spaces however many compartments there are.
"""

from dataclasses import dataclass
from typing import Any

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.mesh.store import MeshShare
from spindoctor_fx.parallel import look_up

_CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@dataclass(frozen=True, eq=False)
class Colour:
    """The compartments of one colour.

    Attributes:
        space: Lagrange elements on their submesh.
        to_parent: That submesh's entity map, or None if it is the whole mesh.
        cells: The parent's number of each cell, ghosts included.
        compartment: The compartment index of each cell.
    """

    space: Any
    to_parent: Any
    cells: Ints
    compartment: Ints

    @property
    def owned(self) -> int:
        return int(self.space.dofmap.index_map.size_local)


class Spaces:
    """The unknowns, numbered rank by rank and, within a rank, colour by colour."""

    def __init__(
        self, comm: MPI.Intracomm, share: MeshShare, colours: Ints, degree: int, ghosts: bool
    ) -> None:
        """Membrane integrals need `ghosts`: the cells on both sides of every facet."""
        self.comm, self.degree, self.colour_of = comm, degree, colours
        self.dimension = share.points.shape[1]
        self.curved = share.cells.shape[1] > self.dimension + 1
        cell = _CELLS[self.dimension]
        geometry = basix.ufl.element("Lagrange", cell, 1 + self.curved, shape=(self.dimension,))
        mode = meshes.GhostMode.shared_facet if ghosts else meshes.GhostMode.none
        partitioner = meshes.create_cell_partitioner(mode, 2) if comm.size > 1 else None
        self.mesh = meshes.create_mesh(comm, share.cells, geometry, share.points, partitioner)
        self.compartment = look_up(comm, share.compartment, self.mesh.topology.original_cell_index)
        self.element = basix.ufl.element("Lagrange", cell, degree, basix.LagrangeVariant.equispaced)
        self.colours = [self._colour(colour) for colour in range(colours.max() + 1)]
        self._counts = np.array(comm.allgather([colour.owned for colour in self.colours]))
        self._starts = np.cumsum(self._counts).reshape(self._counts.shape) - self._counts
        self.count = int(self._counts[comm.rank].sum())

    def _colour(self, colour: int) -> Colour:
        cells = np.flatnonzero(self.colour_of[self.compartment] == colour).astype(np.int32)
        submesh, to_parent = self.mesh, None
        if self.colour_of.any():
            submesh, to_parent = meshes.create_submesh(self.mesh, self.dimension, cells)[:2]
            index_map = submesh.topology.index_map(self.dimension)
            own = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
            cells = to_parent.sub_topology_to_topology(own, False)
        space = fem.functionspace(submesh, self.element)
        return Colour(space, to_parent, cells, self.compartment[cells])

    def first_row(self, colour: int) -> int:
        """Where a colour's unknowns start among this rank's."""
        return int(self._counts[self.comm.rank, :colour].sum())

    def numbers(self, colour: int, index_map: Any) -> Ints:
        """Our global number of each local entry, ghosts included, of a colour's index map."""
        starts, counts = self._starts[:, colour], self._counts[:, colour]
        shift = starts - (np.cumsum(counts) - counts)
        own = starts[self.comm.rank] + np.arange(index_map.size_local)
        return np.concatenate([own, index_map.ghosts + shift[index_map.owners]])

    def compartment_of_unknowns(self) -> Ints:
        parts = []
        for colour in self.colours:
            dofmap = colour.space.dofmap
            values = np.empty(colour.owned + dofmap.index_map.num_ghosts, int)
            values[dofmap.list] = colour.compartment[:, None]
            parts.append(values[: colour.owned])
        return np.concatenate(parts)

    def positions(self) -> Floats:
        """Of this rank's unknowns."""
        parts = [colour.space.tabulate_dof_coordinates()[: colour.owned] for colour in self.colours]
        return np.concatenate(parts)[:, : self.dimension]

    def unknowns_by_cell(self) -> tuple[Ints, Ints]:
        """This rank's cells by their number in the stored mesh, and their global unknowns."""
        topology = self.mesh.topology
        cells, unknowns = [], []
        for number, colour in enumerate(self.colours):
            own = colour.cells < topology.index_map(self.dimension).size_local
            dofmap = colour.space.dofmap
            cells.append(topology.original_cell_index[colour.cells[own]])
            unknowns.append(self.numbers(number, dofmap.index_map)[dofmap.list[own]])
        return np.concatenate(cells), np.concatenate(unknowns)
