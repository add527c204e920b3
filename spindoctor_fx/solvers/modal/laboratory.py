"""dc/dt = -(Λ + i γg(t)·X) c, for many gradients at once.

A step lets the spins diffuse, exactly, and turns them about each axis in turn, exactly. So all
gradients share the same few real matrix products, and the step does not shrink with the size of
the domain. The error is a series in the square of the step, and is extrapolated away.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.modal.steps import Schedule, schedule, times_real, worst_error
from spindoctor_fx.solvers.modal.system import ReducedSystem

type _Snapshots = list[tuple[Complexes, Complexes]]

_MOST_DOUBLINGS = 12


@dataclass(frozen=True, eq=False)
class _Step:
    """The matrices for one length of step, by axis.

    Attributes:
        places: The eigenvalues of X.
        entries: The maps from the modes, through half a step of diffusion, to its eigenvectors.
        onward: The maps from those eigenvectors to the next axis's.
        returns: For the first and the last axis, a whole step of diffusion.
        lags: Side by side, how far a unit gradient displaces fast modes beyond what kicks do.
    """

    places: Floats
    entries: list[Floats]
    onward: list[Floats]
    returns: dict[int, Floats]
    lags: Floats

    def settled(self, states: Complexes, gradients: Floats) -> Complexes:
        """Transform states to the variables of the steps; or back, for the opposite gradient.

        Kicks do not see a fast mode's delay when the gradient is switched, however small the
        change from one length of step to the next. This supplies it.
        """

        def displaced(values: Complexes) -> Complexes:
            stacked = (1j * gradients[:, None] * values).reshape(-1, values.shape[1])
            return times_real(self.lags, stacked)

        return states + displaced(states + displaced(states) / 2)


@dataclass(eq=False)
class LaboratorySystem(ReducedSystem):
    """The reduced equations in the laboratory frame, whose matrices X are the moments."""

    _steps: dict[float, _Step] = field(default_factory=dict, init=False)
    batch = 192

    def stops(self, profile: Profile, settings: Settings) -> tuple[Floats, bool, Hashable]:
        stops, half_way = settings.stops(profile, closed=len(self.integrals) == 1)
        return stops, half_way, (half_way, schedule(profile, stops.tolist()), profile.stored)

    def forget_steps(self) -> None:
        self._steps.clear()

    def _step(self, length: float) -> _Step:
        if (length := float(f"{length:.11g}")) not in self._steps:
            if len(self._steps) >= max(4, 4e6 / len(self.rates) ** 2):
                del self._steps[next(iter(self._steps))]
            self._steps[length] = self._prepare(length)
        return self._steps[length]

    def _prepare(self, step: float) -> _Step:
        # A kick excites a fast mode more than a steady gradient does. This factor makes the two
        # equal to second order in g, so that thin cells need no shorter steps than wide ones.
        gaps = np.maximum(np.abs(self.rates[:, None] - self.rates) * step / 2, 1e-8)
        places, vectors = np.linalg.eigh(self.moments * np.sqrt(np.tanh(gaps) / gaps))
        entries = [v.T * np.exp(-np.minimum(self.rates * step / 2, 100)) for v in vectors]
        onward = [after.T @ before for before, after in itertools.pairwise(vectors)]
        returns = {axis: entries[axis] @ entries[axis].T for axis in {0, len(vectors) - 1}}
        shown = np.sqrt(2 * gaps / np.sinh(np.minimum(2 * gaps, 300)))
        lags = (
            self.moments * np.sign(self.rates[:, None] - self.rates) * (1 - shown) * step / 2 / gaps
        )
        return _Step(places, entries, onward, returns, np.hstack(list(lags)))

    def _cross(
        self, states: Complexes, length: float, kicks: Floats, seen: _Snapshots | None
    ) -> Complexes:
        """Cross an interval, given γ∫g by (step, axis, gradient). The axes' order alternates."""
        step, last = self._step(length), self.axes.shape[1] - 1
        states, turns, before = times_real(step.entries[0], states), np.empty(0), np.inf
        for index, kick in enumerate(kicks):
            if np.abs(kick - before).max() > 1e-11 * np.abs(kick).max():
                turns, before = np.exp(-1j * step.places[:, :, None] * kick[:, None]), kick
            order = range(last, -1, -1) if index % 2 else range(last + 1)
            if index:
                states = times_real(step.returns[order[0]], states)
            states *= turns[order[0]]
            for axis in order[1:]:
                onward = step.onward[axis].T if index % 2 else step.onward[axis - 1]
                states = times_real(onward, states)
                states *= turns[axis]
            if seen is not None and index % (every := max(1, len(kicks) // 8)) == 0:
                weight = np.sqrt(every * length)
                factors = np.vstack([1j * kick / length, 0 * kick[:1]])
                seen.append((weight * times_real(step.entries[order[-1]].T, states), factors))
        return times_real(step.entries[0].T, states)

    @cached_property
    def _in_storage(self) -> tuple[Floats, Floats]:
        assert self.change is not None
        return np.linalg.eigh(np.diag(self.rates) + self.change)

    def _diffused(self, states: Complexes, time: float, stored: bool, relaxing: bool) -> Complexes:
        """Let time pass without a gradient. Unless `relaxing`, storage has no shared decay."""
        if not stored:
            return states * np.exp(-np.minimum(self.rates * time, 100))[:, None]
        rates, modes = self._in_storage
        decays = np.exp(-np.minimum((rates - rates[0] * (not relaxing)) * time, 100))
        return times_real(modes, decays[:, None] * times_real(modes.T, states))

    def snapshots(
        self, encodings: Sequence[Encoding], stops: Floats, weights: Floats
    ) -> tuple[Complexes, Complexes]:
        seen: _Snapshots = []
        self._march(encodings, schedule(encodings[0].profile, stops.tolist()), stops, 4, seen)
        factors = np.hstack([own for _, own in seen])[
            : self.axes.shape[1] + (self.change is not None)
        ]
        return np.hstack([states * weights for states, _ in seen]), factors

    def _march(
        self,
        encodings: Sequence[Encoding],
        stretches: Schedule,
        stops: Floats,
        factor: int,
        seen: _Snapshots | None = None,
    ) -> Complexes:
        states = np.repeat(self.initial[:, None], len(encodings), axis=1).astype(complex)
        kept, indices = {0.0: states}, dict[Profile, list[int]]()
        for index, encoding in enumerate(encodings):
            indices.setdefault(encoding.profile, []).append(index)
        # For each profile, its encodings and their axes by (channel, axis, encoding).
        groups = {
            profile: (members, (self.axes.T @ np.array([encodings[i].axes for i in members])).T)
            for profile, members in indices.items()
        }
        for start, end, steps in stretches:
            if steps:
                times = np.linspace(start, end, steps * factor + 1)
                length, inset = (end - start) / steps / factor, 1e-9 * (end - start)
                kicks = np.empty((len(times) + 1, self.axes.shape[1], len(encodings)))
                for profile, (members, axes) in groups.items():
                    areas, edges = (
                        np.diff(profile.integral(times), axis=0),
                        [start + inset, end - inset],
                    )
                    kicks[..., members] = np.tensordot(
                        np.vstack([areas, profile(np.array(edges))]), axes, 1
                    )
                kicks, (on, off) = kicks[:-2], kicks[-2:]
                states = self._cross(self._step(length).settled(states, on), length, kicks, seen)
                states = self._step(length).settled(states, -off)
            else:
                middle, relaxing = (start + end) / 2, seen is None
                stored = self.change is not None and bool(encodings[0].profile.is_stored(middle))
                if seen is not None:
                    rest = np.zeros((self.axes.shape[1] + 1, len(encodings)), complex)
                    rest[-1] = stored
                    for time in (end - start) * np.array([0.003, 0.03, 0.3]):
                        seen.append((time**0.5 * self._diffused(states, time, stored, False), rest))
                states = self._diffused(states, end - start, stored, relaxing)
            if end in stops:
                kept[end] = states
        return np.array([kept[stop] for stop in stops.tolist()])

    def _signals(self, states: Complexes, half_way: bool) -> Complexes:
        if not half_way:
            return self.integrals @ states
        weighted, start = states, self.initial
        if self.core is not None:
            weighted, start = times_real(self.core, states), self.core @ start
        norms = np.sum((states.conj() * weighted).real, axis=0)
        return np.asarray(norms[None] * self.total / (self.initial @ start))

    def compare(
        self, encodings: Sequence[Encoding], operators: Operators, settings: Settings
    ) -> Complexes:
        """Take the steps of the snapshots. Their error hardly differs between two bases."""
        signals = np.empty((len(encodings), len(self.integrals)), complex)
        for stops, half_way, members in self.groups(encodings, settings):
            chosen = [encodings[index] for index in members]
            states = self._march(chosen, schedule(chosen[0].profile, stops.tolist()), stops, 4)
            signals[members] = self._signals(states[-1], half_way).T
        return signals

    def solve(
        self,
        encodings: Sequence[Encoding],
        stops: Floats,
        half_way: bool,
        tolerances: Floats,
        smooth: bool = False,
    ) -> tuple[Complexes, Complexes]:
        stretches = schedule(encodings[0].profile, stops.tolist())
        count, total = len(self.integrals), self.total
        left, plain, better = np.arange(len(encodings)), None, None
        found = np.empty((len(left), count + len(stops) * len(self.rates)), complex)
        for doubling in range(_MOST_DOUBLINGS):
            chosen = [encodings[index] for index in left.tolist()]
            states = self._march(chosen, stretches, stops, 2**doubling)
            signals = self._signals(states[-1], half_way)
            coarse, plain = plain, np.vstack([signals, *states]).T
            if coarse is None:
                continue
            worse, better = better, (4 * plain - coarse) / 3
            if worse is None:
                continue
            # Two extrapolations may agree by chance, so the last correction must be small too.
            changes = np.array([(better - worse) / 3, (better - plain) / 25])[..., :count]
            errors = worst_error(changes).max(axis=0)
            going = errors > tolerances[left] * total
            found[left] = better
            left, plain, better = left[going], plain[going], better[going]
            # Even an error that is `smooth` in b would spoil the kurtosis of a slight decay.
            if not len(left):
                return found[:, :count], found[:, count:].reshape(len(found), len(stops), -1)
        raise SimulationError('the modal steps do not converge; use solver.method = "ts"')
