"""Arrange the ADC and the kurtosis of a run or a sweep by diffusion time or frequency."""

from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.dataset.points import leading
from spindoctor_fx.io.dataset.variables import variable
from spindoctor_fx.io.times.families import AXES, families, timings

MEAN = "mean"
"""This is the direction of a row that stands for all directions of its sequence."""

_MOST_APART = 3
"""Up to so many directions were chosen one by one, as along and across a fibre, and stay apart."""


def direction_names(data: xr.Dataset, prefix: str = "encoding_") -> list[str]:
    """Return each direction as a text. A measurement without one is a mean already."""
    vectors = np.nan_to_num(np.column_stack([data[f"{prefix}u{axis}"] for axis in "xyz"]))
    return [
        f"({' '.join(f'{value:g}' for value in vector.round(3) + 0.0)})" if vector.any() else MEAN
        for vector in vectors
    ]


def has_several_times(data: xr.Dataset) -> bool:
    """Tell whether the sequences have more than one diffusion time, frequency or mixing time."""
    if data.sizes["sequence_number"] < 2:
        return False
    return len({(timing.axis, timing.value) for timing in timings(data) if timing.axis}) > 1


def _mean_adc(data: xr.Dataset, prefix: str, number: int, own: Ints) -> Floats:
    """Average over directions. The tensor's mean is not biased by directions that lie unevenly."""
    plain = data[f"{prefix}adc"].variable.isel(encoding=own).mean("encoding", skipna=False).values
    if len(own) == 1:
        return plain
    fitted = data[f"{prefix}mean_diffusivity"].variable.isel(sequence_number=number - 1).values
    return np.where(np.isfinite(fitted), fitted, plain)


def time_dependence_of(data: xr.Dataset) -> xr.Dataset:
    """Return the dataset that `Result.time_dependence` describes. Every sequence is in it."""
    names, sequences = direction_names(data), data["encoding_sequence"].values
    rows: list[tuple[str, Any, str, Ints]] = []
    for family, members in families(data).items():
        owns = [np.flatnonzero(sequences == member.number) for member in members]
        curves: dict[str, list[tuple[str, Any, str, Ints]]] = {}
        for member, own in zip(members, owns, strict=True):
            apart = len(own) <= _MOST_APART
            for part in own[:, None] if apart else [own]:
                name = names[part[0]] if apart else MEAN
                curves.setdefault(name, []).append((family, member, name, part))
        rows += [row for curve in curves.values() for row in curve]
    family_of, members, directions, parts = map(list, zip(*rows, strict=True))
    dims = " ".join([*leading(data), "model", "row"])

    def over_directions(name: str, operation: Any) -> Floats:
        values = data[name].values if name in data else np.nan * data["adc"].values
        return np.stack([operation(values[..., part], axis=-1) for part in parts], axis=-1)

    def means(prefix: str) -> list[Floats]:
        return [_mean_adc(data, prefix, row[1].number, row[3]) for row in rows]

    variables = {
        "adc": variable(dims, np.stack(means(""), axis=-1), "ADC", "mm^2/s"),
        "adc_min": variable(dims, over_directions("adc", np.min), "least ADC", "mm^2/s"),
        "adc_max": variable(dims, over_directions("adc", np.max), "greatest ADC", "mm^2/s"),
        "kurtosis": variable(dims, over_directions("kurtosis", np.mean), "kurtosis"),
        "label_adc": variable(f"{dims} label", np.stack(means("label_"), axis=-2), "ADC", "mm^2/s"),
    }
    coordinates: dict[str, Any] = {
        "family": variable("row", family_of, "sequences that can be compared"),
        "sequence": variable("row", [member.number for member in members], "sequence number"),
        "direction": variable("row", directions, "gradient direction"),
        "directions": variable("row", [len(part) for part in parts], "number of directions"),
        "model": data["model"].values,
        "label": data[LABEL].values,
    }
    for axis, unit in AXES.items():
        values = [float(member.value) if member.axis == axis else np.nan for member in members]
        coordinates[axis] = variable("row", values, axis.replace("_", " "), unit)
    return xr.Dataset(variables, coordinates)
