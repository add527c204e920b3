"""The tree of points in an SWC file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.arrays import Array, Floats, Ints
from spindoctor_fx.errors import InputError, warn
from spindoctor_fx.textfile import read_table
from spindoctor_fx.textfile.columns import in_order

_SOMA = 1
_NAMES = (
    "n|id|index|number|sample",
    "t|type|label",
    "x",
    "y",
    "z",
    "r|radius",
    "p|pid|parent(?:id)?",
)


@dataclass(frozen=True, eq=False)
class Skeleton:
    """Points with radii, of which each comes after its parent.

    Attributes:
        parents: The index of each point's, or -1.
        soma: Whether each point is part of the soma.
    """

    points: Floats
    radii: Floats
    parents: Ints
    soma: Array

    def without(self, dropped: Array) -> "Skeleton":
        """The children of these points go to their parents."""
        heirs = np.arange(len(dropped))
        for index in np.flatnonzero(dropped):
            heirs[index] = heirs[self.parents[index]]
        kept, numbers = ~dropped, np.cumsum(~dropped) - 1
        parents = np.where(self.parents < 0, -1, numbers[heirs[self.parents]])
        return Skeleton(self.points[kept], self.radii[kept], parents[kept], self.soma[kept])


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
    """An order that does not depend on that of the rows."""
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
    """A point without a radius takes that of a neighbour, but a branch never the soma's."""
    radii, children = tree.radii.copy(), np.flatnonzero(tree.parents >= 0)
    children = children[tree.soma[children] == tree.soma[tree.parents[children]]]
    downwards = np.column_stack([children, tree.parents[children]]).tolist()
    for taker, giver in [*downwards, *(pair[::-1] for pair in downwards[::-1]), *downwards]:
        radii[taker] = radii[taker] or radii[giver]
    if not radii.any():
        raise InputError(f"{path}: every radius, in the sixth column, is 0; give the radii")
    radii[radii == 0] = radii[radii > 0].min()
    if lacking := np.sum(tree.radii == 0):
        warn(f"{path}: {lacking} points have the radius 0; they get that of their neighbours")
    return Skeleton(tree.points, radii, tree.parents, tree.soma)


def _with_round_soma(path: Path, tree: Skeleton) -> Skeleton:
    """NeuroMorpho's three points, and a traced outline, both stand for a sphere."""
    members = np.flatnonzero(tree.soma)
    if len(members) < 3 or (tree.parents[members[1:]] < 0).any():
        return tree
    points = tree.points.copy()
    radii = tree.radii.copy()
    others = np.isin(np.arange(len(tree.soma)), members[1:])
    centre = points[members].mean(axis=0)
    reach = np.linalg.norm(points[members] - centre, axis=1)
    if len(members) == 3 and np.allclose(
        reach, [0, *radii[members[:1]].repeat(2)], atol=0.1 * radii[members[0]]
    ):
        return tree.without(others)
    if len(members) > 4 and reach.min() > 2 * radii[members].max():
        warn(f"{path}: the soma is an outline; it becomes a sphere of radius {reach.mean():.3g}")
        points[members[0]], radii[members[0]] = centre, reach.mean()
        return Skeleton(points, radii, tree.parents, tree.soma).without(others)
    return tree


def read_skeleton(path: Path) -> Skeleton:
    """In the file's unit of length, without repeated points."""
    table = read_table(path)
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
    tree = _with_round_soma(path, tree)
    lengths = np.linalg.norm(tree.points - tree.points[tree.parents], axis=1)
    alike = (tree.parents >= 0) & (tree.soma <= tree.soma[tree.parents])
    return tree.without(alike & (lengths < 0.01 * tree.radii))
