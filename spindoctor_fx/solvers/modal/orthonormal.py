"""A growing set of orthonormal vectors."""

from collections.abc import Container, Sequence

import numpy as np
from scipy.linalg import eigh

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.parallel import total
from spindoctor_fx.discretization.sparse import Pattern


class OrthonormalBasis:
    """Vectors that are orthonormal in M, with some matrices projected on them.

    Those matrices are symmetric, but for the ones whose index is in `skew`.
    """

    def __init__(
        self, pattern: Pattern, mass: Floats, forms: Sequence[Floats], skew: Container[int] = ()
    ) -> None:
        self._pattern, self._mass, self._forms, self._skew = pattern, mass, forms, skew
        self.size = 0
        self._room = np.empty((pattern.rows, 0), order="F")
        self.projected = np.zeros((len(forms), 0, 0))

    @property
    def vectors(self) -> Floats:
        """The vectors, as columns."""
        return self._room[:, : self.size]

    def _inner(self, left: Floats, right: Floats) -> Floats:
        return total(self._pattern.comm, left.T @ right)

    def new_directions(self, vectors: Floats, most: int) -> Floats:
        """Return the strongest parts of the vectors outside the span, nearly orthonormal."""
        known = self.vectors
        weighted = self._pattern.multiply(self._mass, vectors)
        overlaps, gram = self._inner(known, weighted), self._inner(vectors, weighted)
        sizes, mixes = eigh(gram - overlaps.T @ overlaps, driver="evd")
        strong = np.flatnonzero(sizes > 1e-12 * gram.diagonal().max(initial=0))[::-1]
        strong = strong[: min(most, self._pattern.size - self.size)]
        mixes = mixes[:, strong] / np.sqrt(sizes[strong])
        return np.asarray(vectors @ mixes - known @ (overlaps @ mixes))

    def append(self, block: Floats) -> None:
        """Append orthonormal columns, and extend the projected matrices."""
        start, self.size = self.size, self.size + block.shape[1]
        if self.size > self._room.shape[1]:
            room = np.empty((len(block), 2 * self.size), order="F")
            room[:, :start], self._room = self._room[:, :start], room
        self._room[:, start : self.size] = block
        self.projected = np.pad(self.projected, [(0, 0), *[(0, block.shape[1])] * 2])
        for index, (matrix, form) in enumerate(zip(self.projected, self._forms, strict=True)):
            matrix[:, start:] = self._inner(self.vectors, self._pattern.multiply(form, block))
            matrix[start:] = matrix[:, start:].T * (-1 if index in self._skew else 1)

    def add(self, vectors: Floats, most: int) -> Floats:
        """Append what is new in the vectors, and return it. Twice is enough for orthogonality."""
        block = self.new_directions(vectors, most)
        if block.shape[1]:
            self.append(block := self.new_directions(block, most))
        return block
