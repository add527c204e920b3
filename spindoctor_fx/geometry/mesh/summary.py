"""A summary holds the volumes, areas and counts that ranks without the mesh need to know."""

from dataclasses import dataclass, replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh import simplex
from spindoctor_fx.geometry.mesh.facets import Walls, facet_corners, find_walls, number_rows
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

OUTSIDE = -1
"""This index stands for the compartment behind an outer wall."""
CAP = -2
"""This index stands for what is behind the flat ends of generated cylinders."""


@dataclass(frozen=True, eq=False)
class MeshSummary:
    """The measures of a mesh. Arrays by compartment follow the rising compartment numbers.

    Attributes:
        nodes: The number of vertices.
        volumes: The volume of each compartment, in µm³ (µm² for a cross-section).
        colours: The colour of each compartment, from 0; compartments with a common node differ.
        sides: The (compartment, what lies behind) of each wall, as indices, `OUTSIDE` or `CAP`.
        normals: The tensor ∫ n nᵀ ds over each wall. Its trace is the area.
    """

    nodes: int
    cells: int
    dimension: int
    order: int
    volumes: Floats
    colours: Ints
    sides: Ints
    normals: Floats

    @property
    def compartment_normals(self) -> Floats:
        """The tensor ∫ n nᵀ ds over the whole boundary of each compartment."""
        total = np.zeros((len(self.volumes), self.dimension, self.dimension))
        np.add.at(total, self.sides[:, 0], self.normals)
        return total

    def scaled(self, factor: float) -> "MeshSummary":
        """Return the measures of the geometry when it is enlarged by a factor."""
        volumes = self.volumes * factor**self.dimension
        return replace(self, volumes=volumes, normals=self.normals * factor ** (self.dimension - 1))

    def of_one(self, copies: int) -> "MeshSummary":
        """Return the measures of one of so many mirror images, averaged over them."""
        return replace(self, volumes=self.volumes / copies, normals=self.normals / copies)

    def extruded(self, height: float, capped: bool = True) -> "MeshSummary":
        """Return the measures of the cylinders that this cross-section stands for."""
        count = len(self.volumes) * capped
        walls = np.pad(self.normals * height, ((0, 0), (0, 1), (0, 1)))
        caps = 2 * self.volumes[:count, None, None] * np.diag([0.0, 0, 1])
        return replace(
            self,
            dimension=3,
            volumes=self.volumes * height,
            sides=np.vstack([self.sides, np.column_stack([np.arange(count), np.full(count, CAP)])]),
            normals=np.concatenate([walls, caps]),
        )


def summarise(mesh: TaggedMesh, capped: bool = False) -> MeshSummary:
    """Measure a mesh. If `capped`, its top and bottom are the ends of cylinders."""
    index = np.searchsorted(sorted(mesh.labels), mesh.tags)
    walls = find_walls(mesh)
    behind = np.where(walls.beyond < 0, OUTSIDE, index[walls.beyond])
    if capped and mesh.dimension == 3:
        corners = walls.corners(mesh)
        behind[(behind == OUTSIDE) & (np.ptp(mesh.points[corners, 2], axis=1) == 0)] = CAP
    sides = np.column_stack([index[walls.cell], behind])
    wall = number_rows(sides - CAP) if len(sides) else walls.cell  # Endless water has no walls.
    tensors = _normal_tensors(mesh, walls).reshape(-1, mesh.dimension**2)
    normals = np.column_stack([np.bincount(wall, column) for column in tensors.T])
    return MeshSummary(
        nodes=int(np.count_nonzero(np.bincount(mesh.corners.ravel()))),
        cells=len(mesh.cells),
        dimension=mesh.dimension,
        order=mesh.order,
        volumes=np.bincount(index, simplex.cell_volumes(mesh)),
        colours=_colour(mesh, index, walls),
        sides=sides[np.unique(wall, return_index=True)[1]],
        normals=normals.reshape(-1, mesh.dimension, mesh.dimension),
    )


def slanted_normals(mesh: TaggedMesh, metrics: Floats) -> Floats:
    """Return ∫ n nᵀ / √(n·σn) ds over the boundary of each compartment, given the σ of each."""
    walls, total = find_walls(mesh), np.zeros_like(metrics)
    index = np.searchsorted(sorted(mesh.labels), mesh.tags[walls.cell])
    np.add.at(total, index, _normal_tensors(mesh, walls, metrics[index]))
    return total


def _normal_tensors(mesh: TaggedMesh, walls: Walls, metrics: Floats | None = None) -> Floats:
    dimension = mesh.dimension
    if dimension == 1:
        return np.ones((len(walls.cell), 1, 1))
    tensors = np.empty((len(walls.cell), dimension, dimension))
    points, weights = simplex.quadrature(dimension - 1, 4 * (mesh.order - 1))
    for facet, corners in enumerate(simplex.vertices(dimension)[facet_corners(dimension)]):
        edges = corners[1:] - corners[0]
        chosen, done = np.flatnonzero(walls.facet == facet), 0
        cells = mesh.cells[walls.cell[chosen]]
        for chunk in simplex.jacobians(mesh, cells, corners[0] + points @ edges):
            tangents = np.tensordot(chunk, edges, (3, 1))
            if dimension == 3:
                normal = np.cross(tangents[..., 0], tangents[..., 1])
            else:
                normal = tangents[..., ::-1, 0] * [1, -1]
            rows = chosen[done : done + len(chunk)]
            dual = normal if metrics is None else normal @ metrics[rows]
            scaled = normal * (weights / np.sqrt(np.sum(normal * dual, axis=2)))[..., None]
            tensors[rows] = scaled.transpose(0, 2, 1) @ normal
            done += len(chunk)
    return tensors


def _colour(mesh: TaggedMesh, index: Ints, walls: Walls) -> Ints:
    """Colour the compartments so that any two with a common node, and so an unknown, differ."""
    count = len(mesh.labels)
    if count == 1:
        return np.zeros(1, int)
    from scipy.sparse import csr_array

    nodes = mesh.glued[walls.cell[:, None], facet_corners(mesh.dimension)[walls.facet]]
    owners = np.repeat(index[walls.cell], mesh.dimension)
    incidence = csr_array((np.ones(nodes.size), (owners, nodes.ravel())))
    touching = (incidence @ incidence.T).tocsr()
    colours: Array = np.full(count, -1)
    for compartment in np.argsort(-np.diff(touching.indptr), kind="stable"):
        start, end = touching.indptr[compartment : compartment + 2]
        taken = set(colours[touching.indices[start:end]].tolist())
        colours[compartment] = min(set(range(len(taken) + 1)) - taken)
    return colours
