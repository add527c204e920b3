"""The general method: any waveform on any mesh, by PETSc TS."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.frame import Frame, IntegratingFactor, choose_frame, swept_phase
from spindoctor_fx.solvers.marching import Marching
from spindoctor_fx.solvers.stages import Stages, System
from spindoctor_fx.solvers.stepping import Control, integrate, volume_weighted

_FEW_LOBES = 16


class TimeStepping(Marching):
    """Steps each encoding in the frame that suits it."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        super().__init__(operators, settings)
        self._stages = Stages(operators, self.stiffness)
        self._weights = volume_weighted(self._stages)

    def frame(self, encoding: Encoding) -> Frame:
        return choose_frame(self.operators, encoding, self.settings)

    def march(self, encoding: Encoding, frame: Frame, stops: Floats) -> Iterator[Complexes]:
        profile, drive = encoding.profile, frame.drive(encoding.profile)
        steady = profile.constant if np.sum(~profile.silent) <= _FEW_LOBES else profile.silent
        turns = partial(frame.turns, profile) if isinstance(frame, IntegratingFactor) else None
        turned = turns is not None
        steady = (profile.silent if turned else steady) & (not frame.comoving)
        gradients = profile.coefficients[:, 0] @ encoding.axes.T
        stored, matrices = (
            profile.is_stored(profile.knots[1:] - np.diff(profile.knots) / 2),
            frame.matrices(),
        )
        if stores := stored.any() and not self.operators.coefficients.stored_alike:
            matrices.append(self.operators.stored.unrelaxed - self.stiffness)
            steady = steady & ~stored

        def factors(time: float, piece: int) -> Complexes:
            own = frame.factors(drive(time, piece)[:, None])[:, 0]
            return np.concatenate([[1], own, stored[piece : piece + int(stores)]])

        system = System(
            profile,
            np.array([self.operators.mass, self.stiffness, *matrices]).T,
            factors=factors,
            gradient=lambda piece: gradients[piece] if steady[piece] else None,
            hermitian=frame.comoving or turned or not encoding.b,
            continuous=frame.comoving,
            turns=turns,
        )
        control = self._control(encoding, frame.comoving or turned)
        return integrate(self._stages, system, self.operators.initial, stops, control)

    def _control(self, encoding: Encoding, comoving: bool) -> Control:
        operators, solver, profile = self.operators, self.settings.solver, encoding.profile
        density = np.average(operators.coefficients.density, weights=operators.volumes)
        # The errors of the steps add up, and there are more steps the more that turns.
        phase = 0 if comoving else swept_phase(operators, encoding)
        turns = phase / 20 + min(np.sum(~profile.constant), 100) / 2
        tolerance = self.settings.tolerance(operators, encoding) / (4 + turns)
        turning = 0 if comoving else operators.terms.reach(encoding.axes) * profile.peak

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
        """Free what PETSc holds."""
        self._stages.destroy()
