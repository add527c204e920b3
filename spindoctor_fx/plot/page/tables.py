"""Build the tables of the report."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.case.keys import Keys
from spindoctor_fx.case.wording import MODELS, sequences_in_words, some_values
from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.plot.page.blocks import Table
from spindoctor_fx.plot.shells import directions_of, shells_in, signal_prefix

_ATTENUATION, _ADC = ".5f", ".4f"
_UNIT = "µm²/ms"


def _vectors(data: xr.Dataset, prefix: str = "") -> dict[str, Any]:
    """Return the columns of directions. Where there is none, as in a powder, they are unknown."""
    vectors = directions_of(data, prefix)
    vectors[~vectors.any(axis=1)] = np.nan
    return {f"u{axis}": (values, ".3f") for axis, values in zip("xyz", vectors.T, strict=True)}


def sequences(
    tables: Sequence[Keys], numbers: Ints, b: Floats, directions: Floats, echoes: Floats
) -> Table:
    """Tabulate the sequences, from their keys and echo times and from their measurements."""
    owns = [numbers == number for number in range(1, len(echoes) + 1)]
    weighted = (b > 0) & directions.any(axis=1)
    counts = [len(np.unique(directions[own & weighted], axis=0)) or np.nan for own in owns]
    columns = {
        "sequence": np.arange(len(echoes)) + 1,
        "kind": [sequences_in_words([{**keys, "echo_time": None}]) for keys in tables]
        or [""] * len(echoes),
        "echo time (ms)": echoes / 1e3,
        "measurements": [own.sum() for own in owns],
        "directions": counts,
        "b (s/mm²)": [some_values(np.where(b > 10, b.round(), b)[own], 5) for own in owns],
    }
    return Table("Sequences", columns)


def measurements(data: xr.Dataset) -> Table:
    """Tabulate the signal of the whole tissue in each measurement."""
    columns: dict[str, Any] = {
        "measurement": data["measurement"].values,
        "sequence": data["sequence"].values,
    }
    columns |= _vectors(data) | {"b (s/mm²)": data["b"].values}
    columns["g (mT/m)"] = (1e3 * data["g"].values, ".2f")
    if "signal" in data:
        columns["signal (µm³)"] = (data["signal"].values.real, "#.6g")
    for name, title in (("", "attenuation"), ("karger_", "Kärger"), ("free_", "free diffusion")):
        if f"{name}attenuation" in data:
            columns[title] = (data[f"{name}attenuation"].values, _ATTENUATION)
    return Table("Measurements", columns, "signals.csv", "The signal is its real part.")


def shells(data: xr.Dataset) -> Table:
    """Tabulate the attenuation over the directions of each shell, and any powder average."""
    found, start = shells_in(data), signal_prefix(data)
    values = [data[f"{start}attenuation"].values[shell.members] for shell in found]
    columns: dict[str, Any] = {
        "sequence": [shell.sequence for shell in found],
        "b (s/mm²)": [shell.b for shell in found],
        "directions": [shell.directions or np.nan for shell in found],
    }
    for title, operation in (("least", np.min), ("greatest", np.max), ("mean", np.mean)):
        columns[title] = (list(map(operation, values)), _ATTENUATION)
    if "shell" not in data.coords:
        return Table("Attenuation by shell", columns)
    columns["weighted mean"] = (data[f"shell_{start}attenuation"].values, _ATTENUATION)
    columns["its error for a stick"] = (data["shell_error"].values, ".1e")
    columns["powder average"] = np.where(data["shell_is_powder"].values, "yes", "no")
    note = "The weighted mean is a powder average if the directions cover the sphere well enough."
    return Table("Attenuation by shell", columns, "shells.csv", note)


def b_tensors(data: xr.Dataset) -> Table:
    """Tabulate the b-tensor of each measurement."""
    columns: dict[str, Any] = {
        "measurement": data["measurement"].values,
        "sequence": data["sequence"].values,
    }
    columns |= {"b": (data["b"].values, ".1f"), "shape": (data["b_delta"].values, ".3f")}
    for i, j in zip(*np.triu_indices(3), strict=True):
        columns[f"b{'xyz'[i]}{'xyz'[j]}"] = (data["b_tensor"].values[:, i, j], ".1f")
    note = "In s/mm². The shape is 1 for linear, 0 for spherical and -0.5 for planar encoding."
    return Table("b-tensors", columns, "b_tensors.csv", note)


def _by_model(data: xr.Dataset, name: str, title: str, factor: float = 1) -> dict[str, Any]:
    pairs = zip(data["model"].values.tolist(), factor * data[name].values, strict=True)
    return {f"{title}, {MODELS[model]}": (values, _ADC) for model, values in pairs}


def adcs(data: xr.Dataset) -> Table:
    """Tabulate the ADC and the kurtosis of the whole tissue, by sequence and direction."""
    columns = {"sequence": data["encoding_sequence"].values} | _vectors(data, "encoding_")
    columns |= _by_model(data, "adc", "ADC", 1e3) | _by_model(data, "kurtosis", "kurtosis")
    return Table("ADC and kurtosis", columns, "adc.csv and kurtosis.csv", f"ADCs are in {_UNIT}.")


def tensors(data: xr.Dataset) -> Table:
    """Tabulate the mean diffusivity and the fractional anisotropy of each sequence."""
    columns = {"sequence": data["sequence_number"].values}
    columns |= _by_model(data, "mean_diffusivity", "MD", 1e3)
    columns |= _by_model(data, "fractional_anisotropy", "FA")
    note = f"The mean diffusivity in {_UNIT}, and the fractional anisotropy."
    return Table("Diffusion tensors", columns, "tensors.csv", note)


def derivatives(data: xr.Dataset, names: Sequence[str]) -> Table:
    """Tabulate the derivatives of the attenuation by these parameters."""
    columns: dict[str, Any] = {
        "measurement": data["measurement"].values,
        "sequence": data["sequence"].values,
    }
    columns |= {"b (s/mm²)": data["b"].values}
    columns |= {f"by {n}": (data["derivative"].sel(parameter=n).values, ".4g") for n in names}
    note = "Parameters are in the bare units of a case file: mm²/s, m/s and µs."
    return Table("Derivatives of the attenuation", columns, "derivatives.csv", note)


def labels(data: xr.Dataset) -> Table:
    """Tabulate the sizes of each label."""
    columns = {
        "label": data[LABEL].values,
        "compartments": (data["label_compartments"].values, ",.0f"),
        "volume (µm³)": data["label_volume"].values,
        "volume fraction": (data["label_volume_fraction"].values, ".4f"),
        "area (µm²)": data["label_area"].values,
    }
    return Table("Labels", columns, "label_volumes.csv")


def label_results(data: xr.Dataset) -> Table:
    """Tabulate each label's ADC and its attenuation at the greatest b, for each sequence."""
    last = list({shell.sequence: shell for shell in shells_in(data)}.values())
    names, start = data[LABEL].values, signal_prefix(data)
    columns: dict[str, Any] = {
        "sequence": np.repeat([shell.sequence for shell in last], len(names)),
        "label": np.tile(names, len(last)),
    }
    if start is not None:
        means = [data[f"{start}label_attenuation"].values[s.members].mean(axis=0) for s in last]
        columns["greatest b (s/mm²)"] = np.repeat([shell.b for shell in last], len(names))
        columns["attenuation" + ", Kärger" * bool(start)] = (np.ravel(means), _ATTENUATION)
    owns = [data["encoding_sequence"].values == shell.sequence for shell in last]
    for model, values in zip(data["model"].values, 1e3 * data["label_adc"].values, strict=True):
        columns[f"ADC, {MODELS[model]}"] = (np.ravel([values[o].mean(axis=0) for o in owns]), _ADC)
    note = f"Plain means over the directions. ADCs are in {_UNIT}."
    return Table("Results by label", columns, "label_signals.csv and label_adc.csv", note)


def compartments(data: xr.Dataset) -> Table:
    """Tabulate the size and the tissue of each compartment."""
    columns = {
        "compartment": (data["compartment"].values, ".0f"),
        "label": data["label"].values,
        "volume (µm³)": data["volume"].values,
        "area (µm²)": data["area"].values,
        f"mean diffusivity ({_UNIT})": 1e3 * data["diffusivity"].values,
        "density": data["density"].values,
    }
    columns |= {
        f"{key.upper()} (ms)": data[key].values / 1e3 for key in ("t2", "t1") if key in data
    }
    return Table("Compartments", columns, "result.nc")
