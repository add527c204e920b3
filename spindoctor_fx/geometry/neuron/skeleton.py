"""Read the tree of points in an SWC file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.textfile import read_text
from spindoctor_fx.core.textfile.columns import in_order
from spindoctor_fx.core.textfile.table import parse_table

_SOMA = 1
_TIP = 5e-4
"""A soma's tip gets this part of its greatest radius, which adds that part to the cone's volume."""

_NAMES = (
    "n|id|index|number|sample",
    "t|type|label",
    "x",
    "y",
    "z",
    "r|radius",
    "p|pid|parent(?:id)?",
)
_SPHERE_CHAINS = re.compile(
    r"^\W*(id_(cell|ax)\W+(id_)?sph|cell_type\W+cell_id)", re.IGNORECASE | re.MULTILINE
)


@dataclass(frozen=True, eq=False)
class Skeleton:
    """Points with radii, of which each comes after its parent.

    Attributes:
        parents: The index of each point's parent, or -1.
        soma: Whether each point is part of the soma.
    """

    points: Floats
    radii: Floats
    parents: Ints
    soma: Array

    @classmethod
    def of_all(cls, trees: Sequence["Skeleton"]) -> "Skeleton":
        """Return the skeleton that holds the trees of all these."""
        starts = np.cumsum([0, *(len(tree.radii) for tree in trees[:-1])])
        parents = [
            np.where(tree.parents < 0, -1, tree.parents + start)
            for tree, start in zip(trees, starts, strict=True)
        ]
        return cls(
            np.vstack([tree.points for tree in trees]),
            np.concatenate([tree.radii for tree in trees]),
            np.concatenate(parents),
            np.concatenate([tree.soma for tree in trees]),
        )

    def without(self, dropped: Array) -> "Skeleton":
        """Return the skeleton without these points, whose children go to their parents."""
        heirs = np.arange(len(dropped))
        for index in np.flatnonzero(dropped):
            heirs[index] = heirs[self.parents[index]]
        kept, numbers = ~dropped, np.cumsum(~dropped) - 1
        parents = np.where(self.parents < 0, -1, numbers[heirs[self.parents]])
        return Skeleton(self.points[kept], self.radii[kept], parents[kept], self.soma[kept])

    def without_repeats(self) -> "Skeleton":
        """Drop the points that lie on their parents. A soma's cones may be very flat."""
        lengths = np.linalg.norm(self.points - self.points[self.parents], axis=1)
        alike = (self.parents >= 0) & (self.soma <= self.soma[self.parents])
        return self.without(alike & (lengths < np.where(self.soma, 1e-4, 0.01) * self.radii))

    @property
    def least_radius(self) -> float:
        """The least radius that is not the tip of a soma."""
        tips = self.soma & (self.radii < 2 * _TIP * self.radii[self.soma].max(initial=0))
        return float(self.radii[~tips].min())

    @property
    def soma_links(self) -> Ints:
        """The pairs of a soma point and its parent, where that is a soma point too."""
        children = np.flatnonzero(self.soma & (self.parents >= 0) & self.soma[self.parents])
        return np.column_stack([children, self.parents[children]])

    def soma_chains(self) -> list[Ints]:
        """Return the soma's points from each end or fork to the next, wherever the root is."""
        neighbours: dict[int, list[int]] = {}
        for child, parent in self.soma_links.tolist():
            neighbours.setdefault(child, []).append(parent)
            neighbours.setdefault(parent, []).append(child)
        chains = []
        for start, others in neighbours.items():
            for second in others if len(others) != 2 else ():
                chain = [start, second]
                while len(pair := neighbours[chain[-1]]) == 2:
                    chain.append(sum(pair) - chain[-2])
                if start < chain[-1]:  # Each is walked from both ends.
                    chains.append(np.array(chain))
        return chains


def _parents(path: Path, rows: Floats, lines: Ints) -> Ints:
    index: dict[float, int] = {}
    for row, number in enumerate(rows[:, 0].tolist()):
        if index.setdefault(number, row) != row:
            raise InputError(
                f"{path}, lines {lines[index[number]]} and {lines[row]}: two points have the "
                f"number {number:g}; give each its own"
            )
    parents = np.array([index.get(number, -1) for number in rows[:, 6].tolist()])
    for row in np.flatnonzero((parents < 0) & (rows[:, 6] > 0))[:1]:
        raise InputError(
            f"{path}, line {lines[row]}: the parent {rows[row, 6]:g} is not in the file; add it, "
            "or write -1 to start a new tree"
        )
    return np.where(parents == np.arange(len(rows)), -1, parents)


def _from_the_roots(path: Path, numbers: Floats, parents: Ints, lines: Ints) -> Ints:
    """Return a breadth-first order of the points, which does not depend on that of the rows."""
    children: dict[int, list[int]] = {}
    for row in np.argsort(numbers).tolist():
        children.setdefault(int(parents[row]), []).append(row)
    order = children.get(-1, [])
    for row in order:  # It grows as it is walked.
        order.extend(children.get(row, ()))
    for row in np.setdiff1d(np.arange(len(parents)), order)[:1]:
        raise InputError(
            f"{path}, line {lines[row]}: the parents of this point go round in a loop; "
            "give the first point of each tree the parent -1"
        )
    return np.array(order)


def _with_radii(path: Path, tree: Skeleton) -> Skeleton:
    """Give a point without a radius that of a neighbour, but a branch never the soma's.

    In a soma that has other radii, 0 is the tip of a cone.
    """
    radii, children = tree.radii.copy(), np.flatnonzero(tree.parents >= 0)
    radii[tree.soma & (radii == 0)] = _TIP * radii[tree.soma].max(initial=0)
    lacking = np.sum(radii == 0)
    children = children[tree.soma[children] == tree.soma[tree.parents[children]]]
    downwards = np.column_stack([children, tree.parents[children]]).tolist()
    for taker, giver in [*downwards, *(pair[::-1] for pair in downwards[::-1]), *downwards]:
        radii[taker] = radii[taker] or radii[giver]
    if not radii.any():
        raise InputError(f"{path}: every radius, in the sixth column, is 0; give the radii")
    radii[radii == 0] = radii[radii > 0].min()
    if lacking:
        warn(f"{path}: {lacking} points have the radius 0; they get that of their neighbours")
    return Skeleton(tree.points, radii, tree.parents, tree.soma)


def read_skeleton(path: Path) -> Skeleton:
    """Read a skeleton in the file's unit of length, without repeated points."""
    if _SPHERE_CHAINS.search(text := read_text(path), endpos=10_000):
        raise InputError(
            f'{path} holds CATERPillar\'s chains of spheres, and is not SWC; set kind = "spheres"'
        )
    table = parse_table(path, text)
    rows, lines = table.values, table.lines
    if rows.shape[1] < 7:
        raise InputError(
            f"{path}, line {lines[0]}: there are {rows.shape[1]} columns; SWC has seven: "
            "number, type, x, y, z, radius and parent"
        )
    rows = in_order(path, table, dict.fromkeys(_NAMES, "")).values
    for row in np.flatnonzero(rows[:, 5] < 0)[:1]:
        raise InputError(f"{path}, line {lines[row]}: the radius is negative; correct it")
    parents = _parents(path, rows, lines)
    order = _from_the_roots(path, rows[:, 0], parents, lines)
    rows, parents = rows[order], np.where(parents < 0, -1, np.argsort(order)[parents])[order]
    tree = _with_radii(path, Skeleton(rows[:, 2:5], rows[:, 5], parents, rows[:, 1] == _SOMA))
    if (trees := np.sum(parents < 0)) > 1:
        warn(f"{path} has {trees} trees; water passes between them only where they overlap")
    return tree.without_repeats()
