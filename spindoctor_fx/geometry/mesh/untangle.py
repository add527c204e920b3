"""Untangle elements that were turned inside out when their edges were curved onto a wall."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh import simplex
from spindoctor_fx.geometry.mesh.facets import Walls, find_walls
from spindoctor_fx.geometry.mesh.tagged import EDGES, TaggedMesh

SOUND = 0.005
"""An element is accepted above this `distortion`. A higher limit would remesh more often."""

_WANTED = 0.03  # Elements below this are improved, to leave a margin over `SOUND`.


def untangled(mesh: TaggedMesh) -> TaggedMesh:
    """Add and move nodes within the compartments. The walls stay exactly as they are.

    The cells must have been positive before they were curved.
    """
    bad = simplex.distortion(mesh, signed=True) <= _WANTED
    if not bad.any():
        return mesh
    period, mesh = mesh.period, replace(mesh, period=None)  # Periodic faces must stay too.
    walls = find_walls(mesh)
    fixed = _on_walls(mesh, walls)
    # Two facets on one smooth wall are tangent where they meet, wherever the other nodes are.
    crowded = bad & (np.bincount(walls.cell, minlength=len(bad)) > 1)
    for _ in range(4):
        mesh = _bisected(mesh, crowded, fixed)
        quality = simplex.distortion(mesh, signed=True)
        for rings in (1, 1, 2):
            patch = quality <= (_WANTED if rings == 1 else SOUND)
            for _ in range(rings):
                free = np.setdiff1d(mesh.cells[patch], fixed)
                patch |= np.isin(mesh.cells, free).any(axis=1)
            if free.size:
                _relax(mesh, mesh.cells[patch], free)
                quality[patch] = simplex.distortion(
                    replace(mesh, cells=mesh.cells[patch]), signed=True
                )
        if not (crowded := quality <= SOUND).any():
            break
    return replace(mesh, period=period)


def _bisected(mesh: TaggedMesh, chosen: Array, fixed: Ints) -> TaggedMesh:
    """Return a copy in which the longest edge off the walls of each chosen cell is cut in two."""
    edges, vertices = EDGES[mesh.dimension], mesh.dimension + 1
    middles = mesh.cells[chosen, vertices:]
    lengths = np.linalg.norm(np.diff(mesh.points[mesh.cells[chosen][:, edges]], axis=2), axis=3)
    lengths[np.isin(middles, fixed)] = 0
    cut = np.setdiff1d(np.take_along_axis(middles, lengths.argmax(axis=1), 1), fixed).tolist()
    around = np.isin(mesh.cells, cut).any(axis=1)
    waiting = list(zip(mesh.cells[around].tolist(), mesh.tags[around].tolist(), strict=True))
    added: dict[tuple[int, int], int] = {}
    done = []
    while waiting:
        cell, tag = waiting.pop()
        # Neighbours agree on their common facet, since all cut their edges in one order.
        node = min(set(cut).intersection(cell[vertices:]), default=None)
        if node is None:
            done.append([*cell, tag])
            continue
        for vertex in edges[cell.index(node) - vertices]:
            child = [node if i == vertex else n for i, n in enumerate(cell)]
            for edge, ends in enumerate(edges, start=vertices):
                if vertex in ends:
                    pair = (node, child[sum(ends) - vertex])
                    child[edge] = added.setdefault(pair, len(mesh.points) + len(added))
            waiting.append((child, tag))
    rows = np.array(done, int).reshape(-1, mesh.cells.shape[1] + 1)
    points = mesh.points[np.array(list(added), int).reshape(-1, 2)].mean(axis=1)
    return TaggedMesh(
        np.vstack([mesh.points, points]),
        np.vstack([mesh.cells[~around], rows[:, :-1]]),
        np.append(mesh.tags[~around], rows[:, -1]),
        mesh.labels,
    )


def _on_walls(mesh: TaggedMesh, walls: Walls) -> Ints:
    dimension = mesh.dimension
    spans = [(vertex,) for vertex in range(dimension + 1)] + list(EDGES[dimension])
    nodes = [
        [i for i, span in enumerate(spans) if facet not in span] for facet in range(dimension + 1)
    ]
    return np.unique(np.take_along_axis(mesh.cells[walls.cell], np.array(nodes)[walls.facet], 1))


def _relax(mesh: TaggedMesh, cells: Ints, free: Ints) -> None:
    """Lift each Jacobian to a part of its element's mean, by least squares."""
    from scipy.optimize import minimize

    points, dimension = mesh.points, mesh.dimension
    slopes = simplex.shape_functions(simplex.subdivision(dimension, 3)[0], 2)[1]
    means = simplex.determinant(np.einsum("cna,pnb->cpab", points[cells], slopes))
    means = np.abs(means).mean(axis=1)
    lengths = np.full(len(points), np.inf)
    np.minimum.at(lengths, cells, means[:, None] ** (1 / dimension))
    start, step = points[free], lengths[free, None]

    def shortfall(moves: Floats) -> tuple[float, Array]:
        points[free] = start + step * moves.reshape(start.shape)
        jacobians = np.tensordot(points[cells], slopes, (1, 1)).transpose(0, 2, 1, 3)
        lack = np.maximum(0.25 - simplex.determinant(jacobians) / means[:, None], 0)
        cofactors: Array
        if dimension == 3:
            cofactors = np.cross(np.roll(jacobians, -1, 2), np.roll(jacobians, -2, 2))
        else:
            cofactors = jacobians[..., ::-1, ::-1] * [[1, -1], [-1, 1]]
        pulls = (-2 * lack / means[:, None])[..., None, None] * cofactors
        gradient = np.zeros_like(points)
        np.add.at(gradient, cells, np.tensordot(pulls, slopes, ((1, 3), (0, 2))).swapaxes(1, 2))
        return float(np.sum(lack**2)), (gradient[free] * step).ravel()

    best = minimize(
        shortfall, np.zeros(start.size), jac=True, method="L-BFGS-B", options={"maxiter": 150}
    )
    shortfall(best.x)
