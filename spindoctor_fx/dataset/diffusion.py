"""The part of a dataset with the apparent diffusion coefficients."""

import numpy as np
import xarray as xr

from spindoctor_fx.analysis.adc import Encodings, Estimate
from spindoctor_fx.analysis.low_b import Sampler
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
    samplers: dict[str, Sampler],
) -> dict[str, Estimate]:
    # What relaxation leaves of each compartment, without the part that all of them share.
    echo_times = np.array([[profile.duration] for profile in case.protocol._profiles])
    rates = 1 / medium.t2 - np.min(1 / medium.t2[medium.density > 0])
    weights = medium.density * data["volume"].values * np.exp(-echo_times * np.maximum(rates, 0))
    # Spins at rest in periodic tissue carry the whole wave, which a mesh holds only so far.
    highest = (3 if getattr(case.geometry, "_repeats", False) else 1000) / medium.fastest
    estimates = {}
    for model in (model for model in MODELS if model in case.solver.models):
        if (prefix := SIGNAL_PREFIXES.get(model)) is not None:
            parts = [data[f"{prefix}{part}attenuation"] for part in ("compartment_", "")]
            signals = (np.column_stack(parts), data[f"{prefix}compartment_signal_b0"].values)
            estimates[model] = encodings.fitted(
                signals, samplers[model], medium.fastest, case.solver.accuracy, highest
            )
        else:
            estimates[model] = encodings.evaluated(forms[model], weights)
    if "sta" in estimates:
        encodings.check_short_time(estimates["sta"], medium.tensors)
    return estimates


def with_adc(
    data: xr.Dataset,
    case: Case,
    medium: Medium,
    forms: dict[str, list[Floats]],
    samplers: dict[str, Sampler],
) -> xr.Dataset:
    encodings = Encodings(case.protocol._measurements)
    estimates = _estimates(data, case, medium, encodings, forms, samplers)

    def of_all_models(name: str) -> Floats:
        return np.array([getattr(estimate, name) for estimate in estimates.values()])

    tensors = of_all_models("tensor")
    by_direction, by_sequence = "model encoding {}", "model sequence_number {}"
    variables: Variables = {}
    for name, dims, values, units in (
        ("adc", by_direction, of_all_models("adc"), "mm^2/s"),
        ("adc_uncertainty", by_direction, of_all_models("adc_uncertainty"), "mm^2/s"),
        ("kurtosis", by_direction, of_all_models("kurtosis"), ""),
        ("kurtosis_uncertainty", by_direction, of_all_models("kurtosis_uncertainty"), ""),
        ("tensor", by_sequence + " i j", tensors, "mm^2/s"),
        ("mean_diffusivity", by_sequence, mean_diffusivity(tensors), "mm^2/s"),
        ("fractional_anisotropy", by_sequence, fractional_anisotropy(tensors), ""),
    ):
        meaning = name.replace("_", " ").replace("adc", "ADC")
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
