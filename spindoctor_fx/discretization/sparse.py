"""Distributed sparse matrices that share one pattern, so that a sum is a sum of value arrays."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Array, Complexes, Floats, Ints
from spindoctor_fx.core.parallel import look_up


def _distinct(rows: Ints, columns: Ints, shape: tuple[int, int]) -> tuple[csr_array, Ints]:
    """Return a sorted matrix with a one for these entries, and each entry's place in it."""
    keys, places = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    starts = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1]).astype(PETSc.IntType)
    found = (keys % max(shape[1], 1)).astype(PETSc.IntType)
    return csr_array((np.ones(len(keys), np.int8), found, starts), shape), places


@dataclass(frozen=True, eq=False)
class Pattern:
    """The sparsity of this rank's rows. As in PETSc, the entries in its own columns come first.

    Attributes:
        size: The number of rows on all ranks.
        own: The CSR row starts and local column numbers of the diagonal block.
        other: The CSR row starts and global column numbers of the rest.
    """

    comm: MPI.Intracomm
    size: int
    own: tuple[Ints, Ints]
    other: tuple[Ints, Ints]

    @classmethod
    def of(
        cls, comm: MPI.Intracomm, lengths: Ints, columns: Ints, more: tuple[Ints, Ints]
    ) -> tuple[Self, Ints | None, Ints]:
        """Return the pattern of some rows and of `more` entries, and the places of both in it.

        Args:
            comm: The ranks that share the rows.
            lengths: The number of entries in each of this rank's rows.
            columns: Their global columns, row after row. This rank's own rise within a row.
            more: The local rows and global columns of further entries, which may be repeated.

        Returns:
            The pattern; the places of `columns`, or None if they are the pattern as they stand;
            and the places of `more`.
        """
        count, index = len(lengths), PETSc.IntType
        first, size = comm.exscan(count) or 0, comm.allreduce(count)
        starts, columns = np.append(0, np.cumsum(lengths)), columns.astype(index, copy=False)
        if comm.size == 1 and not len(more[0]):
            nothing = (np.zeros(count + 1, index), np.empty(0, index))
            return cls(comm, size, (starts.astype(index), columns), nothing), None, nothing[1]
        near, more_near = ((c >= first) & (c < first + count) for c in (columns, more[1]))
        far, shape = np.flatnonzero(~near), (count, count)
        own_starts = (starts - np.searchsorted(far, starts)).astype(index)
        own = csr_array(
            (np.ones(own_starts[-1], np.int8), columns[near] - first, own_starts), shape
        )
        # The sum of sorted rows is a merge, and its values tell where each entry came from.
        added, which = _distinct(more[0][more_near], more[1][more_near] - first, shape)
        if added.nnz:
            own = own + 2 * added
        far_rows = np.append(np.searchsorted(starts, far, "right") - 1, more[0][~more_near])
        far_columns = np.append(columns[far], more[1][~more_near])
        other, beyond = _distinct(far_rows, far_columns, (count, size))
        slots, more_slots = np.empty(len(columns), index), np.empty(len(more_near), index)
        slots[near] = np.arange(own.nnz, dtype=index)[own.data != 2]
        more_slots[more_near] = np.flatnonzero(own.data > 1)[which]
        slots[far], more_slots[~more_near] = np.split(own.nnz + beyond, [len(far)])
        blocks = (
            (b.indptr.astype(index), b.indices.astype(index, copy=False)) for b in (own, other)
        )
        return cls(comm, size, *blocks), slots, more_slots

    @property
    def rows(self) -> int:
        """The number of rows on this rank."""
        return len(self.own[0]) - 1

    @property
    def entries(self) -> int:
        """The number of entries on this rank."""
        return len(self.own[1]) + len(self.other[1])

    @cached_property
    def halo(self) -> tuple[Ints, Ints]:
        """The other ranks' columns that these rows touch, and each entry's place among them."""
        return np.unique(self.other[1], return_inverse=True)

    def split(self, labels: Ints, count: int) -> Iterator[tuple["Pattern", Ints, Ints]]:
        """Yield the pattern, rows and entries of each block, if only rows of one label couple."""
        if count == 1:
            yield self, np.arange(self.rows), np.arange(self.entries)
            return
        sizes = np.array(self.comm.allgather(np.bincount(labels, minlength=count)))
        order, ends = np.argsort(labels, kind="stable"), np.cumsum(sizes[self.comm.rank])
        local = np.argsort(order) - (ends - sizes[self.comm.rank])[labels]
        numbers = local + sizes[: self.comm.rank].sum(axis=0)[labels]
        columns = (local[self.own[1]], look_up(self.comm, numbers, self.other[1]))
        for rows, size in zip(np.split(order, ends[:-1]), sizes.sum(axis=0).tolist(), strict=True):
            parts, entries = [], []
            for (starts, _), renumbered in zip((self.own, self.other), columns, strict=True):
                lengths = starts[rows + 1] - starts[rows]
                fresh = np.append(0, np.cumsum(lengths))
                entries.append(np.arange(fresh[-1]) + np.repeat(starts[rows] - fresh[:-1], lengths))
                parts.append(
                    (fresh.astype(PETSc.IntType), renumbered[entries[-1]].astype(PETSc.IntType))
                )
            yield (
                Pattern(self.comm, size, *parts),
                rows,
                np.append(entries[0], entries[1] + len(self.own[1])),
            )

    def scaled(self, values: Floats, by_row: Floats) -> Floats:
        """Return the entries of a matrix, with each row multiplied by its factor."""
        if len(by_row) and (by_row == by_row[0]).all():
            return np.asarray(by_row[0] * values)
        counts = np.append(np.diff(self.own[0]), np.diff(self.other[0]))
        factors = np.repeat(np.tile(by_row, 2), counts)
        factors *= values
        return factors

    def _own_block(self, values: Floats) -> csr_array:
        starts, columns = self.own
        return csr_array((values[: len(columns)], columns, starts), shape=(self.rows, self.rows))

    def diagonal(self, values: Floats) -> Floats:
        """Return this rank's part of the diagonal of a matrix."""
        return np.asarray(self._own_block(values).diagonal())

    def multiply(self, values: Floats, vectors: Array) -> Array:
        """Return the product of a real matrix with this rank's rows of one vector or several."""
        if vectors.dtype == complex and values.dtype == float:
            # SciPy would make a complex copy of the matrix.
            width = 2 * math.prod(vectors.shape[1:])
            pairs = np.ascontiguousarray(vectors).view(float).reshape(self.rows, width)
            return self.multiply(values, pairs).view(complex).reshape(vectors.shape)
        split, product = len(self.own[1]), self._own_block(values) @ vectors
        if self.comm.size > 1:
            columns, places = self.halo
            other = csr_array((values[split:], places, self.other[0]), (self.rows, len(columns)))
            product += other @ look_up(self.comm, vectors, columns)
        return np.asarray(product)


class Matrix:
    """A complex PETSc matrix whose entries live in `values`, and are rewritten in place."""

    def __init__(self, pattern: Pattern, values: Array | None = None) -> None:
        self.pattern = pattern
        self.values = np.zeros(pattern.entries, complex)
        split = len(pattern.own[1])
        arrays: Any = (*pattern.own, self.values[:split])
        if pattern.comm.size > 1:
            arrays = (arrays, (pattern.other[0], pattern.other[1].copy(), self.values[split:]))
        sizes = (pattern.rows, pattern.size)
        self.petsc = PETSc.Mat().createAIJWithArrays((sizes, sizes), arrays, comm=pattern.comm)
        self._in, self._out = self.petsc.createVecs()
        if values is not None:
            self.assign(values)

    def assign(self, values: Array) -> None:
        """Overwrite the entries."""
        self.values[:] = values
        self.changed()

    def combine(self, terms: Floats, factors: Complexes) -> None:
        """Set the entries to `terms` @ `factors`, in one pass over memory."""
        parts = np.column_stack([factors.real, factors.imag])
        np.matmul(terms, parts, out=self.values.view(float).reshape(-1, 2))
        self.changed()

    def changed(self) -> None:
        """Make PETSc drop what it derived from the old entries."""
        self.petsc.stateIncrease()
        if self.pattern.comm.size > 1:
            self.petsc.getDiagonalBlock().stateIncrease()

    def __matmul__(self, vector: Array) -> Complexes:
        self._in.array[:] = vector
        self.petsc.mult(self._in, self._out)
        return np.array(self._out.array_r)

    def destroy(self) -> None:
        """Free what PETSc holds. This is collective, so the garbage collector must not do it."""
        for thing in (self._in, self._out, self.petsc):
            thing.destroy()
