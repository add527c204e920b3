"""Lay the numbers of a run out as labelled arrays."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.summary import MeshSummary
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.io.casefile import to_toml
from spindoctor_fx.io.dataset import b_tensors, diffusion, measurements, shape, signals
from spindoctor_fx.io.dataset.variables import SIGNAL_PREFIXES, Variables, variable
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.coefficients import Coefficients

if TYPE_CHECKING:  # They need MPI, which reading results and writing fits do not.
    from spindoctor_fx.models.adc.estimates import Encodings, Estimate
    from spindoctor_fx.solvers.base import Echo


@dataclass(frozen=True, eq=False)
class Solution:
    """A solution holds what the solvers found for one set of coefficients.

    Attributes:
        summary: The volumes and areas of the three-dimensional geometry.
        signals: The echo of each measurement, and then of each without its gradient, by model.
        encodings: The groups of measurements that differ in amplitude only.
        estimates: The ADCs of those groups, by model.
        field_mesh: The mesh of the echoes' fields.
        derivatives: The derivatives of the attenuation, by (measurement, parameter).
    """

    coefficients: Coefficients
    summary: MeshSummary
    signals: dict[str, list[Echo]]
    encodings: Encodings
    estimates: dict[str, Estimate]
    field_mesh: TaggedMesh | None
    derivatives: Floats | None = None


def of_point(case: Case, solution: Solution) -> Variables:
    """Return the variables that depend on the coefficients, but for the fields."""
    coefficients, summary = solution.coefficients, solution.summary
    variables = shape.compartments(coefficients, summary)
    variables |= signals.free(case, coefficients, summary.volumes)
    for model, echoes in solution.signals.items():
        found = np.array([echo.means for echo in echoes]) * summary.volumes
        variables |= signals.signals(found, SIGNAL_PREFIXES[model])
    if echoes := solution.signals.get("btpde", []):
        seconds = [echo.seconds for echo in echoes[: len(echoes) // 2]]
        variables["seconds"] = variable("measurement", seconds, "time to solve", "s")
    if solution.derivatives is not None:
        meaning = "derivative of the attenuation, in the parameter's bare unit"
        variables["derivative"] = variable("measurement parameter", solution.derivatives, meaning)
    return variables | diffusion.variables(solution.estimates)


def collect(case: Case, solution: Solution) -> xr.Dataset:
    """Return the dataset of a result."""
    coefficients, summary = solution.coefficients, solution.summary
    variables = of_point(case, solution) | shape.boundaries(case, coefficients, summary)
    variables |= shape.cells(case, coefficients.enlargement) | measurements.waveforms(case)
    variables |= b_tensors.variables(case)
    if solution.field_mesh is not None:
        echoes = solution.signals["btpde"][: len(acquisition_of(case.protocol).measurements)]
        variables |= signals.fields(case, coefficients, echoes, solution.field_mesh)
    attributes: dict[str, Any] = {"case": to_toml(case, defaults=True)}
    attributes["geometry"] = case.geometry.kind
    coordinates = measurements.coordinates(case) | {
        "compartment": variable("compartment", coefficients.graph.numbers, "compartment number"),
        "label": variable("compartment", coefficients.graph.labels, "compartment label"),
    }
    if case.output.derivatives:
        coordinates["parameter"] = variable("parameter", case.output.derivatives, "parameter")
    data = xr.Dataset(variables, coordinates, attributes)
    return diffusion.with_coordinates(data, solution.encodings, list(solution.estimates))
