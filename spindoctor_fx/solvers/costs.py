"""What each method would take, in seconds on a typical core. Only their ratios matter.

They depend on sizes alone, never on a clock, so that a case is always solved the same way.
`benchmarks/selection.py` checks the choices that they lead to.
"""

import math
from collections.abc import Sequence

import numpy as np

from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding, spanned
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.linear import factorizable
from spindoctor_fx.solvers.modal.eigenmodes import EigenmodeBasis

_DENSE = 4e10
"""Floating-point operations each second in a matrix product."""


class Costs:
    """For one set of operators. Collective when it is made."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        self._operators, self._settings = operators, settings
        self._size, separator = operators.pattern.size, operators.terms.separator
        entries = operators.comm.allreduce(operators.pattern.entries)
        self._direct = factorizable(operators)
        self._product = 1.8e-9 * entries + 1e-5
        self._solve = 1e-8 * entries * (1 + separator / 1200) + 3e-5
        self._factor = self._solve * (20 + separator / 150)
        if not self._direct:
            self._solve, self._factor = 80 * self._product, 0.0
        self._reaches = np.array(
            [operators.terms.reach(axis[:, None]) for axis in np.eye(operators.terms.dimension)]
        )
        self._tighter = 1e-3 / (settings.solver.rtol or settings.solver.accuracy)

    def _part(self, encoding: Encoding) -> float:
        closed = not self._operators.coefficients.exchanging
        return 0.5 if self._settings.stops(encoding.profile, closed)[1] else 1

    def _phase(self, encoding: Encoding) -> float:
        if self._operators.terms.periodic:  # Nothing turns in the co-moving frame, but u decays.
            return 15 + encoding.b * self._operators.coefficients.fastest / 2
        reach = np.linalg.norm(self._reaches[:, None] * encoding.axes)
        return float(reach * encoding.profile.path)

    def krylov(self, encoding: Encoding) -> float:
        profile = encoding.profile
        if not profile.constant.all() or self._operators.terms.periodic:
            return math.inf
        solves = 13 * len(profile.constant) + 0.8 * self._phase(encoding)
        each = self._solve + 3 * self._product + 1e-7 * self._size + 2e-4
        factors = min(len(np.unique(np.abs(profile.coefficients), axis=0)), len(profile.constant))
        solving = solves * each * self._tighter**0.1 * self._part(encoding)
        return float(solving + (factors - 0.5) * self._factor)

    def ts(self, encoding: Encoding) -> float:
        profile, phase = encoding.profile, self._phase(encoding)
        curved = int(np.sum(~profile.constant))
        changing = curved or np.sum(~profile.silent) > 16 or not self._direct
        changing = changing or self._operators.terms.periodic
        steps = 5 * min(len(profile.constant), 12) + 1.5 * min(phase, 100 if self._direct else 6)
        steps = (steps + 4 * min(curved, 60)) * self._tighter**0.25 + len(profile.constant)
        stage = self._solve * (4 if changing and self._direct else 0.5 if changing else 1)
        stage += (10 if changing else 4) * self._product + 3e-4
        return float(5 * steps * stage * self._part(encoding) + 4 * self._factor)

    def _least_vectors(self, encodings: Sequence[Encoding]) -> list[tuple[int, int]]:
        """The (unknowns, basis vectors) of each piece, from Weyl's law. Thin shapes need more."""
        operators, coefficients = self._operators, self._operators.coefficients
        if operators.terms.periodic:
            return [(self._size, min(self._size, 100))]
        rate, dimension = EigenmodeBasis.rate(encodings, coefficients), operators.terms.dimension
        density = (1 / math.pi, 1 / (4 * math.pi), 1 / (6 * math.pi**2))[dimension - 1]
        modes = density * operators.volumes * (rate / coefficients.diffusivity) ** (dimension / 2)
        unknowns = operators.by_compartment(np.ones(operators.pattern.rows))
        sums = (
            np.bincount(coefficients.components, unknowns),
            36 + 20 * np.bincount(coefficients.components, modes),
        )
        return [(int(n), int(min(n, k))) for n, k in zip(*sums, strict=True)]

    def least_modal(self, encodings: Sequence[Encoding]) -> float:
        """Return a lower bound on the cost of the modal method."""
        cost = self.modal(encodings)
        return sum(cost(*component) for component in self._least_vectors(encodings))

    def modal(self, encodings: Sequence[Encoding]) -> "ModalCost":
        steps = sum(
            self._part(e)
            * (
                14 * np.sum(~e.profile.silent) ** 0.9
                + 8 * e.profile.duration / e.profile.time_scale
            )
            for e in encodings
            if e.b
        )
        lengths = {
            round(t, 3)
            for p in {e.profile for e in encodings}
            for t in np.diff(p.knots)[~p.silent][:48]
        }
        axes = spanned(encodings).shape[1]
        work = (
            steps * self._tighter**0.25 * (1 / self._settings.groups + min(1, 32 / len(encodings)))
        )
        # Factors solve many vectors at once, whereas the basis's small shift slows iterations.
        solve = self._solve * (0.3 if self._direct else 1.5)
        return ModalCost(solve / self._size, self._factor / self._size, axes, work, len(lengths))


class ModalCost:
    """A function of a piece's unknowns and basis vectors."""

    def __init__(self, solve: float, factor: float, axes: int, steps: float, lengths: int) -> None:
        self._solve, self._factor = solve, factor
        self._axes, self._steps, self._lengths = axes, steps, lengths

    def __call__(self, unknowns: int, vectors: int) -> float:
        axes, size = self._axes, min(unknowns, vectors)
        sparse = unknowns * (self._factor + self._solve * size * (1.5 + 0.4 * axes))
        dense = unknowns * (12.0 + 2 * axes) * size**2
        dense += 250 * self._lengths * axes * size**3 + 6 * self._steps * axes * size**2
        return 0.02 + sparse + dense / _DENSE + 6e-8 * unknowns * size
