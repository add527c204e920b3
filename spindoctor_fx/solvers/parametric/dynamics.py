"""The reduced equations at one point of the parameters, and their adjoint. This needs only NumPy.

Both frames are stepped by exponential collocation. The steps are graded towards both ends of each
lobe, so the adjoint takes the same steps backwards, and the Gauss points of the steps are also the
quadrature for the derivatives.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Variation
from spindoctor_fx.solvers.modal.collocation import gauss
from spindoctor_fx.solvers.modal.stepper import Stepper
from spindoctor_fx.solvers.modal.steps import (
    LEVELS,
    graded_steps,
    shortest_transient,
    times_real,
    two_sided_steps,
)
from spindoctor_fx.solvers.parametric.expansion import Expansion, by_factors, by_parameters

_UNSEEN = 3
"""The last sweep of a step may change a state by so many tolerances, over the number of steps."""


@dataclass(frozen=True, eq=False)
class ReducedTerms:
    """The terms of an expansion in an orthonormal basis, whose first vectors are a basis too.

    Attributes:
        terms: For each order, the matrices by (term, factor in time, row, column).
        integrals: The integral of each vector over each compartment, by (compartment, vector).
        centres: The point of each compartment that its moments are measured from, in µm.
    """

    expansion: Expansion
    terms: list[Floats]
    integrals: Floats
    centres: Floats

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.integrals.shape[1]

    def first(self, size: int) -> Self:
        """Return the terms in the basis of the first vectors alone."""
        terms = [part[..., :size, :size] for part in self.terms]
        return replace(self, terms=terms, integrals=self.integrals[:, :size])


@dataclass(frozen=True, eq=False)
class Path:
    """The solutions for some encodings, without the decay that all modes share.

    Attributes:
        last: The states at the echo, by (mode, encoding).
        states: If they were kept, the states at the Gauss points, by (mode, time, encoding).
        weights: The weights of those points.
        factors: The cₖ there, by (k, time, encoding).
    """

    last: Complexes
    states: Complexes
    weights: Floats
    factors: Complexes


class Dynamics:
    """dc/dt = -(Λ + Σₖ cₖ(t) Aₖ) c, in the eigenmodes of the reduced S at one point.

    Attributes:
        rates: The diagonal of Λ.
        modes: The eigenmodes in the basis, as columns.
        moments: The Aₖ in the modes.
        initial: The state at time 0.
        outputs: The signal of each mode in each compartment, by (compartment, mode).
    """

    def __init__(self, reduced: ReducedTerms, coefficients: Coefficients) -> None:
        self._reduced, self._coefficients = reduced, coefficients
        self._expansion = expansion = reduced.expansion
        matrices = expansion.combined(reduced.terms, coefficients)
        rates, self.modes = np.linalg.eigh(matrices[0])
        self.rates, self._change = np.maximum(rates, 0), matrices[-1]
        self.moments = self.modes.T @ matrices[1:-1] @ self.modes
        self._integrals = reduced.integrals @ self.modes
        self.initial = (coefficients.density / coefficients.scale) @ self._integrals
        self.outputs = coefficients.scale[:, None] * self._integrals
        self._count = expansion.axes.shape[1]
        self._steppers: dict[bool, Stepper] = {}

    @functools.cached_property
    def change(self) -> Floats:
        """What storage adds to Λ."""
        return self.modes.T @ self._change @ self.modes

    def _stepper(self, profile: Profile) -> Stepper:
        stores = bool(profile.stored) and self._coefficients.stored is not self._coefficients
        if stores not in self._steppers:
            change = self.change if stores else None
            self._steppers[stores] = Stepper(self.rates, self.moments, self._count, change)
        return self._steppers[stores]

    def at_rest(self, profile: Profile) -> float:
        """Return the whole signal without a gradient."""
        ends, stepper = (
            np.unique([0, *np.ravel(profile.stored), profile.duration]),
            self._stepper(profile),
        )
        state, none = self.initial[:, None] + 0j, np.zeros((1, 1, 1), complex)
        for start, end in itertools.pairwise(ends.tolist()):
            state = stepper.step(
                state, end - start, none, 0, bool(profile.is_stored((start + end) / 2))
            )[:, -1]
        signal = self.outputs.sum(axis=0) @ state[:, 0].real
        return float(signal * stepper.shared_decay(profile, profile.duration))

    @functools.cached_property
    def _reach(self) -> float:
        """About the greatest distance from a centre, by a few steps of the power method."""
        square, vector = np.sum(self.moments @ self.moments, axis=0), np.ones(len(self.rates))
        for _ in range(8):
            vector = square @ vector / (np.linalg.norm(vector) or 1)
        return float(np.sqrt(np.linalg.norm(vector)))

    def _steps(
        self, encodings: Sequence[Encoding], level: int, tolerance: float, two_sided: bool
    ) -> Floats:
        profile, drives = encodings[0].profile, self.moments[: self._count] @ self.initial
        if self._expansion.comoving:
            rates = (self._coefficients.fastest * max(e.q_max for e in encodings) ** 2,) * 2
        else:  # A moment X drives a mode as the drift λ X does.
            rates = (self._reach * max(e.strength for e in encodings), 0.0)
            drives = drives * (self.rates - self.rates[0])
        transient = shortest_transient(self.rates, drives, self.initial, encodings, tolerance)
        if two_sided:
            return two_sided_steps(profile, rates, transient, level)
        stretches = graded_steps(profile, np.array([profile.duration]), rates, transient, level)
        return np.concatenate([steps for _, _, steps in stretches])

    def _march(
        self,
        stepper: Stepper,
        start: Array,
        steps: Floats,
        factors: Complexes,
        tolerance: float,
        keep: bool,
    ) -> tuple[Complexes, Complexes]:
        """Return the last states, and perhaps all; `factors` is by (k, step, point, encoding)."""
        state, count = start.astype(complex), factors.shape[2]
        tolerance *= _UNSEEN * float(np.linalg.norm(start, axis=0).max()) / len(steps)
        kept = np.empty((len(state), len(steps) * keep, count, state.shape[1]), complex)
        for index, step in enumerate(steps.tolist()):
            own = factors[:, index]
            states = stepper.step(state, step, own[:-1], tolerance, bool(own[-1].any()))
            state = states[:, -1]
            if keep:
                kept[:, index] = states[:, :-1]
        return state, kept.reshape(len(state), -1, state.shape[1])

    def paths(
        self,
        encodings: Sequence[Encoding],
        level: int,
        tolerance: float,
        keep: bool = False,
        outputs: Array | None = None,
    ) -> list[Path]:
        """Solve for encodings of one profile; and their adjoints, given `outputs` as columns.

        The adjoint's time runs backwards from the echo. It is returned only if it is solved: for
        a mirrored gradient that starts from its own output, it is the conjugate of the solution.
        """
        steps = self._steps(encodings, level, tolerance, outputs is not None)
        points, shares = gauss(LEVELS[level][0])
        times = (np.cumsum(steps) - steps)[:, None] + steps[:, None] * points
        factors = self._expansion.in_time(encodings, times.ravel())
        weights, shape = np.outer(steps, shares).ravel(), (len(factors), *times.shape, -1)
        start = np.repeat(self.initial[:, None], len(encodings), axis=1)
        found = self._march(
            self._stepper(encodings[0].profile),
            start,
            steps,
            factors.reshape(shape),
            tolerance,
            keep,
        )
        paths = [Path(*found, weights, factors)]
        if outputs is not None and not (encodings[0].profile.mirrored and self._along(outputs)):
            # Transposing changes the sign of the drifts.
            factors = factors[:, ::-1].conj() if self._expansion.comoving else factors[:, ::-1]
            found = self._march(
                self._stepper(encodings[0].profile),
                outputs,
                steps[::-1],
                factors.reshape(shape),
                tolerance,
                keep,
            )
            paths.append(Path(*found, weights[::-1], factors))
        return paths

    def _parts(self, outputs: Array) -> Complexes:
        return np.asarray(self.initial @ outputs / (self.initial @ self.initial))

    def _along(self, outputs: Array) -> bool:
        rest = outputs - np.outer(self.initial, self._parts(outputs))
        return bool(np.linalg.norm(rest) <= 1e-9 * np.linalg.norm(outputs))

    def signals(self, path: Path, profile: Profile) -> Complexes:
        """Return the signals by (encoding, compartment) of a path."""
        return np.asarray(
            (self.outputs @ path.last).T
            * self._stepper(profile).shared_decay(profile, profile.duration)
        )

    def slopes(
        self,
        paths: Sequence[Path],
        weights: Complexes,
        variations: Sequence[Variation],
        profile: Profile,
    ) -> Floats:
        """Return the derivatives of the real parts of weighted sums of the compartments' signals.

        The result is by (encoding, parameter), and the `weights` by (encoding, compartment).
        """
        path, adjoint, decay = (
            paths[0],
            paths[-1],
            self._stepper(profile).shared_decay(profile, profile.duration),
        )
        dual, first = adjoint.states[:, ::-1], adjoint.last
        if adjoint is path:
            parts = self._parts(self.outputs.T @ weights.T)
            dual, first = dual.conj() * parts, first.conj() * parts
        states, dual = (
            times_real(self.modes, values.reshape(len(values), -1)).reshape(values.shape)
            for values in (path.states, dual * (decay * path.weights[:, None]))
        )
        of_factors = by_factors(self._reduced.terms, times_real, path.factors, states, dual)
        ends = (
            decay * first.real.T @ self._integrals.T,
            (weights * self.signals(path, profile)).real,
        )
        return by_parameters(self._expansion, self._coefficients, variations, of_factors, ends)
