"""Place round cells as in the paper, and lay out their compartments for the meshers."""

import heapq
import itertools
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, SupportsFloat

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints

NARROWEST = 1e-3
"""Gaps are at least this part of the radius. Less would move walls less, but cost elements."""


@dataclass(frozen=True, eq=False)
class Packing:
    """Disks or balls: centres (cell, axis) and radii, in µm.

    With the sides of a `box` they repeat, and their centres lie within one period.
    """

    centres: Floats
    radii: Floats
    box: Floats | None = None

    def wrapped(self) -> "Packing":
        """Return the packing with each centre moved to within one period of the lowest."""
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
        """Return close pairs (cell, one of `images`), each in both orders, and their gaps."""
        reach = 2 * self.radii.max() + within
        found = self.tree.sparse_distance_matrix(self.images.tree, reach, output_type="ndarray")
        found = np.sort(found[found["i"] != found["j"]], order=["i", "j"])
        pairs = np.column_stack([found["i"], found["j"]])
        gaps = found["v"] - self.images.radii[pairs].sum(axis=1)
        return pairs[gaps <= within], gaps[gaps <= within]

    @property
    def dimension(self) -> int:
        """The number of coordinates: 2 for disks, 3 for balls."""
        return self.centres.shape[1]

    @property
    def bounds(self) -> Floats:
        """The lowest and the highest coordinates, (2, axis)."""
        radii = self.radii[:, None]
        return np.array([(self.centres - radii).min(axis=0), (self.centres + radii).max(axis=0)])

    @cached_property
    def tree(self) -> Any:
        """A k-d tree of the centres."""
        from scipy.spatial import KDTree

        return KDTree(self.centres)

    def pairs(self, within: SupportsFloat) -> tuple[Ints, Floats]:
        """Return the pairs of cells whose walls are no further apart than this, and their gaps."""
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
        """Return for each point the distance to the nearest wall, and the cell with that wall."""
        count = min(len(self.radii), 8 if np.ptp(self.radii) < 2 * self.radii.min() else 32)
        distances, cells = self.tree.query(points, range(1, count + 1))
        distances -= self.radii[cells]
        best = np.arange(len(points)), distances.argmin(axis=1)
        return distances[best], cells[best]

    def rolling_radius(self) -> float:
        """Return the radius of a ball that closes the crevices, and bridges to every cell."""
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
    """Place cells by Algorithm 1 of the paper, with radii and gaps in µm.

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
    """Shrink the cells that touch, just enough for the space between to be meshed."""
    pairs, gaps = packing.pairs(NARROWEST * packing.radii.max())
    lacking = NARROWEST * packing.radii[pairs].min(axis=1, initial=np.inf) - gaps
    shrinkage = np.zeros(len(packing.radii))
    np.maximum.at(shrinkage, pairs, np.where(lacking > 1e-9, lacking / 2, 0)[:, None])
    return Packing(packing.centres, packing.radii - shrinkage, packing.box)


@dataclass(frozen=True, eq=False)
class PeriodicFaces:
    """The meshed faces of the Laguerre cell around one cell of periodic tissue.

    Attributes:
        points: The nodes. In the plane they are in order, and there are no `triangles`.
        normals: The outward normal of each face.
        clearances: The distance from the cell's wall to each face, in µm.
    """

    points: Floats
    triangles: Ints | None
    normals: Floats
    clearances: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """Cells with their compartment numbers, in which 0 stands for one that is not meshed.

    Attributes:
        ratio: The inner radius over the outer, or 0.
        inner: The number of each cell's nucleus or axon.
        outer: The number of the rest of each cell.
        ecs: The number of the extra-cellular space.
        wrap: The outer wall: "box", "convex_hull", "tight" or "periodic".
        gap: The distance between the cells and the wrap, in µm.
        faces: The periodic faces that wrap a single cell of periodic tissue.
    """

    packing: Packing
    ratio: float
    inner: Ints
    outer: Ints
    ecs: int
    labels: dict[int, str]
    wrap: str
    gap: float
    faces: PeriodicFaces | None = None

    def within(self, cell: int, faces: PeriodicFaces) -> "Layout":
        """Return the layout of one cell within the faces of its Laguerre cell."""
        own = slice(cell, cell + 1)
        packing = Packing(self.packing.centres[own], self.packing.radii[own])
        gap = float(np.linalg.norm(faces.points - packing.centres, axis=1).max())
        return replace(
            self,
            packing=packing,
            inner=self.inner[own],
            outer=self.outer[own],
            gap=gap,
            faces=faces,
        )

    @property
    def box(self) -> Floats:
        """The lowest and the highest corner of the box around the cells."""
        return self.packing.bounds + np.array([[-self.gap], [self.gap]])

    @property
    def enlarged(self) -> Packing:
        """The cells, with the gap to the wrap added to their radii."""
        return Packing(self.packing.centres, self.packing.radii + self.gap)

    def sheath(self, cell: int) -> float:
        """Return the distance between the two walls of a cell, if the space between is meshed."""
        meshed = self.ratio and self.outer[cell]
        return float((1 - self.ratio) * self.packing.radii[cell]) if meshed else np.inf
