"""The distributed mesh, and one Lagrange space for each colour of compartments.

Neighbouring compartments differ in colour, so the magnetization can jump between them, and there
are only a few spaces however many compartments there are.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem
from dolfinx import mesh as meshes
from mpi4py import MPI

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.parallel import look_up
from spindoctor_fx.geometry.mesh.facets import facet_corners
from spindoctor_fx.geometry.mesh.periodic import whole_periods
from spindoctor_fx.geometry.mesh.store import MeshShare

_CELLS = {1: "interval", 2: "triangle", 3: "tetrahedron"}


@dataclass(frozen=True, eq=False)
class Colour:
    """The compartments of one colour.

    Attributes:
        space: The Lagrange space on their submesh.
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
        """The number of this rank's unknowns."""
        return int(self.space.dofmap.index_map.size_local)


def _unrolled(glued: Any, element: Any, anchors: Floats, period: Floats) -> Any:
    """Return the mesh with its periodic topology, and each cell's own copy of its coordinates.

    So the spaces are periodic without any constraint, and the partitioner sees the true graph.
    """
    nodes = glued.geometry.dofmaps[0]
    points = glued.geometry.x[nodes, : len(anchors.T)]
    points += whole_periods(anchors[:, None] - points, period)
    geometry = meshes.create_geometry(
        common.IndexMap(glued.comm, nodes.size),
        np.arange(nodes.size, dtype=np.int32).reshape(nodes.shape),
        fem.coordinate_element(element.basix_element),
        points.reshape(nodes.size, len(anchors.T)),
        glued.geometry.input_global_indices[nodes.ravel()],
    )
    joined = cpp.mesh.Mesh_float64(glued.comm, glued.topology._cpp_object, geometry._cpp_object)  # noqa: SLF001
    return meshes.Mesh(joined, ufl.Mesh(element))


class Spaces:
    """The Lagrange spaces, with unknowns numbered by rank and, within a rank, by colour."""

    def __init__(
        self,
        comm: MPI.Intracomm,
        share: MeshShare,
        colours: Ints,
        degree: int,
        ghosts: bool,
        capped: bool = False,
    ) -> None:
        """Distribute the mesh. Membranes need `ghosts`, the cells on both sides of each facet.

        If `capped`, the top and the bottom are the ends of cylinders.
        """
        self._capped = capped
        self.comm, self.degree, self.colour_of = comm, degree, colours
        self.dimension = share.points.shape[1]
        self.curved = share.cells.shape[1] > self.dimension + 1
        cell = _CELLS[self.dimension]
        geometry = basix.ufl.element("Lagrange", cell, 1 + self.curved, shape=(self.dimension,))
        mode = meshes.GhostMode.shared_facet if ghosts else meshes.GhostMode.none
        partitioner = meshes.create_cell_partitioner(mode, 2) if comm.size > 1 else None
        self.mesh = meshes.create_mesh(comm, share.cells, geometry, share.points, partitioner)
        self.period = share.period
        if share.period is not None and share.anchors is not None:
            anchors = look_up(comm, share.anchors, self.mesh.topology.original_cell_index)
            self.mesh = _unrolled(self.mesh, geometry, anchors, share.period)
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

    @cached_property
    def outer_walls(self) -> Ints:
        """The pairs of a cell and its facet on the outer boundary, but for cylinders' ends."""
        topology, geometry = self.mesh.topology, self.mesh.geometry
        topology.create_connectivity(self.dimension - 1, self.dimension)
        topology.create_connectivity(self.dimension, self.dimension - 1)
        walls = fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, topology, meshes.exterior_facet_indices(topology)
        ).reshape(-1, 2)
        if self._capped and self.dimension == 3:
            corners = geometry.dofmaps[0][walls[:, :1], facet_corners(3)[walls[:, 1]]]
            return np.asarray(walls[np.ptp(geometry.x[corners, 2], axis=1) > 0])
        return np.asarray(walls)

    def first_row(self, colour: int) -> int:
        """Return the index of a colour's first unknown among those of this rank."""
        return int(self._counts[self.comm.rank, :colour].sum())

    def numbers(self, colour: int, index_map: Any) -> Ints:
        """Return the global number of each entry of a colour's index map, ghosts included."""
        starts, counts = self._starts[:, colour], self._counts[:, colour]
        shift = starts - (np.cumsum(counts) - counts)
        own = starts[self.comm.rank] + np.arange(index_map.size_local)
        return np.concatenate([own, index_map.ghosts + shift[index_map.owners]])

    def compartment_of_unknowns(self) -> Ints:
        """Return the compartment index of each of this rank's unknowns."""
        parts = []
        for colour in self.colours:
            dofmap = colour.space.dofmap
            values = np.empty(colour.owned + dofmap.index_map.num_ghosts, int)
            values[dofmap.list] = colour.compartment[:, None]
            parts.append(values[: colour.owned])
        return np.concatenate(parts)

    def positions(self) -> Floats:
        """Return the coordinates of this rank's unknowns, in µm."""
        parts = [colour.space.tabulate_dof_coordinates()[: colour.owned] for colour in self.colours]
        return np.concatenate(parts)[:, : self.dimension]

    def unknowns_by_cell(self) -> tuple[Ints, Ints, Floats]:
        """Return the stored number, global unknowns and first node of each cell of this rank."""
        topology = self.mesh.topology
        cells, unknowns, geometry = [], [], self.mesh.geometry
        for number, colour in enumerate(self.colours):
            own = colour.cells < topology.index_map(self.dimension).size_local
            dofmap = colour.space.dofmap
            cells.append(colour.cells[own])
            unknowns.append(self.numbers(number, dofmap.index_map)[dofmap.list[own]])
        mine = np.concatenate(cells)
        anchors = geometry.x[geometry.dofmaps[0][mine, 0], : self.dimension]
        return topology.original_cell_index[mine], np.concatenate(unknowns), anchors
