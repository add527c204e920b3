"""Format the table that a run prints."""

from collections import defaultdict

import numpy as np
import xarray as xr

from spindoctor_fx.core.errors import legible
from spindoctor_fx.io.dataset.labels import labels_of
from spindoctor_fx.io.times.tables import eigenvalue_columns, exchange_columns

_MOST_ROWS = 40

_SHELL = 0.99
"""The highest shell has the b-values from this part of the greatest, since scanners round them."""


def _aligned(columns: dict[str, list[str]], file: str) -> str:
    header, rows = tuple(columns), list(zip(*columns.values(), strict=True))
    shown = [header, *rows[:_MOST_ROWS]]
    widths = [max(map(len, column)) for column in zip(*shown, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in shown]
    if len(rows) > _MOST_ROWS:
        lines.append(f"... and {len(rows) - _MOST_ROWS} more rows in {file}")
    return "\n".join(lines)


def _directions(dataset: xr.Dataset, prefix: str = "") -> list[str]:
    vectors = zip(*(dataset[f"{prefix}u{axis}"].values for axis in "xyz"), strict=True)
    return [" ".join(f"{round(value, 3) + 0.0:6.3f}" for value in vector) for vector in vectors]


def _adc_title(model: str) -> str:
    name = {"btpde": "fitted ADC", "karger": "Karger ADC"}.get(model, model.upper())
    return f"{name} (mm^2/s)"


def _by_label(dataset: xr.Dataset) -> list[str]:
    """Return the volumes by label, and the means over the directions of each sequence."""
    data = labels_of(dataset)
    names = [legible(name) for name in data["label"].values.tolist()]
    columns = {
        "label": names,
        "compartments": [str(count) for count in data["compartments"].values],
        "volume (um^3)": [f"{volume:.6g}" for volume in data["volume"].values],
        "fraction": [f"{fraction:.4f}" for fraction in data["volume_fraction"].values],
    }
    volumes, columns = _aligned(columns, "label_volumes.csv"), defaultdict(list)
    sequences, b = dataset["sequence"].values, dataset["b"].values
    models = data["model"].values[np.isfinite(data["adc"].values).any(axis=(1, 2))]
    titles = {"attenuation": "S/S0", "karger_attenuation": "Karger S/S0"}
    signals = {title: data[name].values for name, title in titles.items() if name in data}
    for number in np.unique(sequences):
        columns["sequence"] += [str(number)] * len(names)
        columns["label"] += names
        shell = (sequences == number) & (b >= _SHELL * b[sequences == number].max())
        if signals:
            columns["b (s/mm^2)"] += [f"{b[shell].mean():.6g}"] * len(names)
        for title, values in signals.items():
            columns[title] += [f"{mean:.6f}" for mean in values[shell].mean(axis=0)]
        for model in models:
            mine = data["adc"].sel(model=model)[data["encoding_sequence"].values == number]
            columns[_adc_title(model)] += [f"{mean:.4e}" for mean in mine.mean("encoding").values]
    heading = "means over the directions, by label\n"
    return [volumes, heading + _aligned(columns, "label_signals.csv and label_adc.csv")]


def summary_table(dataset: xr.Dataset) -> str:
    """Return the signals and ADCs of all compartments together, and then of each label."""
    tables = []
    if "signal" in dataset or "karger_signal" in dataset:
        columns = {
            "sequence": [str(number) for number in dataset["sequence"].values],
            "direction": _directions(dataset),
            "b (s/mm^2)": [f"{b:.6g}" for b in dataset["b"].values],
            "g (T/m)": [f"{g:.4f}" for g in dataset["g"].values],
        }
        if "signal" in dataset:
            columns["signal (um^3)"] = [f"{value:#.7g}" for value in dataset["signal"].values.real]
        for name, title in (("attenuation", "attenuation"), ("karger_attenuation", "Karger")):
            if name in dataset:
                columns[title] = [f"{value:.6f}" for value in dataset[name].values]
        tables.append(_aligned(columns, "signals.csv"))
    columns = {
        "sequence": [str(number) for number in dataset["encoding_sequence"].values],
        "direction": _directions(dataset, "encoding_"),
    }
    for index, model in enumerate(dataset["model"].values):
        if not np.isnan(values := dataset["adc"].values[index]).all():
            columns[_adc_title(model)] = [f"{value:.4e}" for value in values]
        if "adc_uncertainty" in dataset:
            errors = dataset["adc_uncertainty"].values[index] / np.maximum(abs(values), 1e-300)
            if (errors > 0.01).any():
                columns[f"uncertainty ({model})"] = [f"{error:.1%}" for error in errors]
    if len(columns) > 2:
        tables.append(_aligned(columns, "adc.csv"))
    if "axr" in dataset:
        tables.append(_aligned(exchange_columns(dataset), "exchange.csv"))
    if "eigenvalue" in dataset:
        tables.append(_aligned(eigenvalue_columns(dataset), "eigenvalues.csv"))
    if dataset.sizes["compartment"] > 1:
        tables += _by_label(dataset)
    return "\n\n".join(tables)
