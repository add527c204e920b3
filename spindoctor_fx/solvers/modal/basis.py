"""The slow modes of one connected piece, and their static responses to a gradient."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.parallel import total
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.reduced import Pair, Reduced
from spindoctor_fx.sparse import Pattern

_TRUSTED = 0.42
"""The part of a Lanczos space's Ritz vectors that are near enough to modes."""

_COARSER = 0.75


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

    def _corrected(self, shift: float) -> Floats:
        """The modes, what they lack of the initial state, and the static responses of both."""
        piece = self._piece
        rates, mixes = eigh(self._projected, driver="evd")
        modes, count = self._space[:, : len(rates)] @ mixes[:, : self.modes], self.modes
        if self.exhausted:
            return modes
        # A jump in the density decays at every rate: give it some steps of its own.
        start = piece.initial[:, None]
        for _ in range(4 + count // 20):
            if not (start := self._new_directions(modes, start, 1, 1e-13)).shape[1]:
                break
            modes, start = np.hstack([modes, start]), self._solve(self._mass(start))
        weights = np.append(1 / (1 + rates[:count] / shift), np.ones(modes.shape[1] - count))
        loads = np.hstack([piece.pattern.multiply(j, modes) * weights for j in piece.moments])
        most = _responses(modes.shape[1], len(piece.moments))
        return np.hstack([modes, self._new_directions(modes, self._solve(loads), most, 1e-13)])

    def reduce(self, shift: float, expand: bool) -> tuple[Pair, Floats | None]:
        """The equations in a coarser basis and a finer one; and with `expand`, the finer basis."""
        piece, vectors = self._piece, self._corrected(shift)
        forms = (piece.mass, piece.stiffness, *piece.moments)
        mass, stiffness, *moments = (
            self._inner(vectors, piece.pattern.multiply(form, vectors)) for form in forms
        )
        rates, mixes = eigh(stiffness, mass, driver="gvd")
        initial = self._inner(self._mass(piece.initial[:, None]), vectors)[0] @ mixes
        integrals = total(self._comm, piece.integrals @ vectors) @ mixes
        fine = Reduced(
            np.maximum(rates, 0), piece.axes, mixes.T @ moments @ mixes, initial, integrals
        )
        coarse = fine if self.exhausted else _coarsened(fine, int(_COARSER * self.modes), shift)
        return (coarse, fine), vectors @ mixes if expand else None


def _responses(modes: int, axes: int) -> int:
    """How many to keep. Those of the slow modes are mostly modes already."""
    return int((0.7 + 0.3 * axes) * modes)


def _coarsened(fine: Reduced, count: int, shift: float) -> Reduced:
    """What the same construction would give from fewer modes, found within the finer basis."""
    ease, rest = 1 / (1 + fine.rates / shift), fine.initial.copy()
    basis = np.eye(len(ease))[:, :count]
    rest[:count] = 0
    if np.linalg.norm(rest) > 1e-6 * np.linalg.norm(fine.initial):
        steps = rest[:, None] * ease[:, None] ** np.arange(3 + count // 20)
        basis = np.hstack([basis, np.linalg.qr(steps)[0]])
    weights = np.append(ease[:count], np.ones(basis.shape[1] - count))
    responses = ease[:, None] * np.hstack(list(fine.moments @ (basis * weights)))
    responses -= basis @ (basis.T @ responses)
    sizes, directions = eigh(responses @ responses.T, driver="evd")
    strong = np.flatnonzero(sizes > 1e-13 * sizes[-1])[::-1]
    basis = np.hstack(
        [basis, directions[:, strong[: _responses(basis.shape[1], len(fine.moments))]]]
    )
    rates, mixes = eigh(basis.T * fine.rates @ basis, basis.T @ basis, driver="gvd")
    basis = basis @ mixes
    moments = basis.T @ fine.moments @ basis
    return Reduced(
        np.maximum(rates, 0), fine.axes, moments, fine.initial @ basis, fine.integrals @ basis
    )
