"""What the reduced systems of the two frames have in common."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.base import Settings

type Schedule = tuple[tuple[float, float, int], ...]
"""Stretches of time: start, end, and the least number of steps, which is 0 without a gradient."""

_MOST_PIECES = 48


def schedule(profile: Profile, stops: Sequence[float]) -> Schedule:
    """Cut the time up to the last stop into stretches. They end on the knots, if these are few."""
    knots, silent = profile.knots, profile.silent
    if len(silent) > _MOST_PIECES:
        long = np.diff(knots) > profile.duration / _MOST_PIECES
        knots = knots[np.concatenate([[True], long[1:] | long[:-1], [True]])]
    inner = knots[np.abs(knots[:, None] - stops).min(axis=1) > 1e-9 * profile.duration]
    stretches = []
    times = np.unique([0, *inner[inner < stops[-1]], *stops]).tolist()
    for start, end in itertools.pairwise(times):
        quiet = all(silent[piece] for piece, _, _ in profile.spans(start, end))
        steps = 2 * math.ceil(0.6 * (end - start) / profile.time_scale) if not quiet else 0
        stretches.append((start, end, steps))
    return tuple(stretches)


def times_real(matrix: Floats, states: Complexes) -> Complexes:
    """Multiply complex columns by a real matrix, without making the matrix complex."""
    return np.asarray(matrix @ np.ascontiguousarray(states).view(float)).view(complex)


@dataclass(eq=False)
class ReducedSystem(ABC):
    """dc/dt = -(Λ + Σₖ cₖ(t) Aₖ) c for one connected component, in a basis of orthonormal modes.

    Attributes:
        rates: The diagonal of Λ.
        axes: Orthonormal columns that span the gradients.
        moments: The frame's matrices Aₖ for those axes.
        initial: The state c at time 0.
        integrals: The integral of each mode over each compartment, by (compartment, mode).
        core: For a patch, the mass matrix of its core. The integrals are over that core.
    """

    rates: Floats
    axes: Floats
    moments: Floats
    initial: Floats
    integrals: Floats
    core: Floats | None = field(default=None, kw_only=True)

    batch: ClassVar[int]
    """The number of encodings that are stepped together."""

    @property
    def total(self) -> float:
        """The signal at time 0."""
        return float(self.integrals.sum(axis=0) @ self.initial)

    @abstractmethod
    def stops(self, profile: Profile, settings: Settings) -> tuple[Floats, bool, Hashable]:
        """Return `Settings.stops`, and a key that profiles share if they can share their steps."""

    @abstractmethod
    def solve(
        self,
        encodings: Sequence[Encoding],
        stops: Floats,
        half_way: bool,
        tolerances: Floats,
        smooth: bool = False,
    ) -> tuple[Complexes, Complexes]:
        """Return the signals by (encoding, compartment), and the states by (encoding, stop, mode).

        The encodings have one key. With `half_way`, the last stop is half the echo time. With
        `smooth`, an error that is a smooth function of b may exceed the tolerance.
        """

    @abstractmethod
    def snapshots(
        self, encodings: Sequence[Encoding], stops: Floats, weights: Floats
    ) -> tuple[Complexes, Complexes]:
        """Return states by (mode, snapshot), weighted for a sum over time, and their factors cₖ."""

    def forget_steps(self) -> None:
        """Free the matrices of the steps taken, which are too large to keep for each patch."""
        return

    def groups(
        self, encodings: Sequence[Encoding], settings: Settings
    ) -> list[tuple[Floats, bool, list[int]]]:
        """Return the stops, whether half-way, and the indices of those that share their steps."""
        known = {p: self.stops(p, settings) for p in {e.profile for e in encodings}}
        groups: dict[Hashable, tuple[Floats, bool, list[int]]] = {}
        for index, encoding in enumerate(encodings):
            stops, half_way, key = known[encoding.profile]
            groups.setdefault(key, (stops, half_way, []))[2].append(index)
        return list(groups.values())

    def compare(
        self, encodings: Sequence[Encoding], operators: Operators, settings: Settings
    ) -> Complexes:
        """Return signals that serve to compare this basis with another."""
        return self.solve_all(encodings, operators, settings)[0]

    def solve_all(
        self, encodings: Sequence[Encoding], operators: Operators, settings: Settings
    ) -> tuple[Complexes, list[Complexes]]:
        """Return the signals of any encodings, and each one's states at the times of its fields."""
        signals = np.empty((len(encodings), len(self.integrals)), complex)
        states = [np.empty(0, complex)] * len(encodings)
        for stops, half_way, members in self.groups(encodings, settings):
            chosen = [encodings[index] for index in members]
            tolerances = settings.tolerances(operators, chosen) / 4
            signals[members], found = self.solve(
                chosen, stops, half_way, tolerances, bool(settings.basis_accuracy)
            )
            for index, history in zip(members, found, strict=True):
                states[index] = history[:-1]
        return signals, states
