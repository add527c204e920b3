"""What the reduced systems of the two frames have in common."""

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
        change: What storage adds to Λ, if there is any and it relaxes otherwise. The snapshots
            then have one more factor, which is 1 in storage and else 0.
    """

    rates: Floats
    axes: Floats
    moments: Floats
    initial: Floats
    integrals: Floats
    core: Floats | None = field(default=None, kw_only=True)
    change: Floats | None = field(default=None, kw_only=True)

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
