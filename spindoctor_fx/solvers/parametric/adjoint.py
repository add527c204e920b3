"""Derivatives on the full equations or in a local basis, by the integrators of a run.

dS/dθ = -∫ λ(t)ᵀ (dA/dθ) ξ(t) dt. The adjoint λ solves the Bloch-Torrey equation for the gradient
played backwards, so one more solve gives the derivatives by all parameters. For a mirrored gradient
and an even density it is the conjugate of the solution, and costs nothing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.core.parallel import total
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding, spanned
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Variation
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.modal.collocation import gauss
from spindoctor_fx.solvers.modal.steps import LEVELS, two_sided_steps
from spindoctor_fx.solvers.parametric.expansion import Expansion, by_factors, by_parameters
from spindoctor_fx.solvers.parametric.terms import entries_of, frame_of
from spindoctor_fx.solvers.selection import Selection, estimate_seconds

_LAYER = 0.05
"""The shortest transient that the quadrature follows at first, over the gradient's time scale."""


def _quadrature(profile: Profile, accuracy: float) -> tuple[Floats, Floats]:
    level = int(accuracy < 5e-4) + int(accuracy < 5e-5)
    scale = profile.time_scale if profile.peak else profile.duration
    steps = two_sided_steps(profile, (0, 0), _LAYER * scale / 6**level, level)
    points, shares = gauss(LEVELS[level][0])
    times = (np.cumsum(steps) - steps)[:, None] + steps[:, None] * points
    return times.ravel(), np.outer(steps, shares).ravel()


class AdjointSolver:
    """Has the call of a `ReducedSolver`, at the one point of its operators. It is collective.

    Its weights must be equal wherever water is exchanged.
    """

    def __init__(self, operators: Operators, settings: Settings) -> None:
        self._operators, self._settings = operators, settings
        self.centres: Floats = operators.terms.centres * (not operators.terms.periodic)

    def _echoes(
        self, operators: Operators, encodings: Sequence[Encoding], times: dict[Profile, Floats]
    ) -> Iterator[Echo]:
        """Yield the echoes without the phase of their frame."""
        settings = replace(self._settings.automatic(), groups=1, peers=MPI.COMM_SELF)
        if operators.terms.local:
            # The cost of patches is overestimated when they keep many fields, so this is without.
            one_by_one, in_patches = estimate_seconds(operators, settings, encodings)
            if in_patches < one_by_one:
                settings = replace(settings, solver=settings.solver.replace(method="modal"))
        settings = replace(settings, field_times=times.__getitem__)
        selection = Selection(operators, settings, encodings)
        frame = frame_of(operators, spanned(encodings))
        for encoding, echo in zip(encodings, selection.solve(range(len(encodings))), strict=True):
            for values, time in zip(echo.fields, times[encoding.profile], strict=True):
                values /= frame.phase(encoding.q(time))
            left = encoding.q(encoding.profile.duration)[: self.centres.shape[1]]
            yield replace(echo, means=echo.means * np.exp(1j * self.centres @ left))

    def __call__(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        variations: Sequence[Variation],
        weights: Complexes,
        tolerance: float,
    ) -> tuple[Complexes, Floats]:
        operators, own = self._operators, self._operators.coefficients
        expansion = Expansion.spanning(
            [coefficients], variations, spanned(encodings), operators.terms.periodic
        )
        entries, accuracy = entries_of(expansion, operators), self._settings.solver.accuracy
        rules = {p: _quadrature(p, accuracy) for p in {e.profile for e in encodings}}
        even = (own.balanced and own.exchanging) or not np.ptp(own.density)
        # The adjoint starts from `scale`, which in these cases is a multiple of the initial state.
        scale, ratio = own.scale, 1 / own.density.max() if even else 1
        mirrors = {p: p.backwards() for p in rules if not (even and p.mirrored)}
        times = {p: rule[0] for p, rule in rules.items()}
        times |= {mirror: p.duration - times[p][::-1] for p, mirror in mirrors.items()}
        played = [e.scaled(coefficients.enlargement) for e in encodings]
        backwards = [Encoding(mirrors[e.profile], e.axes) for e in played if e.profile in mirrors]
        dual = operators if even else Operators(operators.terms, replace(own, density=scale))
        adjoints = self._echoes(dual, backwards, times) if backwards else iter(())
        signals, slopes = [], []
        echoes = self._echoes(operators, played, times)
        for echo, encoding, factors in zip(echoes, encodings, weights, strict=True):
            nodes, shares = rules[encoding.profile]
            adjoint = next(adjoints) if encoding.profile in mirrors else echo.conjugate()
            adjoint = replace(adjoint, means=ratio * adjoint.means, fields=ratio * adjoint.fields)
            weighted = adjoint.fields[::-1].T * np.outer(factors[operators.compartment], shares)
            states, in_time = echo.fields.T[..., None], expansion.in_time([encoding], nodes)
            multiply = operators.pattern.multiply
            sums = total(
                operators.comm, by_factors(entries, multiply, in_time, states, weighted[..., None])
            )
            signals.append(echo.means * scale * operators.volumes)
            first, last = (
                (factors * v).real[None] for v in (adjoint.means * operators.volumes, signals[-1])
            )
            slopes.append(by_parameters(expansion, coefficients, variations, sums, (first, last)))
        next(adjoints, None)  # Its integrators are freed at its end.
        return np.array(signals), np.vstack(slopes)
