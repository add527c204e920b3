"""Build the variables for the apparent diffusion coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.io.dataset.variables import Variables, variable
from spindoctor_fx.models.adc.tensor import fractional_anisotropy, mean_diffusivity

if TYPE_CHECKING:  # They need MPI, which reading results and writing fits do not.
    from spindoctor_fx.models.adc.estimates import Encodings, Estimate


def variables(estimates: dict[str, Estimate]) -> Variables:
    """Return the ADCs, kurtoses and tensors of all models."""

    def of_all_models(name: str) -> Floats:
        return np.array([getattr(estimate, name) for estimate in estimates.values()])

    tensors = of_all_models("tensor")
    by_direction, by_sequence = "model encoding {}", "model sequence_number {}"
    found: Variables = {}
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
        found[name] = variable(dims.format(""), values[:, :, -1], meaning, units)
        found[f"compartment_{name}"] = variable(
            dims.format("compartment"), values[:, :, :-1], meaning, units
        )
    if any(estimate.unfiltered is not None for estimate in estimates.values()):
        unknown = np.full((found["adc"][1].shape[1], 2), np.nan)
        both = np.array(
            [unknown if e.unfiltered is None else e.unfiltered for e in estimates.values()]
        )
        for index, word in enumerate(("", " uncertainty")):
            found[f"unfiltered_adc{word.replace(' ', '_')}"] = variable(
                "model encoding", both[..., index], f"ADC{word} with any filter off", "mm^2/s"
            )
    return found


def with_coordinates(data: xr.Dataset, encodings: Encodings, models: list[str]) -> xr.Dataset:
    """Add the coordinates of those variables to a dataset."""
    first = data.isel(measurement=[members[0] for members in encodings.members])
    coordinates = {
        f"encoding_{name}": ("encoding", first[name].values, first[name].attrs)
        for name in ("sequence", "ux", "uy", "uz")
    }
    return data.assign_coords(coordinates).assign_coords(
        model=models,
        encoding=np.arange(1, len(encodings.heads) + 1),
        sequence_number=np.arange(1, data.sizes["sequence_number"] + 1),
        i=list("xyz"),
        j=list("xyz"),
    )
