"""Sum the variables of compartments by label.

All of them follow from what every release has stored, for a run as for a sweep.
"""

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.io.dataset.variables import SIGNAL_PREFIXES, Variables, variable
from spindoctor_fx.models.adc.tensor import fractional_anisotropy, mean_diffusivity

LABEL = "label_name"
"""This is the dimension of the labels. The coordinate `label` is that of each compartment."""

_NEGLIGIBLE = 1e-6
"""Compartments without an ADC are passed over up to this part of their label's signal, which is
below the error of a fit."""


class _Labels:
    """The labels, in the order of their first compartments."""

    def __init__(self, data: xr.Dataset) -> None:
        labels = data["label"].values.tolist()
        places = {name: place for place, name in enumerate(dict.fromkeys(labels))}
        self.names, self.index = list(places), np.array([places[label] for label in labels])
        self.counts = np.bincount(self.index)
        self._order = np.argsort(self.index, kind="stable")

    def reduce(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Sum, or else combine, the values of each label along the last axis."""
        starts = np.cumsum(self.counts) - self.counts
        return operation.reduceat(values[..., self._order], starts, axis=-1)

    def mean(self, values: Floats, weights: Floats) -> Floats:
        """Return each label's weighted mean along the last axis; NaN if it has no weight."""
        known = weights * np.isfinite(values)
        total = self.reduce(known)
        enough = total > (1 - _NEGLIGIBLE) * self.reduce(weights)
        sums = self.reduce(known * np.nan_to_num(values))
        return np.asarray(sums / np.where(enough, total, np.nan))


def _weights(data: xr.Dataset, model: str, labels: _Labels) -> Floats:
    """Return the signal at b = 0 by (..., sequence, compartment), up to a factor for each label."""
    if model in SIGNAL_PREFIXES:
        firsts = (data["sequence"].values == data["sequence_number"].values[:, None]).argmax(axis=1)
        signal = data[f"{SIGNAL_PREFIXES[model]}compartment_signal_b0"].values
        return np.asarray(np.maximum(signal[..., firsts, :], 0))
    prefix = "compartment_" if "swept" in data.attrs else ""
    density, times = (
        data[f"{prefix}density"].values,
        np.nanmax(data["waveform_time"].values, axis=1),
    )
    exponents = times[:, None] / data[f"{prefix}t2"].values[..., None, :]
    if "waveform_storage" in data:
        stored = np.nansum(np.diff(data["waveform_storage"].values), axis=1)
        exponents += (
            stored * (1 / data[f"{prefix}t1"] - 1 / data[f"{prefix}t2"]).values[..., None, :]
        )
    # Each label's slowest decay is left out, lest a short T2 round all its weights to 0.
    slowest = labels.reduce(np.where(density[..., None, :] > 0, exponents, np.inf), np.minimum)
    faster = np.maximum(exponents - slowest[..., labels.index], 0)
    return np.asarray((density * data["volume"].values)[..., None, :] * np.exp(-faster))


def _diffusion(data: xr.Dataset, labels: _Labels, swept: str) -> Variables:
    """Return the ADCs and tensors. At b = 0 the slope of a sum is the weighted mean of slopes."""
    weights = np.stack([_weights(data, model, labels) for model in data["model"].values], axis=-3)
    by_encoding = weights[..., data["encoding_sequence"].values - 1, :]
    adc = labels.mean(data["compartment_adc"].values, by_encoding)
    entries = np.moveaxis(data["compartment_tensor"].values, -3, -1)
    tensor = np.moveaxis(labels.mean(entries, weights[..., None, None, :]), -1, -3)
    if len(labels.names) == 1:  # The fit to the whole signal is then that label's own.
        adc, tensor = data["adc"].values[..., None], data["tensor"].values[..., None, :, :]
    dims = f"{swept} model sequence_number {LABEL}"
    return {
        "adc": variable(f"{swept} model encoding {LABEL}", adc, "ADC", "mm^2/s"),
        "tensor": variable(f"{dims} i j", tensor, "tensor", "mm^2/s"),
        "mean_diffusivity": variable(dims, mean_diffusivity(tensor), "mean diffusivity", "mm^2/s"),
        "fractional_anisotropy": variable(
            dims, fractional_anisotropy(tensor), "fractional anisotropy"
        ),
    }


def _measures(data: xr.Dataset, labels: _Labels) -> Variables:
    volume, whole = labels.reduce(data["volume"].values), data["volume"].values.sum(axis=-1)
    dims = " ".join([*map(str, data["volume"].dims[:-1]), LABEL])
    sides = data["box"].values if "box" in data else None
    if "frame" in data.attrs:
        sides = np.ptp(np.reshape(data.attrs["frame"], (2, -1)), axis=0)
    elif "frame" in data:
        sides = np.ptp(data["frame"].values, axis=-2)
    if sides is not None:
        height = data["prism_height"].values if "prism_height" in data else data.attrs.get("height")
        whole = sides.prod(axis=-1) * (height if sides.shape[-1] == 2 else 1)
    return {
        "compartments": variable(LABEL, labels.counts, "number of compartments"),
        "volume": variable(dims, volume, "volume", "um^3"),
        "volume_fraction": variable(dims, volume / whole[..., None], "volume fraction"),
        "area": variable(dims, labels.reduce(data["area"].values), "surface area", "um^2"),
    }


def with_labels(data: xr.Dataset) -> xr.Dataset:
    """Add the `label_` variables to the dataset of a run or a sweep, unless it has them."""
    if LABEL in data.coords:
        return data
    labels, swept = _Labels(data), data.attrs.get("swept", "")
    found = _measures(data, labels) | _diffusion(data, labels, swept)
    variables = {f"label_{name}": values for name, values in found.items()}
    dims = f"{swept} measurement {LABEL}"
    for prefix in SIGNAL_PREFIXES.values():
        if f"{prefix}signal" in data:
            signal = labels.reduce(data[f"{prefix}compartment_signal"].values)
            at_rest = labels.reduce(data[f"{prefix}compartment_signal_b0"].values)
            ratio = signal.real / np.where(at_rest > 0, at_rest, np.nan)
            for name, values in (
                ("signal", signal),
                ("signal_b0", at_rest),
                ("attenuation", ratio),
            ):
                like = data[prefix + name].attrs
                variables[f"{prefix}label_{name}"] = (dims.split(), values, like)
    return data.assign(variables).assign_coords({LABEL: variable(LABEL, labels.names, "label")})


def labels_of(data: xr.Dataset) -> xr.Dataset:
    """Return the `label_` variables alone, under plain names and along the dimension `label`."""
    names = [str(name) for name in data if LABEL in data[name].dims]
    plain = {name: name.replace("label_", "", 1) for name in names}
    return data[names].rename(plain | {LABEL: "label"}).drop_attrs(deep=False)
