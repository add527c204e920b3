"""Round cells, and the paper's way of placing them."""

import heapq
import itertools
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, SupportsFloat

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints

NARROWEST = 1e-3
"""The least gap that is meshed, as a part of the radius. Walls that touch leave no room at all."""


@dataclass(frozen=True, eq=False)
class Packing:
    """Disks or balls: centres (cell, axis) and radii, in µm.

    With the sides of a `box` they repeat, and their centres lie within one period.
    """

    centres: Floats
    radii: Floats
    box: Floats | None = None

    def wrapped(self) -> "Packing":
        """With each centre moved by whole periods, to within one of the lowest."""
        if self.box is None:
            return self
        periods = np.floor((self.centres - self.centres.min(axis=0)) / self.box)
        return Packing(self.centres - periods * self.box, self.radii, self.box)

    @cached_property
    def images(self) -> "Packing":
        """The cells, and then their copies in each of the boxes around."""
        assert self.box is not None
        steps = np.array(list(itertools.product((0, -1, 1), repeat=self.dimension)))
        centres = (steps[:, None] * self.box + self.centres).reshape(-1, self.dimension)
        return Packing(centres, np.tile(self.radii, len(steps)))

    def neighbours(self, within: float) -> tuple[Ints, Floats]:
        """As `pairs`, in a box: (cell, one of `images`), with each pair there in both orders."""
        reach = 2 * self.radii.max() + within
        found = self.tree.sparse_distance_matrix(self.images.tree, reach, output_type="ndarray")
        found = np.sort(found[found["i"] != found["j"]], order=["i", "j"])
        pairs = np.column_stack([found["i"], found["j"]])
        gaps = found["v"] - self.images.radii[pairs].sum(axis=1)
        return pairs[gaps <= within], gaps[gaps <= within]

    @property
    def dimension(self) -> int:
        return self.centres.shape[1]

    @property
    def bounds(self) -> Floats:
        """The lowest and the highest coordinates, (2, axis)."""
        radii = self.radii[:, None]
        return np.array([(self.centres - radii).min(axis=0), (self.centres + radii).max(axis=0)])

    @cached_property
    def tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres)

    def pairs(self, within: SupportsFloat) -> tuple[Ints, Floats]:
        """The pairs of cells whose walls are no further apart than this, and their gaps."""
        within = float(within)
        if self.box is not None:
            pairs, gaps = self.neighbours(within)
            return pairs % len(self.radii), gaps
        pairs = self.tree.query_pairs(2 * self.radii.max() + within, output_type="ndarray")
        pairs = pairs[np.lexsort(pairs.T[::-1])]
        apart = np.linalg.norm(self.centres[pairs[:, 0]] - self.centres[pairs[:, 1]], axis=1)
        gaps = apart - self.radii[pairs].sum(axis=1)
        return pairs[gaps <= within], gaps[gaps <= within]

    def nearest(self, points: Floats) -> tuple[Floats, Ints]:
        """For each point, the distance to the nearest wall, and the cell with that wall."""
        count = min(len(self.radii), 8 if np.ptp(self.radii) < 2 * self.radii.min() else 32)
        distances, cells = self.tree.query(points, range(1, count + 1))
        distances -= self.radii[cells]
        best = np.arange(len(points)), distances.argmin(axis=1)
        return distances[best], cells[best]

    def rolling_radius(self) -> float:
        """Of a ball that closes the crevices, and leaves a stout bridge to every cell."""
        from scipy.sparse import coo_array, csgraph

        count, mean = len(self.radii), float(self.radii.mean())
        within = mean
        while True:
            pairs, gaps = self.pairs(within)
            gaps, small = np.maximum(gaps, 0), self.radii[pairs].min(axis=1, initial=np.inf)
            needed = gaps + gaps**2 / (4 * small) + small / 4
            ends = pairs.T.astype(np.int32)  # SciPy 1.15 takes no wider indices here.
            tree = csgraph.minimum_spanning_tree(coo_array((needed, ends), (count, count)))
            if tree.nnz == count - 1:
                return float(tree.data.max(initial=mean))
            within *= 2


def place(
    dimension: int, count: int, radii: tuple[float, float], gaps: tuple[float, float], seed: int
) -> Packing:
    """The paper's algorithm, with radii and gaps in µm.

    A candidate centre at `distance` from the nearest wall is taken if some radius in range leaves
    a gap in range, and gets the middle one of those. Candidates are drawn around the innermost
    cell that has not had its turn, so the cluster grows from its centre at a cost linear in its
    size, and even a range of zero width is hit.
    """
    from scipy.spatial.distance import cdist

    random = np.random.default_rng(seed)
    near, far = radii[0] + gaps[0], radii[1] + gaps[1]
    centres, sizes = np.zeros((count, dimension)), np.full(count, np.mean(radii))
    pitch, placed = 2 * (radii[1] + far), 1
    boxes: dict[tuple[int, ...], list[int]] = defaultdict(list, {(0,) * dimension: [0]})
    around = np.array(list(itertools.product((-1, 0, 1), repeat=dimension)))
    waiting = [(0.0, 0)]
    while placed < count:
        host = heapq.heappop(waiting)[1] if waiting else int(random.integers(placed))
        ways = random.normal(size=(20 * dimension**2, dimension))
        reach = (sizes[host] + random.uniform(near, far, len(ways))) / np.linalg.norm(ways, axis=1)
        candidates = centres[host] + reach[:, None] * ways
        keys = (np.floor(centres[host] / pitch).astype(int) + around).tolist()
        others = [cell for key in keys for cell in boxes.get(tuple(key), ())]
        apart = cdist(candidates, centres[others])
        distance = (apart - sizes[others]).min(axis=1)
        while placed < count and (good := np.flatnonzero(distance >= near * (1 - 1e-12))).size:
            centre, room = candidates[good[0]], distance[good[0]]
            size = (max(radii[0], room - gaps[1]) + min(radii[1], room - gaps[0])) / 2
            centres[placed], sizes[placed] = centre, np.clip(size, *radii)
            distance = np.minimum(distance, np.linalg.norm(candidates - centre, axis=1) - size)
            boxes[tuple(np.floor(centre / pitch).astype(int).tolist())].append(placed)
            heapq.heappush(waiting, (float(np.linalg.norm(centre)), placed))
            placed += 1
    return Packing(centres - Packing(centres, sizes).bounds.mean(axis=0), sizes)


def parted(packing: Packing) -> Packing:
    """The same, with cells that touch shrunk just enough for the space between to be meshed."""
    pairs, gaps = packing.pairs(NARROWEST * packing.radii.max())
    lacking = NARROWEST * packing.radii[pairs].min(axis=1, initial=np.inf) - gaps
    shrinkage = np.zeros(len(packing.radii))
    np.maximum.at(shrinkage, pairs, np.where(lacking > 1e-9, lacking / 2, 0)[:, None])
    return Packing(packing.centres, packing.radii - shrinkage, packing.box)
