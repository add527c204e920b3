"""A basis for one connected piece: slow modes, their static responses, and what else is missed."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh

from spindoctor_fx.arrays import Complexes, Floats, Ints
from spindoctor_fx.parallel import total
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.columns import Columns
from spindoctor_fx.solvers.modal.reduced import Reduced
from spindoctor_fx.sparse import Pattern

_TRUSTED = 0.42
"""The part of a Lanczos space's Ritz vectors that are near enough to modes."""

_BLOCK = 8


@dataclass(frozen=True, eq=False)
class Piece:
    """This rank's rows of the equations of compartments that exchange water with no others.

    Attributes:
        moments: J along each of `axes`.
        places: For each row, a few numbers that tell it from the others on any number of ranks.
        integrals: For each of the piece's compartments, the integral of each basis function.
    """

    pattern: Pattern
    rows: Ints
    mass: Floats
    stiffness: Floats
    axes: Floats
    moments: list[Floats]
    initial: Floats
    places: Floats
    integrals: Floats


class Basis:
    """Grown with one factorization of S + shift M. All methods are collective."""

    def __init__(self, piece: Piece, solver: RealSolver, shift: float) -> None:
        self._piece, self._solve, self._shift = piece, solver.solve, shift
        self._random = np.random.default_rng(0)
        self._lanczos = Columns(piece.pattern, piece.mass, [piece.stiffness])
        self._columns = Columns(
            piece.pattern, piece.mass, [piece.mass, piece.stiffness, *piece.moments]
        )
        self._waiting: Floats = np.zeros((piece.pattern.rows, 0))
        self._mixes = np.zeros((0, 0))

    @property
    def size(self) -> int:
        return self._columns.size

    def _smoothed(self, vectors: Floats) -> Floats:
        return self._solve(self._piece.pattern.multiply(self._piece.mass, vectors))

    def _noise(self, count: int) -> Floats:
        """Vectors that hold some of every mode, and do not depend on how the mesh is split."""
        places = self._piece.places
        waves = self._random.normal(size=(places.shape[1], count)) * 300
        return np.sin(20 * np.sin(places @ waves + self._random.normal(size=count)) + 1)

    def count_modes(self) -> int:
        """About how many are slower than the shift, without finding them; rather too few.

        Hutchinson's estimate of Σ (shift / (shift + rate))³. By Weyl's law the count is 1.7 to 2
        times that in any dimension, unless membranes leave a gap in the spectrum.
        """
        piece = self._piece
        random = np.random.default_rng(piece.pattern.comm.rank)  # `_noise` is not white enough.
        noise = random.normal(size=(piece.pattern.rows, _BLOCK))
        masses = piece.pattern.diagonal(piece.mass)  # Scaled to the volume, they are lumped ones.
        once = self._solve(np.sqrt(masses)[:, None] * noise)
        energy = np.sum(self._smoothed(once) * piece.pattern.multiply(piece.mass, once)) / _BLOCK
        sums = total(piece.pattern.comm, np.array([energy, piece.integrals.sum(), masses.sum()]))
        return int(1.3 * self._shift**3 * sums[0] * sums[1] / sums[2])

    def find_modes(self) -> tuple[int, float]:
        """Go on with block Lanczos. Returns how many modes there are, and the fastest's rate."""
        space = self._lanczos
        wanted = max(3 * _BLOCK, int(1.1 * space.size))
        if not space.size:
            self._waiting = self._smoothed(self._smoothed(self._noise(_BLOCK)))
        while space.size < wanted:
            if not (block := space.add(self._waiting, _BLOCK)).shape[1]:
                return space.size, np.inf
            self._waiting = self._smoothed(block)
        count = int(_TRUSTED * space.size)
        return count, float(eigh(space.projected[0], eigvals_only=True)[count - 1])

    def start(self, count: int) -> Reduced:
        """From so many modes, what they lack of the initial state, and their static responses."""
        piece, columns = self._piece, self._columns
        rates, mixes = eigh(self._lanczos.projected[0], driver="evd")
        columns.append(self._lanczos.vectors @ mixes[:, :count])
        del self._lanczos
        # A jump in the density decays at every rate: give it some steps of its own.
        rest = piece.initial[:, None]
        for _ in range(4):
            if not (rest := columns.add(rest, 1)).shape[1]:
                break
            rest = self._smoothed(rest)
        weights = np.append(1 / (1 + rates[:count] / self._shift), np.ones(self.size - count))
        loads = np.hstack(
            [piece.pattern.multiply(j, columns.vectors) * weights for j in piece.moments]
        )
        # The responses of the slowest modes are mostly modes already.
        most = int((0.5 + 0.3 * len(piece.moments)) * self.size)
        columns.append(columns.new_directions(self._solve(loads), most))
        return self._model()

    def enrich(self, model: Reduced, states: Complexes, gradients: Floats) -> Reduced:
        """Add the static response to what the full equations have left over in these states.

        `states` is (mode, snapshot) in the last model, and `gradients` is γg by (axis, snapshot).
        Random mixtures of the snapshots find the main directions with fewer solves.
        """
        piece, count = self._piece, max(16, self.size // 4)
        mixing = self._random.normal(size=(states.shape[1], 2 * count)).view(complex)
        parts = [(part @ mixing).real for part in (states, *(1j * states * g for g in gradients))]
        rate = model.rates[:, None] * parts[0] + np.sum(model.moments @ parts[1:], axis=0)
        forms = (piece.mass, piece.stiffness, *piece.moments)
        residuals = sum(
            piece.pattern.multiply(form, self._columns.vectors @ (self._mixes @ part))
            for form, part in zip(forms, (-rate, *parts), strict=True)
        )
        self._columns.add(self._solve(np.asarray(residuals)), count)
        return self._model()

    def _model(self) -> Reduced:
        piece, vectors = self._piece, self._columns.vectors
        mass, stiffness, *moments = self._columns.projected
        rates, mixes = eigh(stiffness, mass, driver="gvd")
        ends = np.vstack(
            [piece.pattern.multiply(piece.mass, piece.initial) @ vectors, piece.integrals @ vectors]
        )
        ends, self._mixes = total(piece.pattern.comm, ends) @ mixes, mixes
        return Reduced(
            np.maximum(rates, 0), piece.axes, mixes.T @ moments @ mixes, ends[0], ends[1:]
        )

    def vectors(self) -> Floats:
        """The modes of the last model, as columns."""
        return self._columns.vectors @ self._mixes
