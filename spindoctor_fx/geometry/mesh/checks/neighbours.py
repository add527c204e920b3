"""How cells meet at the facets that they share."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Ints
from spindoctor_fx.geometry.mesh.checks.raw import RawMesh
from spindoctor_fx.geometry.mesh.facets import facet_corners
from spindoctor_fx.geometry.mesh.tagged import EDGES


@dataclass(frozen=True, eq=False)
class Sides:
    """The four facets of every cell, sorted so that equal ones follow each other.

    Attributes:
        cell: The cell that has this facet.
        apex: The node of that cell opposite the facet.
        sign: On which side of the facet the cell lies.
        shared: Whether the next entry is the same facet.
    """

    cell: Ints
    apex: Ints
    sign: Ints
    shared: np.ndarray

    def has_repeats(self) -> bool:
        """Whether some cell may be there twice."""
        twins = self.shared[:-1] & (self.apex[1:] == self.apex[:-1])
        return bool(twins.any() or (self.shared[1:] & self.shared[:-1]).any())

    def outer(self) -> tuple[Ints, Ints]:
        """The cell and the apex of each facet that has nothing behind it."""
        alone = ~(self.shared | np.roll(self.shared, 1))
        return self.cell[alone], self.apex[alone]


def sides_of(raw: RawMesh) -> Sides:
    """The facets of positively oriented cells."""
    corners = raw.cells[:, :4].astype(np.int32)
    swaps = np.sum([corners[:, a] > corners[:, b] for a, b in EDGES[3]], axis=0)
    sign = (1 - 2 * (swaps % 2)).astype(np.int8)[:, None] * np.array([1, -1, 1, -1], dtype=np.int8)
    corners.sort(axis=1)
    low, middle, high = facet_corners(3).T
    base = len(raw.points)
    key = (corners[:, low].astype(np.int64) * base + corners[:, middle]).ravel()
    if base**3 >= 2**63:
        key = np.unique(key, return_inverse=True)[1]
    key = key * base + corners[:, high].ravel()
    order = np.argsort(key)
    shared = np.append(np.diff(key[order]) == 0, False)
    return Sides(order // 4, corners.ravel()[order], sign.ravel()[order], shared)


def check_sides(raw: RawMesh, sides: Sides) -> None:
    """Refuse a facet unless its cells lie one on either side."""
    for start in np.flatnonzero(sides.shared[1:] & sides.shared[:-1])[:1]:
        cells = np.sort(sides.cell[start : start + 3])
        a, b = raw.elements[cells[1:]]
        raise raw.fault(
            cells[:1],
            f"shares one facet with both {a} and {b}, so they overlap; "
            "correct their node numbers, or mesh again",
        )
    folds = np.flatnonzero(sides.shared[:-1] & (sides.sign[1:] == sides.sign[:-1]))
    if len(folds):
        pairs = sides.cell[[folds, folds + 1]]
        # An inverted cell is at odds with all its neighbours, each of them only with it.
        worst = np.bincount(pairs.ravel()).argmax()
        other = pairs[::-1][pairs == worst][0]
        raise raw.fault(
            np.array([worst]),
            f"is inverted: it overlaps its neighbour {raw.elements[other]}; "
            "check the coordinates and numbers of its nodes, or mesh again",
        )
