"""What the time integrators have in common: their settings, their protocol and their result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np

from spindoctor_fx.case.options import Solver
from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.discretization.resolution import TIME_SHARE
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile

if TYPE_CHECKING:
    from spindoctor_fx.solvers.modal.store import BasisStore


def no_fields(_profile: Profile) -> Floats:
    """Ask for the magnetization at no time."""
    return np.empty(0)


@dataclass(frozen=True)
class Settings:
    """The options of the integrators.

    Attributes:
        solver: The user's options, or stricter ones.
        field_times: The function from a time profile to the times of its fields, in µs.
        space_controlled: Whether the mesh was chosen to meet the accuracy.
        groups: The number of groups of ranks that share out the encodings.
        bases: The store of the modal basis.
        borrow: Whether the basis that was kept last serves, whatever it was made for.
        rough_fields: Whether the fields need be no better than a modal basis makes them.
        basis_accuracy: The accuracy of a modal basis, if it is less than that of the steps. The
            error of a basis is smooth in b, so differences between b-values do not magnify it.
    """

    solver: Solver
    field_times: Callable[[Profile], Floats] = no_fields
    space_controlled: bool = True
    groups: int = 1
    bases: "BasisStore | None" = None
    borrow: bool = False
    rough_fields: bool = False
    basis_accuracy: float | None = None

    def automatic(self, **changes: Any) -> Self:
        """Return these settings with the method and the frame left to us, and without a store."""
        method = "analytical" if self.solver.method == "analytical" else "auto"
        solver = self.solver.replace(method=method, frame="auto", **changes)
        return replace(self, solver=solver, bases=None, borrow=False)

    def stops(self, profile: Profile, closed: bool) -> tuple[Floats, bool]:
        """Return the times at which the state is needed, and whether the last is half the echo.

        The second half of a mirrored gradient is the adjoint of the first, so the signal of a
        `closed` compartment is ∫|M|²/ρ at half the echo time. This is decided only here.
        """
        times = self.field_times(profile)
        half_way = closed and profile.mirrored and not times.size
        return np.append(times, profile.duration / (1 + half_way)), half_way

    def tolerance(self, operators: Operators, encoding: Encoding) -> float:
        """Return the error that is allowed in time, as a part of the initial magnetization.

        The relaxation that all compartments share is left out of that, since it is applied exactly.
        The tolerance shrinks with what the rest leaves, and with a weak gradient, so that
        attenuations and the ADC are as good as the signal.
        """
        coefficients = operators.coefficients
        weights = coefficients.density * operators.volumes
        rates = operators.decay - coefficients.common_rate
        left = np.average(np.exp(-encoding.profile.duration * rates), weights=weights)
        left *= np.average(coefficients.scale, weights=weights)
        weakness = np.clip(encoding.b * coefficients.slowest or 1, 1e-4, 1) ** 0.5
        plain = self.solver.rtol or TIME_SHARE * self.solver.accuracy
        return float(max(plain * max(left, 1e-6) * weakness, 1e-12))

    def tolerances(self, operators: Operators, encodings: Sequence[Encoding]) -> Floats:
        """Return the `tolerance` of each encoding, for signals that have all their relaxation."""
        times = np.array([encoding.profile.duration for encoding in encodings])
        left = np.exp(-operators.coefficients.common_rate * times)
        return np.asarray(left * [self.tolerance(operators, encoding) for encoding in encodings])


@dataclass(frozen=True, eq=False)
class Echo:
    """The outcome of one encoding.

    Attributes:
        means: The mean magnetization of each compartment at the echo. A model of the ADC puts
            its quadratic form here.
        fields: The magnetization, by (time, unknown).
        seconds: The time that it took to solve.
        method: The name of the integrator; empty, if there was no need.
    """

    means: Complexes
    fields: Complexes = field(default_factory=lambda: np.empty((0, 0), complex))
    seconds: float = 0.0
    method: str = ""

    def conjugate(self) -> "Echo":
        """Return the outcome of the opposite gradient."""
        return replace(self, means=self.means.conj(), fields=self.fields.conj())

    def without_fields(self) -> "Echo":
        """Return what is small enough to send to all ranks."""
        return Echo(self.means, seconds=self.seconds, method=self.method)


def worst_error(changes: Complexes) -> Floats:
    """Return the largest change of any signal or of their sum, given by (..., compartment)."""
    return np.asarray(np.maximum(np.abs(changes).max(axis=-1), np.abs(changes.sum(axis=-1))))


class Integrator(Protocol):
    """A way to integrate the Bloch-Torrey equation. It is collective over the operators' ranks."""

    def solve(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """Yield an echo for each encoding, in order, as soon as it is known."""

    def destroy(self) -> None:
        """Free what PETSc holds."""
