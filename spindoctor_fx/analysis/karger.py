"""The Kärger model, for pulses of any shape: well-mixed compartments that exchange water.

    dm_i/dt = -(|q(t)|² D_i + 1/T2_i + ρ_s A_i / V_i) m_i + Σ_j κ A_ij (m_j / V_j - m_i / V_i)

m is a compartment's signal, and D is its HADC for the same encoding.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.protocol import Measurement
from spindoctor_fx.analysis.adc import evaluate
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import SimulationError
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.summary import OUTSIDE, MeshSummary

_BATCH = 5000
"""Unknowns that are stepped together."""


def _losses(medium: Medium, summary: MeshSummary) -> Any:
    """The matrix of relaxation and exchange, for m over V."""
    count, areas = len(summary.volumes), np.trace(summary.normals, axis1=1, axis2=2)
    area_of = dict(zip(map(tuple, summary.sides.tolist()), areas, strict=True))
    outer = np.array([area_of.get((index, OUTSIDE), 0) for index in range(count)])
    contacts = medium.anatomy.contacts
    conductance = medium.permeability * [area_of[a, b] for a, b in contacts.tolist()]
    places = (np.arange(len(contacts)).repeat(2), contacts.ravel())
    signs, shape = np.tile([1.0, -1.0], len(contacts)), (len(contacts), count)
    jumps = sparse.csr_array((signs, places), shape)
    fluxes = sparse.csr_array(
        (signs * (conductance[:, None] * medium.sides**2).ravel(), places), shape
    )
    relaxation = summary.volumes / medium.t2 + medium.relaxivity * outer
    return sparse.diags_array(1 / summary.volumes) @ (
        jumps.T @ fluxes + sparse.diags_array(relaxation)
    )


def _march(losses: Any, density: Floats, encodings: Sequence[Encoding], adc: Floats) -> Floats:
    """m over V at the echo, by (encoding, compartment). The encodings have one profile."""
    from scipy.integrate import solve_ivp

    profile, axes = encodings[0].profile, np.array([encoding.axes for encoding in encodings])
    blocks = sparse.kron(sparse.eye_array(len(encodings)), losses, "csc")

    def rates(time: float) -> Floats:
        return np.ravel(np.sum((axes @ profile.integral(time)) ** 2, axis=1)[:, None] * adc)

    solved = solve_ivp(
        lambda time, state: -(blocks @ state) - rates(time) * state,
        (0, profile.duration),
        np.tile(density, len(encodings)),
        "Radau",
        t_eval=[profile.duration],
        jac=lambda time, _: -(blocks + sparse.diags_array(rates(time))),
        max_step=profile.time_scale,
        rtol=1e-9,
        atol=1e-12 * density.max(),
    )
    if not solved.success:
        raise SimulationError("the Kärger model does not converge; check the units of the input")
    return np.asarray(solved.y.reshape(adc.shape))


def karger_signals(
    medium: Medium, summary: MeshSummary, rows: Sequence[Measurement], hadc: Sequence[Floats]
) -> Floats:
    """By compartment: of each measurement, and then of each one without its gradient."""
    losses, count = _losses(medium, summary), len(summary.volumes)
    means = np.empty((2, len(rows), count))
    for number, form in enumerate(hadc, start=1):
        members = [index for index, row in enumerate(rows) if row.sequence == number]
        for batch in itertools.batched(members, 1 + _BATCH // count):
            encodings = [
                Encoding(rows[i].unit.profile, np.sqrt(rows[i].b) * rows[i].unit.axes)
                for i in batch
            ]
            adc = np.array([*(evaluate(form, rows[i].unit) for i in batch), np.zeros(count)])
            found = _march(losses, medium.density, [*encodings, encodings[0]], adc)
            means[0, list(batch)], means[1, list(batch)] = found[:-1], found[-1]
    return np.asarray(means.reshape(-1, count) * summary.volumes)
