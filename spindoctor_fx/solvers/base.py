"""What the time integrators have in common: their settings, their protocol and their result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from mpi4py import MPI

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
        peers: The ranks that each hold this whole problem, and share the building of its bases.
        protocol: All the encodings that a local basis must be good for.
        keeps_fields: Whether the run keeps the magnetization, which needs a richer local basis.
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
    peers: MPI.Intracomm = field(default_factory=lambda: MPI.COMM_SELF)
    protocol: Sequence[Encoding] = ()
    keeps_fields: bool = False
    bases: "BasisStore | None" = None
    borrow: bool = False
    rough_fields: bool = False
    basis_accuracy: float | None = None

    def automatic(self, **changes: Any) -> Self:
        """Return these settings with the method and the frame left to us, and without a store."""
        method = self.solver.method if self.solver.method in ("analytical", "local") else "auto"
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
        return float(self.tolerances(operators, [encoding], relaxed=False)[0])

    def tolerances(
        self, operators: Operators, encodings: Sequence[Encoding], relaxed: bool = True
    ) -> Floats:
        """Return the `tolerance` of each encoding; if `relaxed`, for fully relaxed signals."""
        coefficients = operators.coefficients
        weights = (
            coefficients.density * operators.volumes / (coefficients.density @ operators.volumes)
        )
        profiles = {e.profile.timing: e.profile for e in encodings}
        which = list(map(list(profiles).index, (e.profile.timing for e in encodings)))
        stored = np.array([[p.stored_until(p.duration)] for p in profiles.values()])
        times = np.array([[p.duration] for p in profiles.values()]) - stored
        common = np.array(
            [coefficients.common_relaxation(p, p.duration) for p in profiles.values()]
        )
        left = (
            np.exp(common[:, None] - times * operators.decay - stored / coefficients.t1) @ weights
        )
        left = np.maximum(left * (coefficients.scale @ weights), 1e-6)[which]
        weakness = np.clip([e.b * coefficients.slowest or 1 for e in encodings], 1e-4, 1) ** 0.5
        found = np.maximum(
            (self.solver.rtol or TIME_SHARE * self.solver.accuracy) * left * weakness, 1e-12
        )
        return np.asarray(found * np.exp(-common * relaxed)[which])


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


class Integrator(Protocol):
    """A way to integrate the Bloch-Torrey equation. It is collective over the operators' ranks."""

    def solve(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """Yield an echo for each encoding, in order, as soon as it is known."""

    def destroy(self) -> None:
        """Free what PETSc holds."""
