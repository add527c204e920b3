"""Trace the borders between the regions of a 2D image, as arcs from junction to junction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.image.regions import SPECK

_STEPS = np.array([(1, 0), (0, 1), (-1, 0), (0, -1)])


@dataclass(frozen=True, eq=False)
class Arcs:
    """The borders within the frame, in pixels.

    Attributes:
        points: The junctions, and then the middle of each pixel side that is a border.
        junctions: How many junctions there are. They include all ends of arcs on the frame.
        paths: The points of each arc, in order. A loop without a junction repeats its first.
        sides: The regions to the left and to the right of each arc.
        heading: The direction of each point's pixel side; zero for a junction.
        size: The number of pixels along x and y.
    """

    points: Floats
    junctions: int
    paths: list[Ints]
    sides: Ints
    heading: Ints
    size: Ints

    @cached_property
    def links(self) -> Ints:
        """The pairs of consecutive points, arc after arc."""
        pairs = [np.column_stack([path[:-1], path[1:]]) for path in self.paths]
        return np.vstack([np.empty((0, 2), int), *pairs])

    @cached_property
    def link_sides(self) -> Ints:
        """The regions to the left and to the right of each link."""
        return np.repeat(self.sides, [len(path) - 1 for path in self.paths], axis=0)

    @cached_property
    def beside(self) -> Ints:
        """The point before and the point after each, as two rows. A junction has itself."""
        beside = np.tile(np.arange(len(self.points)), (2, 1))
        beside[0, self.links[:, 1]], beside[1, self.links[:, 0]] = self.links.T
        beside[:, : self.junctions] = np.arange(self.junctions)
        return beside

    @cached_property
    def on_frame(self) -> Array:
        """Whether each point lies on the frame."""
        return np.asarray(np.any((self.points == 0) | (self.points == self.size), axis=1))


def trace(regions: Ints) -> Arcs:
    """Trace the borders of regions that are numbered from 1 and indexed [x, y].

    Where a region meets itself at a corner, the arcs pass either side of it and do not meet,
    unless that would break a thin line up into dots.
    """
    padded = np.pad(regions, 1)
    # The pixel to the left of each step from a corner; the one before it is to the right.
    around = [padded[1:, 1:], padded[:-1, 1:], padded[:-1, :-1], padded[1:, :-1]]
    borders = [
        (around[k] != around[k - 1]) & (around[k] > 0) & (around[k - 1] > 0) for k in range(4)
    ]
    corners = np.argwhere(np.logical_or.reduce(borders))
    x, y = corners.T
    left = np.column_stack([pixel[x, y] for pixel in around])
    leaves = np.column_stack([border[x, y] for border in borders])
    degree = leaves.sum(axis=1)
    pinched = (degree == 4) & ((left[:, 0] == left[:, 2]) | (left[:, 1] == left[:, 3]))
    pinched &= np.bincount(regions.ravel())[left].min(axis=1) > SPECK[2]
    junction = (degree != 2) & ~pinched

    # A step is 4 × its corner + its direction.
    corner, direction = np.nonzero(leaves)
    keys = np.array([regions.shape[1] + 1, 1])
    target = np.searchsorted(corners @ keys, (corners[corner] + _STEPS[direction]) @ keys)
    back = (direction + 2) % 4
    onward = np.argmax(leaves[target] & (np.arange(4) != back[:, None]), axis=1)
    turned = np.where(left[target, 0] == left[target, 2], 3 - back, back ^ 1)
    onward = np.where(pinched[target], turned, onward)
    steps = 4 * corner + direction
    following = np.where(junction[target], -1, np.searchsorted(steps, 4 * target + onward))
    walks = _walks(following, np.searchsorted(steps, 4 * target + back), junction[corner])

    count, numbers = int(junction.sum()), np.cumsum(junction) - 1
    paths, start = [], count
    for walk in walks:
        inner = np.arange(start, start := start + len(walk))
        if junction[corner[walk[0]]]:
            paths.append(np.r_[numbers[corner[walk[0]]], inner, numbers[target[walk[-1]]]])
        else:
            paths.append(np.append(inner, inner[0]))
    taken = np.array([step for walk in walks for step in walk], int)
    first = np.array([walk[0] for walk in walks], int)
    heading = _STEPS[direction[taken]]
    return Arcs(
        np.vstack([corners[junction], corners[corner[taken]] + heading / 2]),
        count,
        paths,
        left[corner[first, None], direction[first, None] - [0, 1]],
        np.vstack([np.zeros((count, 2), int), heading]),
        np.array(regions.shape),
    )


def _walks(following: Ints, reverse: Ints, from_junction: Array) -> list[list[int]]:
    """Follow each border once: first those that start at a junction, and then the loops."""
    after, opposite = following.tolist(), reverse.tolist()
    done, walks = [False] * len(after), []
    for step in np.argsort(~from_junction, kind="stable").tolist():
        walk = []
        while step >= 0 and not done[step]:
            done[step] = done[opposite[step]] = True
            walk.append(step)
            step = after[step]
        if walk:
            walks.append(walk)
    return walks


def staircase(arcs: Arcs) -> tuple[Floats, Ints, Ints]:
    """Return the vertices, edges and sides of the outlines that follow the pixels exactly."""
    after = arcs.beside[1]
    turns = np.any(arcs.heading != arcs.heading[after], axis=1) & (after >= arcs.junctions)
    turns[: arcs.junctions] = True
    chains = []
    for path in arcs.paths:
        chain = path[turns[path]]
        chains.append(chain if turns[path[0]] else np.append(chain, chain[0]))
    pairs = [np.column_stack([chain[:-1], chain[1:]]) for chain in chains]
    edges = np.vstack([np.empty((0, 2), int), *pairs])
    sides = np.repeat(arcs.sides, [len(pair) for pair in pairs], axis=0)
    points, inverse = np.unique(
        (arcs.points + arcs.heading / 2)[turns], axis=0, return_inverse=True
    )
    return points, inverse[np.cumsum(turns) - 1][edges], sides
