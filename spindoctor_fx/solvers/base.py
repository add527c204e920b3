"""What the methods have in common: their protocol, their tolerance, and reading off the signal."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Protocol

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Complexes, Floats
from spindoctor_fx.operators import Operators
from spindoctor_fx.options import Solver

TIME_SHARE = 0.25
"""The part of the accuracy that the error in time may use. The mesh has the rest."""


@dataclass(frozen=True)
class Settings:
    """How to solve.

    Attributes:
        field_times: From a time profile to the times at which to keep the magnetization.
        space_controlled: Whether the mesh was chosen to meet the accuracy.
        basis_store: A file in which to keep a modal basis, and a fingerprint of the problem.
        stores: Whether this rank is the one that writes it.
        rough_fields: Whether the fields need be no better than a modal basis makes them.
        basis_accuracy: That of a modal basis, if it is less than that of the steps. The error of
            a basis is smooth in b, so differences between b-values do not magnify it.
    """

    solver: Solver
    field_times: Callable[[Profile], Floats]
    space_controlled: bool
    basis_store: tuple[Path, str] | None = None
    stores: bool = False
    rough_fields: bool = False
    basis_accuracy: float | None = None

    def tolerance(self, operators: Operators, encoding: Encoding) -> float:
        """The error allowed in time, as a part of the initial magnetization.

        The relaxation that all compartments share is left out of that, since it is applied exactly.
        It shrinks with what the rest leaves, and with a weak gradient, so that attenuations
        and the ADC are as good as the signal.
        """
        medium = operators.medium
        weights = medium.density * operators.volumes
        rates = operators.decay - medium.common_rate
        left = np.average(np.exp(-encoding.profile.duration * rates), weights=weights)
        left *= np.average(medium.scale, weights=weights)
        weakness = np.clip(encoding.b * medium.slowest or 1, 1e-4, 1) ** 0.5
        plain = self.solver.rtol or TIME_SHARE * self.solver.accuracy
        return float(max(plain * max(left, 1e-6) * weakness, 1e-12))

    def tolerances(self, operators: Operators, encodings: Sequence[Encoding]) -> Floats:
        return np.array([self.tolerance(operators, encoding) for encoding in encodings])


@dataclass(frozen=True, eq=False)
class Echo:
    """The outcome of one encoding.

    Attributes:
        means: The mean magnetization of each compartment at the echo.
        fields: The magnetization, (time, unknown).
        seconds: What it took to solve.
        method: How it was solved; nothing, if there was no need.
    """

    means: Complexes
    fields: Complexes
    seconds: float = 0.0
    method: str = ""

    def conjugate(self) -> "Echo":
        """The outcome of the opposite gradient."""
        return replace(self, means=self.means.conj(), fields=self.fields.conj())


def worst_error(changes: Complexes) -> Floats:
    """Of changes in the signals by (..., compartment): the largest in any one, or in their sum."""
    return np.asarray(np.maximum(np.abs(changes).max(axis=-1), np.abs(changes.sum(axis=-1))))


class Method(Protocol):
    """A way to solve the Bloch-Torrey equation. Collective over the operators' ranks."""

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """One for each encoding, in order, as soon as it is known."""

    def destroy(self) -> None:
        """Free what PETSc holds."""


def centre_phase(operators: Operators, encoding: Encoding, time: float) -> Complexes:
    """By compartment, the phase that measuring x from the centres leaves out."""
    return np.exp(-1j * operators.centres @ encoding.q(time))


def from_comoving(operators: Operators, encoding: Encoding, time: float) -> Complexes:
    """For each unknown, exp(-i q·x)."""
    places = operators.offsets + operators.centres[operators.compartment]
    return np.exp(-1j * places @ encoding.q(time))


def can_stop_half_way(operators: Operators, encoding: Encoding) -> bool:
    """Whether the signal follows from the magnetization at half the echo time.

    The second half of a mirrored gradient is the adjoint of the first, so the signal of a closed
    compartment is ∫|M|²/ρ at that time.
    """
    return encoding.profile.mirrored and not operators.medium.exchanging


class Marching(ABC):
    """A method that follows one encoding at a time through time."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        self.operators, self.settings = operators, settings
        rate = operators.medium.common_rate
        self.stiffness = (
            operators.stiffness - rate * operators.mass if rate else operators.stiffness
        )

    @abstractmethod
    def march(self, encoding: Encoding, stops: Floats) -> Iterator[tuple[Complexes, bool]]:
        """At each stop, ξ without the common relaxation, and whether it is co-moving."""

    def _relaxing(self, encoding: Encoding, stops: Floats) -> Iterator[tuple[Complexes, bool]]:
        for stop, (values, comoving) in zip(stops, self.march(encoding, stops), strict=True):
            yield values * np.exp(-self.operators.medium.common_rate * stop), comoving

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        for encoding in encodings:
            start = time.perf_counter()
            yield replace(self._echo(encoding), seconds=time.perf_counter() - start)

    def _echo(self, encoding: Encoding) -> Echo:
        operators, end = self.operators, encoding.profile.duration
        times = self.settings.field_times(encoding.profile)
        if not times.size and can_stop_half_way(operators, encoding):
            [(values, _)] = self._relaxing(encoding, np.array([end / 2]))
            norms = operators.by_compartment(
                (values.conj() * (operators.mass_matrix @ values)).real
            )
            density = operators.medium.density
            means = norms / np.where(density > 0, density, 1) / operators.volumes
            return Echo(np.asarray(means, complex), np.empty((0, len(values)), complex))
        stops, states = np.append(times, end), []
        for stop, (values, comoving) in zip(stops, self._relaxing(encoding, stops), strict=True):
            if comoving:
                states.append(values * from_comoving(operators, encoding, stop))
            else:
                states.append(
                    values * centre_phase(operators, encoding, stop)[operators.compartment]
                )
        # Endless tissue has a signal only at q = 0, which a rounded waveform just misses.
        last = values if operators.periodic else states[-1]
        means = operators.by_compartment(operators.weights * last) / operators.volumes
        return Echo(np.asarray(means, complex), np.array(states)[:-1])
