"""Cutting the unknowns into blocks, and grouping the blocks into overlapping patches."""

import heapq
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.sparse import csgraph, csr_array

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.discretization.operators import AffineTerms

_BLOCK = {1: 150, 2: 500, 3: 1500}
"""The unknowns of a block, by degree. Smaller ones give more vectors, and larger ones denser."""

_CORE = 4
"""The number of blocks in the cores from which patches are merged."""

_OVERHEAD, _POWER = 130, 1.7
"""The time for a patch of n vectors goes with about n to this power, plus that of so many."""


def partition(graph: csr_array, parts: int) -> Ints:
    """Return METIS's part of each vertex of a symmetric graph. The diagonal is ignored."""
    if parts <= 1:
        return np.zeros(graph.shape[0], int)
    import pymetis

    rows = np.repeat(np.arange(graph.shape[0], dtype=np.int32), np.diff(graph.indptr))
    kept = graph.indices != rows
    starts = np.append(0, np.cumsum(np.bincount(rows[kept], minlength=graph.shape[0])))
    adjacency = pymetis.CSRAdjacency(starts, graph.indices[kept])
    options = pymetis.Options(ufactor=300, niter=3)
    found = pymetis.part_graph(parts, adjacency, recursive=False, options=options)
    return np.array(found.vertex_part)


class Blocks:
    """Compact sets of the unknowns of a mesh on one rank, each within one compartment.

    Attributes:
        label: The block of each unknown.
        members: The unknowns of each block.
        pairs: The blocks (row, column) that the matrices couple, in rising order.
        pair_of_entries: The index of the pair of each matrix entry.
    """

    def __init__(self, terms: AffineTerms) -> None:
        self._terms, (starts, columns) = terms, terms.pattern.own
        graph = csr_array((np.ones(len(columns), bool), columns, starts))
        parts = partition(graph, round(terms.pattern.rows / _BLOCK[terms.degree]))
        keys = terms.compartment * (parts.max() + 1) + parts
        _, self.label = np.unique(keys, return_inverse=True)
        count, order = self.label.max() + 1, np.argsort(self.label, kind="stable")
        self.members = np.split(order, np.cumsum(np.bincount(self.label))[:-1])
        self.rows = np.repeat(np.arange(terms.pattern.rows, dtype=np.int32), np.diff(starts))
        own, other = self.label[self.rows], self.label[columns]
        across = np.flatnonzero(own != other)
        keys = np.union1d(own[across] * count + other[across], np.arange(count) * (count + 1))
        self.pairs = np.column_stack(np.divmod(keys, count))
        diagonal = np.searchsorted(keys, np.arange(count) * (count + 1)).astype(np.int32)
        self.pair_of_entries = diagonal[own]
        self.pair_of_entries[across] = np.searchsorted(keys, own[across] * count + other[across])
        self._across = across

    def __len__(self) -> int:
        return len(self.members)

    def diagonal(self, values: Floats) -> csr_array:
        """Return the matrix with these entries, without those that couple two blocks."""
        values, (starts, columns) = values.copy(), self._terms.pattern.own
        values[self._across] = 0
        return csr_array((values, columns, starts))

    @cached_property
    def _distances(self) -> csr_array:
        """The graph of pairs, with about the least distance between any two that share a block.

        A pair of two blocks stands for the interface between them. The edges of a pair of one block
        with itself have no length and lead one way only: out of the block's interfaces.
        """
        pair, count = self.pair_of_entries[self._across], len(self.pairs)
        places = self._terms.offsets[self.rows[self._across]]
        sizes = np.maximum(np.bincount(pair, minlength=count), 1)
        centres = np.column_stack([np.bincount(pair, x, count) for x in places.T]) / sizes[:, None]
        radii = np.sqrt(
            np.bincount(pair, np.sum((places - centres[pair]) ** 2, axis=1), count) / sizes
        )
        # A spin that enters a block through (a, b) goes on through any (b, c).
        entering, leaving = (
            csr_array((np.ones(count), (np.arange(count), blocks))) for blocks in self.pairs.T[::-1]
        )
        first, second = (entering @ leaving.T).nonzero()
        lengths = (
            np.linalg.norm(centres[first] - centres[second], axis=1) - radii[first] - radii[second]
        )
        own = self.pairs[:, 0] == self.pairs[:, 1]
        lengths = np.where(own[second], 0, np.maximum(lengths, 0)) + 1e-6
        kept = ~own[first]
        return csr_array((lengths[kept], (first[kept], second[kept])), (count, count))

    def distances(self, core: Array, limit: float) -> Floats:
        """Return how far a spin must go from the core to each block; beyond the limit, inf."""
        exits = np.flatnonzero(core[self.pairs[:, 0]] & ~core[self.pairs[:, 1]])
        if not len(exits):
            return np.where(core, 0, np.inf)
        found = csgraph.dijkstra(self._distances, indices=exits, limit=limit, min_only=True)
        return np.where(core, 0, found[self.pairs[:, 0] == self.pairs[:, 1]])

    def patches(self, chosen: Array, sizes: Ints, buffer: float) -> list[tuple[Array, Floats]]:
        """Cover the chosen blocks with cores, and return each with its `distances` to the buffer.

        Small cores are merged for as long as that lessens the dense work on the patches, given the
        number of basis vectors in each block. So a soma is solved once, and not for each dendrite.
        """
        members = np.flatnonzero(chosen)
        graph = csr_array((np.ones(len(self.pairs)), tuple(self.pairs.T)))[members][:, members]
        owner = np.full(len(self), -1)
        owner[members] = partition(graph, len(members) // _CORE)
        covers = {
            int(part): set(
                np.flatnonzero(np.isfinite(self.distances(owner == part, buffer))).tolist()
            )
            for part in np.unique(owner[members])
        }

        def work(blocks: set[int]) -> float:
            return float(sizes[list(blocks)].sum() ** _POWER + _OVERHEAD**_POWER)

        def offers(part: int) -> Iterator[tuple[float, int, int]]:
            for other in set(owner[list(covers[part])].tolist()) - {part}:
                if other in covers:
                    merged = work(covers[part] | covers[other])
                    yield merged / (work(covers[part]) + work(covers[other])), part, other

        queue, fresh = sorted(offer for part in covers for offer in offers(part)), max(covers)
        while queue and queue[0][0] < 1:
            _, first, second = heapq.heappop(queue)
            if first in covers and second in covers:
                covers[fresh := fresh + 1] = covers.pop(first) | covers.pop(second)
                owner[(owner == first) | (owner == second)] = fresh
                for offer in offers(fresh):
                    heapq.heappush(queue, offer)
        return [(owner == part, self.distances(owner == part, buffer)) for part in covers]
