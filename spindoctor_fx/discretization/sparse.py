"""Distributed sparse matrices that share one pattern, so that a sum is a sum of value arrays."""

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
    def of(cls, comm: MPI.Intracomm, count: int, rows: Ints, columns: Ints) -> tuple[Self, Ints]:
        """Return the pattern of local rows and global columns, and each entry's place in it."""
        start, size = comm.exscan(count) or 0, comm.allreduce(count)
        keys = rows + np.int64(count) * ((columns < start) | (columns >= start + count))
        keys *= size
        keys += columns
        keys, slots = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(2 * count + 1) * size).astype(PETSc.IntType)
        found, split = (keys % size).astype(PETSc.IntType), starts[count]
        own = (starts[: count + 1], found[:split] - PETSc.IntType(start))
        other = (starts[count:] - split, found[split:].copy())
        return cls(comm, size, own, other), slots.astype(PETSc.IntType)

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
