"""Laying the numbers of a run out as labelled arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.acquisition.protocol import Measurement
from spindoctor_fx.analysis.karger import karger_signals
from spindoctor_fx.analysis.low_b import Sampler
from spindoctor_fx.arrays import Floats
from spindoctor_fx.case import Case
from spindoctor_fx.dataset import diffusion, measurements, shape, signals
from spindoctor_fx.dataset.variables import variable
from spindoctor_fx.formats.casefile import to_toml
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.summary import MeshSummary
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.solvers.base import Echo


@dataclass(frozen=True, eq=False)
class Solution:
    """What the solvers found for one medium.

    Attributes:
        summary: Of the solid.
        echoes: Of each measurement, and then of each one without its gradient.
        forms: The quadratic form of "hadc" and of "sta" for each sequence, if it is needed.
        sample: Solves the Bloch-Torrey equation at the low b-values that the ADC takes.
        field_mesh: What the echoes' fields are on.
    """

    medium: Medium
    summary: MeshSummary
    echoes: Sequence[Echo]
    forms: dict[str, list[Floats]]
    sample: Sampler
    field_mesh: TaggedMesh | None = None


def collect(case: Case, solution: Solution) -> xr.Dataset:
    """Everything that a result holds."""
    medium, summary, rows = solution.medium, solution.summary, case.protocol._measurements
    variables = shape.compartments(medium, summary) | shape.boundaries(case, medium, summary)
    variables |= shape.cells(case) | measurements.waveforms(case)
    variables |= signals.free(case, medium, summary.volumes)
    if echoes := solution.echoes:
        variables |= signals.signals(np.array([echo.means for echo in echoes]) * summary.volumes)
        seconds = [echo.seconds for echo in echoes[: len(rows)]]
        variables["seconds"] = variable("measurement", seconds, "time to solve", "s")
    if solution.field_mesh is not None:
        variables |= signals.fields(case, medium, echoes[: len(rows)], solution.field_mesh)
    if "karger" in case.solver.models:
        found = karger_signals(medium, summary, rows, solution.forms["hadc"])
        variables |= signals.signals(found.astype(complex), "karger_")
    attributes: dict[str, Any] = {"case": to_toml(case, defaults=True)}
    attributes["geometry"] = case.geometry.kind
    if height := getattr(case.geometry, "height", None):
        attributes["height"] = height
    coordinates = measurements.coordinates(case) | {
        "compartment": variable("compartment", medium.anatomy.numbers, "compartment number"),
        "label": variable("compartment", medium.anatomy.labels, "compartment label"),
    }
    data = xr.Dataset(variables, coordinates, attributes)

    def karger(wanted: Sequence[Measurement], _precise: bool) -> Floats:
        return signals.attenuations(karger_signals(medium, summary, wanted, solution.forms["hadc"]))

    samplers = {"btpde": solution.sample, "karger": karger}
    return diffusion.with_adc(data, case, medium, solution.forms, samplers)
