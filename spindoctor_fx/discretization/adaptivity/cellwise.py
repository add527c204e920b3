"""Sums of cell matrices and cell vectors, in single precision, which is enough for an estimate."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array, csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from spindoctor_fx.core.arrays import Floats, Ints

_MOST_FACTORIZED = 6000
"""The number of unknowns beyond which conjugate gradients are quicker than SuperLU."""

_MOST_ITERATIONS = 400


def summed(values: Floats, numbers: Ints, count: int) -> Floats:
    """Add up values by (cell, row, column) in the rows that `numbers` gives by (cell, row)."""
    ones, starts = np.ones(numbers.size, values.dtype), np.arange(numbers.size + 1, dtype=np.int32)
    gather = csc_array((ones, numbers.astype(np.int32).ravel(), starts), (count, numbers.size))
    return np.asarray(gather @ values.reshape(numbers.size, -1))


class CellwiseSolver:
    """Solves with the positive definite sum of some cell matrices, for many right-hand sides."""

    def __init__(self, blocks: Floats, numbers: Ints, tolerance: float) -> None:
        diagonal = np.bincount(numbers.ravel(), np.einsum("cii->ci", blocks).ravel())
        self._scale, self._tolerance = (diagonal[:, None] ** -0.5).astype(np.float32), tolerance
        numbers, width = numbers.astype(np.int32), numbers.shape[1]
        entries = (blocks * self._scale[numbers] * self._scale[numbers].mT).ravel()
        starts = np.arange(
            0, entries.size + 1, width, dtype=np.int32 if entries.size < 2**31 else int
        )
        rows = csr_array((entries, np.repeat(numbers, width, axis=0).ravel(), starts))
        ones, places = (
            np.ones(numbers.size, np.float32),
            np.arange(numbers.size + 1, dtype=np.int32),
        )
        self._matrix = csc_array((ones, numbers.ravel(), places)).tocsr() @ rows
        self._factors: Any = None
        if len(diagonal) <= _MOST_FACTORIZED:
            matrix = self._matrix.astype(float).tocsc()
            self._factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
            return
        # With neighbours close in memory, and by columns, products are three times as quick.
        self._order = reverse_cuthill_mckee(self._matrix, symmetric_mode=True)
        self._places, rows = np.argsort(self._order).astype(np.int32), self._matrix[self._order]
        self._matrix = csc_array((rows.data, self._places[rows.indices], rows.indptr))

    def solve(self, loads: Floats) -> Floats:
        """Return the solution for each column."""
        loads = loads * self._scale
        if self._factors is not None:
            return np.asarray(self._scale * self._factors.solve(loads.astype(float)), np.float32)
        loads /= (sizes := np.sqrt(_dot(loads, loads)))
        found = self._conjugate_gradients(loads[self._order])[self._places]
        return np.asarray(found * sizes * self._scale)

    def _conjugate_gradients(self, residual: Floats) -> Floats:
        solution, direction = np.zeros_like(residual), residual.copy()
        size = _dot(residual, residual)
        for _ in range(_MOST_ITERATIONS):
            image = self._matrix @ direction
            step = size / _dot(direction, image)
            image *= step
            residual -= image
            solution += np.multiply(step, direction, out=image)
            before, size = size, _dot(residual, residual)
            if size.max() < self._tolerance**2:
                break
            direction *= size / before
            direction += residual
        return solution


def _dot(first: Floats, second: Floats) -> Floats:
    return np.asarray(np.einsum("ij,ij->j", first, second) + np.float32(1e-30))
