"""The Kärger model, for pulses of any shape: well-mixed compartments that exchange water.

    dm_i/dt = -(|q(t)|² D_i + 1/T2_i + ρ_s A_i / V_i) m_i + Σ_j κ A_ij (m_j / V_j - m_i / V_i)

m is a compartment's signal, and D is its HADC for the same encoding.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry.mesh.summary import OUTSIDE, MeshSummary
from spindoctor_fx.models.base import Assign, Model, evaluate
from spindoctor_fx.physics.acquisition.encoding import Encoding, by_profile
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings

_BATCH = 5000
"""The number of unknowns that are stepped together. More share Python's overhead, and the steps."""


def _losses(coefficients: Coefficients, summary: MeshSummary) -> Any:
    """Return the matrix of relaxation and exchange, which acts on m / V."""
    count, areas = len(summary.volumes), np.trace(summary.normals, axis1=1, axis2=2)
    area_of = dict(zip(map(tuple, summary.sides.tolist()), areas, strict=True))
    outer = np.array([area_of.get((index, OUTSIDE), 0) for index in range(count)])
    interfaces = coefficients.graph.interfaces
    conductance = coefficients.permeability * [area_of[a, b] for a, b in interfaces.tolist()]
    places = (np.arange(len(interfaces)).repeat(2), interfaces.ravel())
    signs, shape = np.tile([1.0, -1.0], len(interfaces)), (len(interfaces), count)
    jumps = sparse.csr_array((signs, places), shape)
    rates = (conductance[:, None] * coefficients.sides**2).ravel()
    fluxes = sparse.csr_array((signs * rates, places), shape)
    relaxation = summary.volumes / coefficients.t2 + coefficients.relaxivity * outer
    losses = jumps.T @ fluxes + sparse.diags_array(relaxation)
    return sparse.diags_array(1 / summary.volumes) @ losses


def _march(
    losses: Sequence[Any], density: Floats, encodings: Sequence[Encoding], adc: Floats
) -> Floats:
    """Return m / V at the echo by (encoding, compartment), for encodings of one profile.

    The `losses` are those out of storage, and those in it.
    """
    from scipy.integrate import solve_ivp

    profile, axes = encodings[0].profile, np.array([encoding.axes for encoding in encodings])
    state, ends = np.tile(density, len(encodings)), [0, *np.ravel(profile.stored), profile.duration]

    @lru_cache(8)  # Each iteration of a step asks for the same three times.
    def rates(time: float) -> Floats:
        return np.ravel(np.sum((axes @ profile.integral(time)) ** 2, axis=1)[:, None] * adc)

    for start, end in itertools.pairwise(np.unique(ends).tolist()):
        stored = bool(profile.is_stored((start + end) / 2))
        blocks = sparse.kron(sparse.eye_array(len(encodings)), losses[stored], "csc")
        longest = profile.time_scale if profile.peak and not stored else np.inf
        solved = solve_ivp(
            lambda time, values, blocks=blocks: -(blocks @ values) - rates(time) * values,
            (start, end),
            state,
            "Radau",
            t_eval=[end],
            jac=lambda time, _, blocks=blocks: -(blocks + sparse.diags_array(rates(time))),
            max_step=longest,
            rtol=1e-9,
            atol=1e-12 * density.max(),
        )
        if not solved.success:
            raise SimulationError(
                "the Kärger model does not converge; check the units of the input"
            )
        state = solved.y[:, 0]
    return np.asarray(state.reshape(adc.shape) * profile.kept(profile.duration))


@dataclass(frozen=True)
class Karger(Model):
    """The Kärger model of a geometry, given the HADC's form for each time profile."""

    summary: MeshSummary
    forms: dict[Profile, Floats]

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        losses = [_losses(own, self.summary) for own in (coefficients, coefficients.stored)]
        count = len(self.summary.volumes)
        mine = [encodings[index] for index in assign(np.ones(len(encodings)))]
        means: dict[Encoding, Floats] = {}
        for profile, group in by_profile(mine).items():
            for batch in itertools.batched(group, 1 + _BATCH // count):
                adc = [
                    evaluate(self.forms[profile], e) / e.b if e.b else np.zeros(count)
                    for e in batch
                ]
                found = _march(losses, coefficients.density, batch, np.array(adc))
                means |= zip(batch, found, strict=True)
        yield from (Echo(means[encoding] + 0j) for encoding in mine)
