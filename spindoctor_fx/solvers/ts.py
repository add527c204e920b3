"""The general method: any waveform on any mesh, by PETSc TS."""

from collections.abc import Iterator

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.arrays import Complexes, Floats
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Marching, Settings
from spindoctor_fx.solvers.frame import is_comoving, swept_phase
from spindoctor_fx.solvers.stages import Stages, System
from spindoctor_fx.solvers.stepping import Control, integrate, volume_weighted

_FEW_LOBES = 16


class TimeStepping(Marching):
    """Steps each encoding in the frame that suits it."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        super().__init__(operators, settings)
        self._stages = Stages(operators, self.stiffness)
        self._weights = volume_weighted(self._stages)

    def march(self, encoding: Encoding, stops: Floats) -> Iterator[tuple[Complexes, bool]]:
        comoving = is_comoving(self.operators, encoding, self.settings)
        system = self._comoving(encoding) if comoving else self._laboratory(encoding)
        control = self._control(encoding, comoving)
        for state in integrate(self._stages, system, self.operators.initial, stops, control):
            yield state, comoving

    def _laboratory(self, encoding: Encoding) -> System:
        """A = S + i γg(t)·J."""
        operators, profile = self.operators, encoding.profile
        steady = profile.constant if np.sum(~profile.silent) <= _FEW_LOBES else profile.silent
        gradients = profile.coefficients[:, 0] @ encoding.axes.T
        return System(
            profile,
            np.array([self.stiffness, *map(operators.moment, encoding.axes.T)]).T,
            factors=lambda time, piece: np.append(1, 1j * profile(time, piece)),
            gradient=lambda piece: gradients[piece] if steady[piece] else None,
            hermitian=not encoding.b,
            continuous=False,
        )

    def _comoving(self, encoding: Encoding) -> System:
        """A = S + i q(t)·drift + q(t)·σ q(t) M."""
        operators = self.operators
        axes, (first, second) = encoding.axes.T, np.triu_indices(encoding.profile.channels)
        masses = map(operators.diffusive_mass, axes[first], axes[second])

        def factors(time: float, piece: int) -> Complexes:
            integral = encoding.profile.integral(time, piece)
            squares = integral[first] * integral[second] * (1 + (first != second))
            return np.array([1, *squares, *(1j * integral)])

        return System(
            encoding.profile,
            np.array([self.stiffness, *masses, *map(operators.drift, axes)]).T,
            factors,
            gradient=lambda _: None,
            hermitian=True,
            continuous=True,
        )

    def _control(self, encoding: Encoding, comoving: bool) -> Control:
        operators, solver, profile = self.operators, self.settings.solver, encoding.profile
        density = np.average(operators.medium.density, weights=operators.volumes)
        # The errors of the steps add up, and there are more steps the more that turns.
        phase = 0 if comoving else swept_phase(operators, encoding)
        turns = phase / 20 + min(np.sum(~profile.constant), 100) / 2
        tolerance = self.settings.tolerance(operators, encoding) / (4 + turns)
        turning = 0 if comoving else operators.reach(encoding.axes) * profile.peak

        def first_step(piece: int) -> float:
            rate = 6 / np.diff(profile.knots)[piece] + (0 if profile.silent[piece] else turning)
            return float(12 * tolerance**0.25 / rate)

        least_energy = comoving and not self._stages.factorized
        atol = tolerance * density * self._weights
        return Control(
            rtol=solver.rtol or 0.0,
            atol=atol if solver.atol is None else np.full_like(atol, solver.atol),
            # A stage solves for a change, so its error falls with the signal's own change.
            # That of conjugate gradients is orthogonal to the solution; the others' is not.
            linear_rtol=min((solver.rtol or solver.accuracy) / (1 + turns), 1e-3)
            / (1 if least_energy else 5),
            first_step=first_step,
            curved_step=12 * tolerance**0.25 * profile.time_scale if encoding.b else np.inf,
        )

    def destroy(self) -> None:
        self._stages.destroy()
