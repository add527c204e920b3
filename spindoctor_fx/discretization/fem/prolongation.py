"""The linear elements of a mesh, as a subspace of its elements of higher degree."""

import numpy as np
from scipy.sparse import csr_array

from spindoctor_fx.core.parallel import look_up
from spindoctor_fx.discretization.fem.spaces import Spaces


def prolongation(spaces: Spaces) -> tuple[csr_array, int]:
    """Return the interpolation from vertices to this rank's unknowns, and its number of vertices.

    The columns are the vertices of all ranks, in the order of their unknowns. This is collective.
    """
    points = spaces.element.basix_element.points
    barycentric = np.column_stack([1 - points.sum(axis=1), points])
    barycentric[barycentric < 1e-12] = 0
    corners, weights = [], []
    for number, colour in enumerate(spaces.colours):
        dofmap = colour.space.dofmap
        # Any cell of an unknown gives its row. The first unknowns of a cell are its vertices.
        places = np.empty(colour.owned + dofmap.index_map.num_ghosts, int)
        places[dofmap.list.ravel()] = np.arange(dofmap.list.size)
        cells, nodes = np.divmod(places[: colour.owned], len(points))
        numbers = spaces.numbers(number, dofmap.index_map)
        corners.append(numbers[dofmap.list[cells, : spaces.dimension + 1]])
        weights.append(barycentric[nodes])
    comm, values = spaces.comm, np.concatenate(weights)
    used = values > 0
    lengths = used.sum(axis=1)
    count = int(np.sum(lengths == 1))
    vertices = np.cumsum(lengths == 1) - 1 + (comm.exscan(count) or 0)
    columns = look_up(comm, vertices, np.concatenate(corners)[used])
    starts = np.append(0, np.cumsum(lengths))
    matrix = csr_array((values[used], columns, starts), (spaces.count, comm.allreduce(count)))
    matrix.sum_duplicates()
    return matrix, count
