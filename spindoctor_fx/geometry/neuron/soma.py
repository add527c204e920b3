"""The soma points of an SWC file stand for a sphere, an outline or a stack of cones."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import warn
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.simplex import unit
from spindoctor_fx.geometry.neuron.runs import folds
from spindoctor_fx.geometry.neuron.skeleton import Skeleton

_OPENING = 0.6
"""The gap between an outline's ends, over its length, is at most this.

A triangle has 0.5 and a square 0.33. A half circle has 0.64, and a straight stack 1.
"""


def with_shaped_somas(path: Path, tree: Skeleton) -> Skeleton:
    """Reduce each soma that stands for a sphere to one point, and straighten folded stacks."""
    links = tree.soma_links
    groups, chains = connected(len(tree.soma), links), tree.soma_chains()
    points, radii, dropped = tree.points.copy(), tree.radii.copy(), np.zeros_like(tree.soma)
    for group in np.unique(groups[links]):
        members = np.flatnonzero(groups == group)
        own = [chain for chain in chains if groups[chain[0]] == group]
        chain, centre = own[0] if len(own) == 1 else None, points[members].mean(axis=0)
        reach = np.linalg.norm(points[members] - centre, axis=1)
        radius = radii[members[0]]
        if len(members) == 3 and np.allclose(reach, [0, radius, radius], atol=0.1 * radius):
            dropped[members[1:]] = True  # NeuroMorpho's three points
        elif _is_outline(points, chain, reach, float(radii[members].max())):
            warn(
                f"{path}: the soma is an outline; it becomes a sphere of radius {reach.mean():.3g}"
            )
            points[members[0]], radii[members[0]], dropped[members[1:]] = centre, reach.mean(), True
        elif chain is None:
            warn(f"{path}: the soma forks; it becomes the union of its cones, with round joints")
        elif folds(np.column_stack([points[chain], radii[chain]])).any():
            warn(
                f"{path}: the soma's cones bend into each other; they are laid along a straight "
                "line, with their lengths and radii"
            )
            points[chain] = _straightened(points[chain])
    return replace(tree, points=points, radii=radii).without(dropped).without_repeats()


def _is_outline(points: Floats, chain: Ints | None, reach: Floats, radius: float) -> bool:
    """Tell whether the points go round a centre that their own radii do not fill."""
    if chain is None:
        return bool(len(reach) > 4 and reach.min() > 2 * radius)
    length = np.linalg.norm(np.diff(points[chain], axis=0), axis=1).sum()
    gap = np.linalg.norm(points[chain[-1]] - points[chain[0]])
    return bool(gap < _OPENING * length and reach.mean() > radius)


def _straightened(points: Floats) -> Floats:
    """Lay the points on their main axis, with the same centre and the same steps between them."""
    centre = points.mean(axis=0)
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1)))
    axis = unit(np.linalg.svd(points - centre, full_matrices=False)[2][0])
    axis *= 1 if axis @ (points[-1] - points[0]) >= 0 else -1
    return np.asarray(centre + np.outer(along - along.mean(), axis))
