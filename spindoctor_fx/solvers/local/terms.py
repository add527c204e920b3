"""The affine terms of the equations, projected on a local basis."""

from collections.abc import Iterator, Sequence
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, splu

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.discretization.operators import AffineTerms
from spindoctor_fx.discretization.sparse import Pattern
from spindoctor_fx.solvers.local.blocks import Blocks


class LocalTerms(AffineTerms):
    """The Galerkin projection on a few vectors in each block. It lives on one rank.

    Args:
        full: The terms of the finite-element problem.
        blocks: Its blocks.
        vectors: For each block, orthogonal columns whose mean square is 1. The first is constant.

    Attributes:
        block: The block of each reduced unknown.
        sizes: The number of vectors of each block.
    """

    local = True

    def __init__(self, full: AffineTerms, blocks: Blocks, vectors: Sequence[Floats]) -> None:
        self.full, self.blocks, self._vectors = full, blocks, vectors
        self.comm, self.dimension, self.degree = full.comm, full.dimension, full.degree
        self.periodic, self.structure = False, full.structure
        self.volumes, self.centres = full.volumes, full.centres
        self.sizes = np.array([columns.shape[1] for columns in vectors])
        self.block = np.repeat(np.arange(len(blocks)), self.sizes)
        self._starts = np.cumsum(self.sizes) - self.sizes
        self.compartment = full.compartment[[members[0] for members in blocks.members]][self.block]
        centres = np.array([full.offsets[members].mean(axis=0) for members in blocks.members])
        self.offsets = centres[self.block]
        self.ones = np.zeros(len(self.block))
        self.ones[self._starts] = 1
        self._patches: dict[tuple[bytes, float], list[tuple[Array, Floats]]] = {}
        self._lay_out()
        self.form = cache(lambda name, axis=0: self._projected(full.form(name, axis)))
        self.mass = self.form("mass")
        self.weights = self.pattern.multiply(self.mass, self.ones)

    def _lay_out(self) -> None:
        """Sort the full entries by pair of blocks and by row, and make the reduced pattern."""
        blocks, count = self.blocks, len(self.block)
        self._order = np.argsort(blocks.pair_of_entries, kind="stable").astype(np.int32)
        pairs, rows = blocks.pair_of_entries[self._order], blocks.rows[self._order]
        firsts = np.flatnonzero(np.diff(rows, prepend=-1) | np.diff(pairs, prepend=-1))
        self._row_starts, self._rows = np.append(firsts, len(rows)).astype(np.int32), rows[firsts]
        self._columns = self.full.pattern.own[1][self._order]
        self._pair_starts = np.searchsorted(pairs[firsts], np.arange(len(blocks.pairs) + 1))
        self._padded = np.zeros((len(blocks.label), self.sizes.max()))
        for members, columns in zip(blocks.members, self._vectors, strict=True):
            self._padded[members, : columns.shape[1]] = columns
        spans: list[Ints] = np.split(np.arange(count), self._starts[1:])
        rows = np.hstack([np.repeat(spans[a], len(spans[b])) for a, b in blocks.pairs])
        across = np.hstack([np.tile(spans[b], len(spans[a])) for a, b in blocks.pairs])
        self._slots = np.argsort(rows, kind="stable")
        nothing = np.empty(0, int)
        lengths, more = np.bincount(rows), (nothing, nothing)
        self.pattern = Pattern.of(self.comm, lengths, across[self._slots], more)[0]

    def _projected(self, values: Floats) -> Floats:
        shape = (len(self._rows), len(self._padded))
        images = (
            csr_array((values[self._order], self._columns, self._row_starts), shape) @ self._padded
        )
        ends, sizes = self._pair_starts, self.sizes[self.blocks.pairs]
        products = [
            (self._padded[self._rows[start:end], :height].T @ images[start:end, :width]).ravel()
            for start, end, (height, width) in zip(ends[:-1], ends[1:], sizes.tolist(), strict=True)
        ]
        return np.concatenate(products)[self._slots]

    def membranes(self, theta: Floats) -> Floats:
        return self._projected(self.full.membranes(theta))

    def patches(self, compartments: Ints, buffer: float) -> Iterator[tuple[Array, Floats]]:
        if (key := (compartments.tobytes(), buffer)) not in self._patches:
            chosen = np.isin(self.compartment[self._starts], compartments)
            self._patches[key] = self.blocks.patches(chosen, self.sizes, buffer)
        return ((core[self.block], distances[self.block]) for core, distances in self._patches[key])

    def reach(self, axes: Floats) -> float:
        return self.full.reach(axes)

    @cached_property
    def _mass_factors(self) -> SuperLU:
        matrix = csr_array((self.mass, *self.pattern.own[::-1])).T
        return splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def solve_mass(self, loads: Floats) -> Floats:
        """Return M⁻¹ times real columns."""
        return np.asarray(self._mass_factors.solve(loads))

    @property
    def coordinates(self) -> Floats:
        moments = [
            self.pattern.multiply(self.along("moment", u), self.ones)
            for u in np.eye(self.dimension)
        ]
        return self.solve_mass(np.column_stack(moments))

    def lift(self, states: Array) -> Array:
        """Return the values of the full unknowns, for states by (reduced unknown, column)."""
        real = np.ascontiguousarray(states).view(float)
        values = np.empty((len(self._padded), real.shape[1]))
        for members, columns, start in zip(
            self.blocks.members, self._vectors, self._starts, strict=True
        ):
            values[members] = columns @ real[start : start + columns.shape[1]]
        return values.view(states.dtype)
