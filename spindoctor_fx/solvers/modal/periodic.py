"""A basis for periodic tissue, grown from the initial state by the residuals of the equations.

Eigenmodes would take several for each cell. But the solutions for all gradients lie close to a
space whose size depends on q R alone, however many cells there are.
"""

import copy
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from spindoctor_fx.acquisition.encoding import Encoding, by_profile, spanned
from spindoctor_fx.acquisition.hardness import hardest
from spindoctor_fx.arrays import Complexes, Floats
from spindoctor_fx.operators import Operators
from spindoctor_fx.parallel import total
from spindoctor_fx.solvers.base import Echo, Settings, from_comoving, worst_error
from spindoctor_fx.solvers.frame import check_false_decay
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.columns import Columns
from spindoctor_fx.solvers.modal.moving import Moving, Snapshots
from spindoctor_fx.solvers.modal.reduced import times_real

_PROBES = 24
_MOST_ROUNDS = 60
_BATCH = 96


class PeriodicModal:
    """Made for a whole protocol; solves any part of it. All is collective."""

    def __init__(
        self, operators: Operators, settings: Settings, encodings: Sequence[Encoding]
    ) -> None:
        self._operators, self._settings, medium = operators, settings, operators.medium
        self._ranked = hardest(encodings, medium.slowest, 8 * _PROBES)
        weaker = [
            Encoding(e.profile, part * e.axes) for e in self._ranked[:1] for part in (0.3, 0.7)
        ]
        self._always = self._ranked[:1] + weaker + [e for e in encodings if not e.b][:4]
        self._axes = axes = spanned(encodings).T
        self._pairs = ([0], [0]) if medium.isotropic else np.triu_indices(len(axes))
        squares = map(operators.diffusive_mass, axes[self._pairs[0]], axes[self._pairs[1]])
        self._forms = [operators.mass, operators.stiffness, *map(operators.drift, axes), *squares]
        self._columns = Columns(
            operators.pattern, operators.mass, self._forms, range(2, 2 + len(axes))
        )
        self._shift = max(
            3 / e.profile.duration + e.b * medium.slowest / e.profile.duration / 4
            for e in encodings
        )
        self._random = np.random.default_rng(0)
        for encoding in self._ranked[:1]:
            check_false_decay(operators, encoding, settings)

    def _factors(self, q: Floats) -> Complexes:
        q, (first, second) = self._axes @ q, self._pairs
        squares = q[:, first] * q[:, second] * (1 + np.not_equal(first, second))[:, None]
        if self._operators.medium.isotropic:
            squares = np.sum(q**2, axis=1, keepdims=True)
        return np.concatenate([1j * q, squares], axis=1)

    def _project(self) -> None:
        operators, vectors = self._operators, self._columns.vectors
        mass, stiffness, *terms = self._columns.projected
        rates, self._mixes = eigh(stiffness, mass, driver="gvd")
        places = (operators.compartment, np.arange(len(vectors)))
        integrals = csr_array((operators.weights, places), (len(operators.volumes), len(vectors)))
        start = operators.pattern.multiply(operators.mass, operators.initial)
        ends = (
            total(operators.comm, np.vstack([start @ vectors, integrals @ vectors])) @ self._mixes
        )
        turned = np.hstack([self._mixes.T @ term @ self._mixes for term in terms])
        fastest = operators.medium.fastest
        self._model = Moving(
            np.maximum(rates, 0), turned, self._factors, fastest, ends[0], ends[1:]
        )

    def _residuals(self, probes: Sequence[Encoding], count: int) -> Floats:
        """Random sums of what the full equations have left over, each in its tolerance."""
        model, states, factors = self._model, [], []
        for profile, group in by_profile(probes).items():
            seen: Snapshots = []
            weights = self._settings.tolerances(self._operators, group) ** -0.5
            # What the steps miss would count as a residual too.
            fineness = max(2, int(weights.max() ** 0.5 / 4))
            model.march(group, np.array([profile.duration]), fineness, seen)
            states += [state * weights for state, _ in seen]
            factors += [factor for _, factor in seen]
        c, f = np.hstack(states), np.hstack(factors)
        mixing = self._random.normal(size=(c.shape[1], 2 * count)).view(complex)
        parts = (model.pull(c, f) - model.rates[:, None] * c, c, *(c * row for row in f))
        multiply, vectors = self._operators.pattern.multiply, self._columns.vectors
        sums = (vectors @ (self._mixes @ (part @ mixing).real) for part in parts)
        return np.asarray(sum(map(multiply, self._forms, sums)))

    def build(self, affordable: Callable[[int, int], bool]) -> bool:
        """Whether a basis was found while it was `affordable` by its (unknowns, vectors).

        Too small a basis lets closed cells decay, so its signals may all agree on 0. Its residual
        does not, and the energy of that is about the error of the signal.
        """
        operators, columns = self._operators, self._columns
        solver = RealSolver(
            operators, operators.pattern, operators.stiffness + self._shift * operators.mass
        )
        columns.add(np.column_stack([operators.initial, np.ones(operators.pattern.rows)]), 2)
        self._project()
        sets = itertools.cycle(list(itertools.batched(self._ranked[1:], _PROBES)) or [()])
        good = False
        size = self._model.initial @ self._model.initial
        for _ in range(_MOST_ROUNDS):
            probes, count = [*self._always, *next(sets)], max(16, columns.size // 5)
            responses = solver.solve(residuals := self._residuals(probes, count))
            energy = total(operators.comm, np.sum(residuals * responses)[None])[0] / count
            near = operators.comm.bcast(energy < len(probes) * size)
            before = self._signals(probes) if near else None
            columns.add(responses, count)
            self._project()
            good = before is not None and self._settled(probes, before)
            if good or not affordable(operators.pattern.size, columns.size + count):
                break
        solver.destroy()
        return good

    def with_settings(self, settings: Settings) -> Self:
        """Return a solver with the same basis and another tolerance in time."""
        other = copy.copy(self)
        other._settings = settings
        return other

    def _settled(self, probes: Sequence[Encoding], before: Complexes) -> bool:
        """Whether the last vectors changed the signals by less than half their tolerance."""
        tolerances = self._settings.tolerances(self._operators, probes)
        allowed = tolerances * (self._model.integrals @ self._model.initial).sum()
        small = worst_error(self._signals(probes) - before) <= allowed / 2
        return bool(self._operators.comm.bcast(small.all()))

    def _states(self, encodings: Sequence[Encoding]) -> list[Complexes]:
        """For each encoding, by (time of a field and then the echo, mode)."""
        states: dict[Encoding, Complexes] = {}
        for profile, group in by_profile(encodings).items():
            stops = np.append(self._settings.field_times(profile), profile.duration)
            tolerances = self._settings.tolerances(self._operators, group)
            states |= zip(
                group,
                self._model.solve(
                    group, stops, tolerances / 4, bool(self._settings.basis_accuracy)
                ),
                strict=True,
            )
        return [states[encoding] for encoding in encodings]

    def _signals(self, encodings: Sequence[Encoding]) -> Complexes:
        return np.array([self._model.integrals @ state[-1] for state in self._states(encodings)])

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        operators, vectors = self._operators, self._columns.vectors
        for batch in itertools.batched(encodings, _BATCH):
            start, states = time.perf_counter(), self._states(batch)
            seconds = (time.perf_counter() - start) / len(batch)
            for encoding, state in zip(batch, states, strict=True):
                fields = times_real(vectors, self._mixes @ state[:-1].T).T
                stops = self._settings.field_times(encoding.profile)
                for field, stop in zip(fields, stops, strict=True):
                    field *= from_comoving(operators, encoding, stop)
                yield Echo(self._model.integrals @ state[-1] / operators.volumes, fields, seconds)

    def destroy(self) -> None:
        """PETSc holds nothing of ours once the basis is built."""
