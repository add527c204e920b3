"""Build the variables for the signals and the magnetization."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from spindoctor_fx.case.options import field_times
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.geometry.mesh.simplex import oriented
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.io.dataset.variables import Variables, variable
from spindoctor_fx.physics.acquisition.measurements import Measurement
from spindoctor_fx.physics.acquisition.powder import Powder
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.coefficients import Coefficients

if TYPE_CHECKING:  # It needs MPI, which reading results and writing fits do not.
    from spindoctor_fx.solvers.base import Echo


def _ratio(signal: Array, reference: Array) -> Array:
    """Return the attenuation, or NaN where there is no signal to attenuate."""
    return np.asarray(signal.real / np.where(reference > 0, reference, np.nan))


def signals(both: Array, model: str = "") -> Variables:
    """Return the signals, from rows for each measurement and then for each at b = 0."""
    parts, references = np.split(both, 2)
    references = references.real
    total, reference = parts.sum(axis=1), references.sum(axis=1)
    variables: Variables = {}
    for prefix, dims, signal, at_rest in (
        (model, "measurement", total, reference),
        (f"{model}compartment_", "measurement compartment", parts, references),
    ):
        variables |= {
            f"{prefix}signal": variable(dims, signal, "integral of the magnetization", "um^3"),
            f"{prefix}signal_b0": variable(dims, at_rest, "signal at b = 0", "um^3"),
            f"{prefix}attenuation": variable(dims, _ratio(signal, at_rest), "attenuation S/S(b=0)"),
        }
    return variables


def fields(
    case: Case, coefficients: Coefficients, echoes: Sequence[Echo], mesh: TaggedMesh
) -> Variables:
    """Return the magnetization at the stored times, with its mesh."""
    count = max(len(echo.fields) for echo in echoes)
    times = np.full((len(echoes), count), np.nan)
    values = np.full((len(echoes), count, len(mesh.points)), np.nan, complex)
    rows = acquisition_of(case.protocol).measurements
    for index, (row, echo) in enumerate(zip(rows, echoes, strict=True)):
        if len(echo.fields):
            times[index, : len(echo.fields)] = field_times(case.output, row.unit.profile.duration)
            values[index, : len(echo.fields)] = echo.fields
    cells = oriented(mesh).cells.astype(np.int32)
    return {
        "magnetization": variable("measurement snapshot node", values, "transverse magnetization"),
        "time": variable("measurement snapshot", times, "time", "us"),
        "position": variable("node xyz", mesh.points, "position", "um"),
        "element_nodes": variable("element corner", cells, "nodes of each tetrahedron, from 0"),
        "element_compartment": variable(
            "element", coefficients.graph.numbers[mesh.tags], "compartment"
        ),
    }


def _free_powders(rows: list[Measurement], coefficients: Coefficients, accuracy: float) -> Floats:
    """Return the mean decays without walls, by (measurement or reference, row, compartment)."""
    # A tensor's mean depends on its eigenvalues alone, and a diagonal one has three mirrors.
    values, which = np.unique(np.linalg.eigvalsh(coefficients.tensors), False, True, axis=0)
    powder = Powder(coefficients.fastest, accuracy, mirrors=(0, 1, 2))
    decays = np.empty((2, len(rows), len(values)))
    for index, row in enumerate(rows):
        for side, encoding in enumerate((row.encoding, row.reference)):
            rotations, weights = powder.rule(encoding, row.reference)
            diagonals = np.vecdot(rotations @ encoding.b_tensor, rotations)
            decays[side, index] = weights @ np.exp(-diagonals @ values.T)
    return decays[..., which.ravel()]


def free(case: Case, coefficients: Coefficients, volumes: Floats) -> Variables:
    """Return the signal and the ADC that the same spins would give without any walls."""
    rows = acquisition_of(case.protocol).measurements
    profiles = {row.unit.profile for row in rows}
    left = {
        p: p.kept(p.duration) * np.exp(-coefficients.relaxation(p, p.duration)) for p in profiles
    }
    relaxed = coefficients.density * volumes * np.array([left[row.unit.profile] for row in rows])
    tensors = [[row.encoding.b_tensor for row in rows], [row.reference.b_tensor for row in rows]]
    exponents = np.einsum("smij,cij->smc", tensors, coefficients.tensors)
    decays = np.exp(-exponents)
    if rows[0].powder and not coefficients.isotropic:
        decays = _free_powders(rows, coefficients, case.solver.accuracy)
    signal, at_rest = np.sum(relaxed * decays, axis=2)
    adc = np.average(coefficients.diffusivity, weights=coefficients.density * volumes)
    return {
        "free_signal": variable("measurement", signal, "signal of free diffusion", "um^3"),
        "free_attenuation": variable("measurement", _ratio(signal, at_rest), "its attenuation"),
        "free_adc": variable("", adc, "ADC of free diffusion", "mm^2/s"),
    }
