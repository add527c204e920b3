"""The hierarchical basis that extends Lagrange elements by one degree, on the reference cell."""

import functools
import itertools
from dataclasses import dataclass

import basix
import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.tagged import EDGES


@dataclass(frozen=True, eq=False)
class HierarchicalElement:
    """The Lagrange functions of one degree, followed by the bubbles of the next.

    Each bubble belongs to an edge, a face or the cell, and is a product of linear functions. They
    are continuous between cells whose vertices are in rising order. Those of the edges come first.

    Attributes:
        lagrange: The Basix element.
        entities: The vertices of the edge, face or cell of each bubble.
        factors: The linear functions in barycentric coordinates, by (bubble, factor, vertex).
    """

    lagrange: basix.finite_element.FiniteElement
    entities: list[tuple[int, ...]]
    factors: Floats

    @property
    def nodes(self) -> Ints:
        """The barycentric coordinates of the Lagrange nodes, times the degree."""
        return np.round(self.lagrange.degree * barycentric(self.lagrange.points)).astype(int)

    def tabulate(self, points: Floats) -> tuple[Floats, Floats]:
        """Return the values by (point, function) and the gradients by (point, function, axis)."""
        table = self.lagrange.tabulate(1, np.ascontiguousarray(points))[..., 0]
        linear = np.einsum("bfv,pv->pbf", self.factors, barycentric(points))
        others = np.stack(
            [np.delete(linear, f, axis=2).prod(axis=2) for f in range(linear.shape[2])], axis=2
        )
        slopes = np.einsum("pbf,bfa->pba", others, self.factors[..., 1:] - self.factors[..., :1])
        return (
            np.hstack([table[0], linear.prod(axis=2)]),
            np.hstack([np.moveaxis(table[1:], 0, 2), slopes]),
        )


def barycentric(points: Floats) -> Floats:
    """Return the barycentric coordinates of points of the reference cell."""
    return np.column_stack([1 - points.sum(axis=1), points])


@functools.cache
def hierarchical_element(dimension: int, degree: int) -> HierarchicalElement:
    """Return the element that extends degree 2 or 3 on a triangle or a tetrahedron."""
    unit = np.eye(dimension + 1)
    bubbles: list[tuple[tuple[int, ...], list[Floats]]] = []
    for edge in EDGES[dimension]:
        a, b = unit[list(edge)]
        roots = [0] if degree == 2 else [-(0.2**0.5), 0.2**0.5]  # Those of Gauss-Lobatto rules.
        bubbles.append((edge, [a, b, *(b - a - root * (a + b) for root in roots)]))
    for face in itertools.combinations(range(dimension + 1), 3):
        a, b, c = unit[list(face)]
        for further in [[]] if degree == 2 else [[b - a], [2 * c - a - b]]:
            bubbles.append((face, [a, b, c, *further]))
    if degree == dimension == 3:
        bubbles.append(((0, 1, 2, 3), list(unit)))
    cell = basix.CellType.triangle if dimension == 2 else basix.CellType.tetrahedron
    lagrange = basix.create_element(
        basix.ElementFamily.P, cell, degree, basix.LagrangeVariant.equispaced
    )
    return HierarchicalElement(lagrange, [b[0] for b in bubbles], np.array([b[1] for b in bubbles]))
