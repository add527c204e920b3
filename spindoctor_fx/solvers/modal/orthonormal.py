"""A growing set of orthonormal vectors."""

from collections.abc import Container, Sequence

import numpy as np
from scipy.linalg import eigh, solve
from scipy.linalg.blas import sgemm

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.parallel import total
from spindoctor_fx.discretization.sparse import Pattern


class OrthonormalBasis:
    """Vectors that are orthonormal in M, with some matrices projected on them.

    Those matrices are symmetric, but for the ones whose index is in `skew`. If the first is M
    itself, the vectors are only nearly orthonormal, and its projection says how nearly.
    """

    def __init__(
        self, pattern: Pattern, mass: Floats, forms: Sequence[Floats], skew: Container[int] = ()
    ) -> None:
        self._pattern, self._mass, self._forms, self._skew = pattern, mass, forms, skew
        self.size, self._has_gram = 0, forms[0] is mass
        self._multiples = [self._multiple(form) if self._has_gram else 0 for form in forms]
        self._images: list[tuple[int, slice, Floats]] | None = None
        self._room = np.empty((pattern.rows, 0), order="F")
        self.projected = np.zeros((len(forms), 0, 0))

    @property
    def vectors(self) -> Floats:
        """The vectors, as columns."""
        return self._room[:, : self.size]

    def keep_images(self) -> None:
        """Keep each matrix times the vectors for `combined`. Call this before adding any."""
        self._images = []

    def combined(self, parts: Floats) -> Floats:
        """Return Σₖ Aₖ V pₖ in single precision, for the matrices Aₖ and these coefficients pₖ."""
        assert self._images is not None
        parts = parts.astype(np.float32)
        parts[0] += np.tensordot(self._multiples[1:], parts[1:], 1)
        found = np.zeros((parts.shape[2], self._pattern.rows), np.float32, order="F")
        for index, columns, image in self._images:
            if image.size:
                sgemm(1, parts[index, columns].T, image.T, 1, found, overwrite_c=True)
        return found.T.astype(float)

    def _multiple(self, form: Floats) -> float:
        """Return the factor by which a matrix is a multiple of M, or else 0."""
        ratio = self._inner(self._mass[:, None], form) / self._inner(
            self._mass[:, None], self._mass
        )
        rest = form - ratio * self._mass
        norms = total(self._pattern.comm, np.array([rest @ rest, form @ form]))
        return float(ratio[0]) * bool(norms[0] < 1e-24 * norms[1])

    def _inner(self, left: Floats, right: Floats) -> Floats:
        return total(self._pattern.comm, left.T @ right)

    def new_directions(self, vectors: Floats, most: int) -> Floats:
        """Return the strongest parts of the vectors outside the span, nearly orthonormal."""
        known = self.vectors
        weighted = self._pattern.multiply(self._mass, vectors)
        overlaps, gram = self._inner(known, weighted), self._inner(vectors, weighted)
        parts = solve(self.projected[0], overlaps) if self._has_gram and self.size else overlaps
        sizes, mixes = eigh(gram - overlaps.T @ parts, driver="evd")
        strong = np.flatnonzero(sizes > 1e-12 * gram.diagonal().max(initial=0))[::-1]
        strong = strong[: min(most, self._pattern.size - self.size)]
        mixes = mixes[:, strong] / np.sqrt(sizes[strong])
        return np.asarray(vectors @ mixes - known @ (parts @ mixes))

    def append(self, block: Floats) -> None:
        """Append orthonormal columns, and extend the projected matrices."""
        start, self.size = self.size, self.size + block.shape[1]
        if self.size > self._room.shape[1]:
            room = np.empty((len(block), 2 * self.size), order="F")
            room[:, :start], self._room = self._room[:, :start], room
        self._room[:, start : self.size] = block
        self.projected = np.pad(self.projected, [(0, 0), *[(0, block.shape[1])] * 2])
        for index, (matrix, form) in enumerate(zip(self.projected, self._forms, strict=True)):
            if index and self._multiples[index]:
                matrix[:] = self._multiples[index] * self.projected[0]
                continue
            image = self._pattern.multiply(form, block)
            if self._images is not None:
                self._images.append((index, slice(start, self.size), image.astype(np.float32)))
            matrix[:, start:] = self._inner(self.vectors, image)
            matrix[start:] = matrix[:, start:].T * (-1 if index in self._skew else 1)

    def keep(self, size: int) -> None:
        """Drop all but so many of the first vectors."""
        self.size, self.projected = size, self.projected[:, :size, :size]

    def add(self, vectors: Floats, most: int) -> Floats:
        """Append what is new in the vectors, and return it.

        Twice is enough for orthogonality. Once is, where the Gram matrix corrects what is left.
        """
        block = self.new_directions(vectors, most)
        if block.shape[1] and not self._has_gram:
            block = self.new_directions(block, most)
        if block.shape[1]:
            self.append(block)
        return block
