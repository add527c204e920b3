"""Format the table that a run prints."""

import numpy as np
import xarray as xr

_MOST_ROWS = 40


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


def summary_table(dataset: xr.Dataset) -> str:
    """Return the signals and ADCs of all compartments together."""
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
            name = {"btpde": "fitted ADC", "karger": "Karger ADC"}.get(model, model.upper())
            columns[f"{name} (mm^2/s)"] = [f"{value:.4e}" for value in values]
        if "adc_uncertainty" in dataset:
            errors = dataset["adc_uncertainty"].values[index] / np.maximum(abs(values), 1e-300)
            if (errors > 0.01).any():
                columns[f"uncertainty ({model})"] = [f"{error:.1%}" for error in errors]
    if len(columns) > 2:
        tables.append(_aligned(columns, "adc.csv"))
    return "\n\n".join(tables)
