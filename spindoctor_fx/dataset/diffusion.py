"""The part of a dataset with the apparent diffusion coefficients."""

import numpy as np
import xarray as xr

from spindoctor_fx.analysis.adc import Encodings, Estimate
from spindoctor_fx.analysis.tensor import fractional_anisotropy, mean_diffusivity
from spindoctor_fx.arrays import Floats
from spindoctor_fx.case import Case
from spindoctor_fx.dataset.variables import Variables, variable
from spindoctor_fx.formats.tables import SIGNAL_PREFIXES
from spindoctor_fx.medium import Medium
from spindoctor_fx.options import MODELS


def _estimates(
    data: xr.Dataset,
    case: Case,
    medium: Medium,
    encodings: Encodings,
    forms: dict[str, list[Floats]],
) -> dict[str, Estimate]:
    weights, estimates = medium.density * data["volume"].values, {}
    for model in (model for model in MODELS if model in case.solver.models):
        if model in SIGNAL_PREFIXES:
            names = (f"{SIGNAL_PREFIXES[model]}{part}attenuation" for part in ("compartment_", ""))
            estimates[model] = encodings.fitted(np.column_stack([data[name] for name in names]))
        else:
            estimates[model] = encodings.evaluated(forms[model], weights)
    if "sta" in estimates:
        encodings.check_short_time(estimates["sta"], medium.tensors)
    return estimates


def with_adc(
    data: xr.Dataset, case: Case, medium: Medium, forms: dict[str, list[Floats]]
) -> xr.Dataset:
    encodings = Encodings(case.protocol._measurements)
    estimates = _estimates(data, case, medium, encodings, forms)
    tensors = np.array([estimate.tensor for estimate in estimates.values()])
    by_direction, by_sequence = "model encoding {}", "model sequence_number {}"
    variables: Variables = {}
    for name, dims, values, units in (
        ("adc", by_direction, np.array([e.adc for e in estimates.values()]), "mm^2/s"),
        ("kurtosis", by_direction, np.array([e.kurtosis for e in estimates.values()]), ""),
        ("tensor", by_sequence + " i j", tensors, "mm^2/s"),
        ("mean_diffusivity", by_sequence, mean_diffusivity(tensors), "mm^2/s"),
        ("fractional_anisotropy", by_sequence, fractional_anisotropy(tensors), ""),
    ):
        meaning = "ADC" if name == "adc" else name.replace("_", " ")
        variables[name] = variable(dims.format(""), values[:, :, -1], meaning, units)
        variables[f"compartment_{name}"] = variable(
            dims.format("compartment"), values[:, :, :-1], meaning, units
        )
    first = data.isel(measurement=[members[0] for members in encodings.members])
    coordinates = {
        f"encoding_{name}": ("encoding", first[name].values, first[name].attrs)
        for name in ("sequence", "ux", "uy", "uz")
    }
    return (
        data.assign(variables)
        .assign_coords(coordinates)
        .assign_coords(
            model=list(estimates),
            encoding=np.arange(1, len(encodings.heads) + 1),
            sequence_number=np.arange(1, tensors.shape[1] + 1),
            i=list("xyz"),
            j=list("xyz"),
        )
    )
