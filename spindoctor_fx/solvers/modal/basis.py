"""The slow modes of one connected piece, and their static responses to a gradient."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.parallel import total
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.reduced import Reduced
from spindoctor_fx.sparse import Pattern

_TRUSTED = 0.42
"""The part of a Lanczos space's Ritz vectors that are near enough to modes."""


@dataclass(frozen=True, eq=False)
class Piece:
    """This rank's rows of the equations of compartments that exchange water with no others.

    Attributes:
        moments: J along each of `axes`.
        integrals: For each of the piece's compartments, the integral of each basis function.
    """

    pattern: Pattern
    rows: Ints
    mass: Floats
    stiffness: Floats
    axes: Floats
    moments: list[Floats]
    initial: Floats
    integrals: Floats


class Basis:
    """Block Lanczos on (S + shift M)⁻¹ M, in the inner product of M. Vectors are columns."""

    def __init__(self, piece: Piece, solver: RealSolver) -> None:
        self._piece, self._solve, self._comm = piece, solver.solve, piece.pattern.comm
        self._random = np.random.default_rng(self._comm.rank)
        self._space = np.empty((piece.pattern.rows, 0), order="F")
        self._projected = np.zeros((0, 0))
        self._waiting: Floats = np.zeros((piece.pattern.rows, 0))
        self.size = 0

    @property
    def exhausted(self) -> bool:
        return self.size >= self._piece.pattern.size

    def _mass(self, vectors: Floats) -> Floats:
        return self._piece.pattern.multiply(self._piece.mass, vectors)

    def _inner(self, left: Floats, right: Floats) -> Floats:
        return total(self._comm, left.T @ right)

    def _new_directions(self, known: Floats, vectors: Floats, most: int, floor: float) -> Floats:
        """The strongest parts of the vectors outside `known`, orthonormal."""
        weighted = self._mass(vectors)
        overlaps, gram = self._inner(known, weighted), self._inner(vectors, weighted)
        sizes, mixes = eigh(gram - overlaps.T @ overlaps, driver="evd")
        strong = np.flatnonzero(sizes > floor * gram.diagonal().max(initial=0))[::-1][:most]
        mixes = mixes[:, strong] / np.sqrt(sizes[strong])
        return np.asarray(vectors @ mixes - known @ (overlaps @ mixes))

    def extend(self, size: int) -> None:
        """Grow the Lanczos space to at least this size, or to the whole piece."""
        rows, size = self._piece.pattern.rows, min(size, self._piece.pattern.size)
        if size + 16 > self._space.shape[1]:
            space = np.empty((rows, int(1.5 * size) + 16), order="F")
            space[:, : self.size] = self._space[:, : self.size]
            self._space = space
        while self.size < size:
            block, known = self._waiting, self._space[:, : self.size]
            if lacking := (8 if self.size < 300 else 16) - block.shape[1]:
                fresh: Floats = self._random.normal(size=(rows, lacking))
                for _ in range(1 + (self.size < self._piece.pattern.size // 2)):
                    fresh = self._new_directions(known, fresh, lacking, 1e-13)
                    fresh = self._solve(self._mass(fresh))
                block = np.hstack([block, fresh])
            for _ in range(2):
                block = self._new_directions(
                    known, block, self._piece.pattern.size - self.size, 1e-13
                )
            if not block.shape[1]:  # What is left decays too fast for rounding errors to show it.
                self.size, self._waiting = self._piece.pattern.size, block
                self._space = self._space[:, : len(self._projected)]
                return
            start, self.size = self.size, self.size + block.shape[1]
            self._space[:, start : self.size] = block
            stiff = self._piece.pattern.multiply(self._piece.stiffness, block)
            self._projected = np.pad(self._projected, (0, block.shape[1]))
            self._projected[start:] = self._inner(stiff, self._space[:, : self.size])
            self._waiting = self._solve(self._mass(block))

    @property
    def modes(self) -> int:
        """How many Ritz vectors go into a reduced model."""
        return len(self._projected) if self.exhausted else int(_TRUSTED * self.size)

    def fastest_rate(self) -> float:
        return float(eigh(self._projected, eigvals_only=True)[self.modes - 1])

    def reduce(self, shift: float) -> tuple[Reduced, Floats]:
        """The equations in the modes, the initial state and their responses; and that basis."""
        piece, multiply = self._piece, self._piece.pattern.multiply
        rates, mixes = eigh(self._projected, driver="evd")
        modes = self._space[:, : len(rates)] @ mixes[:, : self.modes]
        if not self.exhausted:
            start = piece.initial[:, None]
            # A jump in the density decays at every rate: give it a few steps of its own.
            for _ in range(4):
                start = self._new_directions(modes, start, 1, 1e-13)
                if not start.shape[1]:
                    break
                modes, start = np.hstack([modes, start]), self._solve(self._mass(start))
            sources = (
                modes
                * np.append(1 / (1 + rates[: self.modes] / shift), np.ones(4))[: modes.shape[1]]
            )
            loads = np.hstack(
                [multiply(moment, sources) for moment in piece.moments] or [sources[:, :0]]
            )
            if loads.shape[1]:
                most = min(len(piece.moments), 2) * modes.shape[1]
                modes = np.hstack(
                    [modes, self._new_directions(modes, self._solve(loads), most, 1e-13)]
                )
        weighted = self._mass(modes)
        stiffness = self._inner(modes, multiply(piece.stiffness, modes))
        rates, mixes = eigh(stiffness, self._inner(modes, weighted), driver="gvd")
        moments = [mixes.T @ self._inner(modes, multiply(j, modes)) @ mixes for j in piece.moments]
        initial = self._inner(piece.initial[:, None], weighted)[0] @ mixes
        integrals = total(self._comm, piece.integrals @ modes) @ mixes
        reduced = Reduced(np.maximum(rates, 0), piece.axes, np.array(moments), initial, integrals)
        self._last = modes
        return reduced, mixes

    def vectors(self, mixes: Floats) -> Floats:
        """The basis of the last reduced model."""
        return self._last @ mixes
