"""`TaggedMesh` is the mesh that a geometry hands to the finite elements."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.periodic import twins

SAME_PLACE = 1e-10
"""Two nodes of a periodic mesh are one within this part of its size, which allows for rounding."""

EDGES = {
    1: ((0, 1),),
    2: ((1, 2), (0, 2), (0, 1)),
    3: ((2, 3), (1, 3), (1, 2), (0, 3), (0, 2), (0, 1)),
}
"""These are the vertices of each edge of a simplex, by dimension, in the order of Basix."""


@dataclass(frozen=True, eq=False)
class TaggedMesh:
    """A conforming mesh of tetrahedra, triangles or intervals, each in one compartment.

    Attributes:
        points: Coordinates in µm, (nodes, dimension). Every point belongs to a cell.
        cells: Node numbers from 0, one row to a cell: its vertices, in either orientation, and
            then, if the mesh is curved, one node for each of `EDGES`.
        tags: The compartment number of each cell.
        labels: The label of each compartment number that occurs, such as "ecs".
        period: The period in µm along x, y and perhaps z, if the mesh is periodic. Facets
            that are a period apart are then one inner facet. No edge spans half a period.
    """

    points: Floats
    cells: Ints
    tags: Ints
    labels: dict[int, str]
    period: Floats | None = None

    @cached_property
    def glued(self) -> Ints:
        """The cells, with one number for the nodes that are whole periods apart."""
        if self.period is None:
            return self.cells
        return twins(self.points, SAME_PLACE * self.period.max(), self.period)[self.cells]

    @property
    def dimension(self) -> int:
        """The number of coordinates of a point."""
        return self.points.shape[1]

    @property
    def order(self) -> int:
        """The geometric order: 1 for straight cells, 2 for curved ones."""
        return 1 if self.cells.shape[1] == self.dimension + 1 else 2

    @property
    def corners(self) -> Ints:
        """The vertices of each cell."""
        return self.cells[:, : self.dimension + 1]

    @property
    def point_tags(self) -> Ints:
        """The compartment of each point, if compartments share none."""
        tags = np.empty(len(self.points), int)
        tags[self.cells] = self.tags[:, None]
        return tags

    def scaled(self, factor: float) -> Self:
        """Return the mesh enlarged about the origin."""
        period = None if self.period is None else factor * self.period
        return self if factor == 1 else replace(self, points=factor * self.points, period=period)

    @classmethod
    def compact(cls, points: Floats, cells: Ints, tags: Ints, labels: dict[int, str]) -> Self:
        """Return the mesh of these cells, without the points and labels that they do not use."""
        used = np.zeros(len(points), dtype=bool)
        used[cells] = True
        present = {int(tag): labels[int(tag)] for tag in np.unique(tags)}
        return cls(points[used], (np.cumsum(used) - 1)[cells], tags, present)
