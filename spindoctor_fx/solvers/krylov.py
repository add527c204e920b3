"""Piecewise-constant gradients, by the matrix exponential in a shift-and-invert Krylov space."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import expm

from spindoctor_fx.core.arrays import Array, Complexes, Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.core.parallel import total
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.frame import Frame, Laboratory
from spindoctor_fx.solvers.linear import ShiftedSolvers
from spindoctor_fx.solvers.marching import Marching

_MOST_VECTORS = 80
_MOST_PHASE = 100.0
"""The radians of the outermost spin that one basis follows. More take more vectors at once."""

_UNSEEN = 8
"""The least factor by which an error counts less in a signal, since it oscillates in space.
`benchmarks/accuracy.py` checks the errors that result."""

_CHECK_EVERY = 3
_SAMPLES = 4


class Krylov(Marching):
    """Finds ξ(t) = exp(-t M⁻¹A) ξ(0) on each piece, with one factorization of A + shift M."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        super().__init__(operators, settings)
        tolerance = (settings.solver.rtol or settings.solver.accuracy) * 1e-4
        self._solvers = ShiftedSolvers(operators, self.stiffness, tolerance, room=2)
        self._tolerance, self._in_storage = tolerance, list[ShiftedSolvers]()
        # The basis, and M times it.
        self._basis = np.empty((2, _MOST_VECTORS + 1, operators.pattern.rows), complex)

    def _solvers_for(self, stored: bool) -> ShiftedSolvers:
        if not stored or self.operators.coefficients.stored_alike:
            return self._solvers
        if not self._in_storage:
            other = self.operators.stored
            self._in_storage.append(ShiftedSolvers(other, other.unrelaxed, self._tolerance, room=1))
        return self._in_storage[0]

    def frame(self, encoding: Encoding) -> Frame:
        return Laboratory(self.operators, encoding.axes)

    def march(self, encoding: Encoding, frame: Frame, stops: Floats) -> Iterator[Complexes]:
        operators, profile = self.operators, encoding.profile
        volumes = operators.volumes
        # |ΔS| ≤ √V ‖Δξ‖, so this norm of the error bounds that of every signal.
        scale = operators.coefficients.density @ volumes / np.sqrt(volumes.sum())
        allowed_in_all = self.settings.tolerance(operators, encoding) * scale
        if not self.settings.field_times(profile).size:
            allowed_in_all *= _UNSEEN
        state, stops = operators.initial.astype(complex), np.minimum(stops, profile.duration)
        yield from itertools.repeat(state, done := int(np.sum(stops <= 1e-12 * profile.duration)))
        for piece, start, end in profile.spans(0, stops[-1]):
            gradient = encoding.axes @ profile.coefficients[piece, 0]
            length = float(np.diff(profile.knots)[piece])
            phase = operators.terms.reach(gradient[:, None]) * length
            shift = max(10, phase) / length
            parts = math.ceil(max(phase, 1) * (end - start) / length / _MOST_PHASE)
            allowed = allowed_in_all / len(profile.constant) / parts
            solvers = self._solvers_for(bool(profile.is_stored((start + end) / 2)))
            solve, span = solvers.get(shift, gradient), (end - start) / parts
            for begin in start + span * np.arange(parts):
                within = stops[
                    done : np.searchsorted(stops, begin + span + 2e-12 * profile.duration)
                ]
                times = np.append(np.minimum(within - begin, span), span)
                *found, state = self._advance(state, times, shift, solve, allowed)
                done += len(found)
                yield from found

    def _advance(
        self,
        state: Complexes,
        times: Floats,
        shift: float,
        solve: Callable[[Array], Complexes],
        allowed: float,
        depth: int = 0,
    ) -> Complexes:
        """Return the state at rising times, by Arnoldi on (A + shift M)⁻¹ M in the norm of M."""
        comm, mass = self.operators.comm, self.operators.terms.mass_matrix
        basis, images = self._basis
        weighted = mass @ state
        norm = math.sqrt(abs(total(comm, np.vdot(state, weighted)[None])[0]))
        if norm == 0:
            return np.tile(state, (len(times), 1))
        basis[0], images[0] = state / norm, weighted / norm
        hessenberg = np.zeros((_MOST_VECTORS + 1, _MOST_VECTORS), complex)
        watched = times[[0, -1]] if len(times) > 1 else times  # The earliest converges last.
        before = np.zeros((_SAMPLES + len(watched) - 1, 0), complex)
        for size in range(1, _MOST_VECTORS + 1):
            vector, known = shift * solve(images[size - 1].copy()), basis[:size]
            for again in (False, True):
                overlaps = total(comm, (images[:size] @ vector.conj()).conj())
                if again and np.abs(overlaps).max() < 1e-12:
                    break
                vector -= overlaps @ known
                hessenberg[:size, size - 1] += overlaps
            weighted = mass @ vector
            rest = math.sqrt(abs(total(comm, np.vdot(vector, weighted)[None])[0]))
            exhausted = rest < 1e-12
            if exhausted or size % _CHECK_EVERY == 0:
                path = _small_path(hessenberg[:size, :size], shift * watched)
                change = path - np.pad(before, ((0, 0), (0, size - before.shape[1])))
                error = np.linalg.norm(change, axis=1).max() * norm
                # Two paths that have both died at once agree too, rightly or not.
                settled = error <= min(allowed, 0.05 * norm * np.linalg.norm(path[0]))
                if exhausted or (before.size and settled) or (size > 20 and error <= allowed):
                    if len(times) > len(watched):
                        path = _small_path(hessenberg[:size, :size], shift * times)
                    return np.asarray(
                        norm * np.vstack([path[_SAMPLES:], path[_SAMPLES - 1]]) @ known
                    )
                before = path
            hessenberg[size, size - 1] = rest
            basis[size], images[size] = vector / rest, weighted / rest
        if depth > 8:
            raise SimulationError('the Krylov method does not converge; use solver.method = "ts"')
        half, how = times[-1] / 2, (shift, solve, allowed / 2, depth + 1)
        early = self._advance(state, np.append(times[times <= half], half), *how)
        return np.vstack([early[:-1], self._advance(early[-1], times[times > half] - half, *how)])

    def destroy(self) -> None:
        """Free what PETSc holds."""
        for solvers in (self._solvers, *self._in_storage):
            solvers.destroy()


def _small_path(hessenberg: Complexes, times: Floats) -> Complexes:
    """Return the solution in the basis at even times up to the last time, and then at the others.

    The times are in units of 1/shift.
    """
    generator = np.eye(len(hessenberg)) - np.linalg.inv(hessenberg)
    step = expm(generator * times[-1] / _SAMPLES)
    path = [step[:, 0]]
    for _ in range(_SAMPLES - 1):
        path.append(step @ path[-1])
    return np.array(path + [expm(generator * time)[:, 0] for time in times[:-1]])
