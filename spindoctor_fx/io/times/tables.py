"""Format the tables of time dependence, exchange rates and eigenvalues."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.io.dataset.points import by_point, leading
from spindoctor_fx.io.tables import csv_table, point_columns, rows_of
from spindoctor_fx.io.times.dependence import direction_names, has_several_times, time_dependence_of
from spindoctor_fx.io.times.exchange import QUANTITIES, exchange_of
from spindoctor_fx.io.times.families import AXES


def _points(data: xr.Dataset) -> tuple[list[str], list[tuple[tuple[int, ...], list[Any]]]]:
    """Return the first columns of a sweep's table, and each point's index and cells in them."""
    keys = point_columns(data)
    columns = [by_point(data, key).tolist() for key in keys]
    points = np.ndindex(*(data.sizes[name] for name in leading(data)))
    return keys, [(point, [column[i] for column in columns]) for i, point in enumerate(points)]


def time_dependence_csv(data: xr.Dataset) -> str:
    """Tabulate the ADC and the kurtosis by time. With a single time, there is no text."""
    if not has_several_times(data):
        return ""
    found, (keys, points) = time_dependence_of(data), _points(data)
    heads = ["family", "sequence", *AXES, "direction", "directions"]
    names, starts = ["adc", "adc_min", "adc_max", "kurtosis"], list(rows_of(found, " ".join(heads)))
    whole, parts = np.stack([found[name].values for name in names], -1), found["label_adc"].values
    labels = found["label"].values.tolist() if found.sizes["label"] > 1 else []
    models = found["model"].values.tolist()

    def rows() -> Iterator[list[Any]]:
        for point, cells in points:
            for index, model in enumerate(models):
                for start, values in zip(starts, whole[point][index].tolist(), strict=True):
                    yield [*cells, model, *start, "all", *values]
                for label, column in zip(labels, parts[point][index].T.tolist(), strict=False):
                    for start, adc in zip(starts, column, strict=True):
                        yield [*cells, model, *start, label, adc, "", "", ""]

    return csv_table(" ".join([*keys, "model", *heads, "label", *names]), rows())


def exchange_csv(data: xr.Dataset) -> str:
    """Tabulate the apparent exchange rates. Without filter exchange, there is no text."""
    if "axr" not in data:
        return ""
    found, (keys, points) = exchange_of(data), _points(data)
    heads, notes = ["series", "family", "ux", "uy", "uz"], found["note"].values
    starts, values = (
        list(rows_of(found, " ".join(heads))),
        np.stack([found[name].values for name in QUANTITIES], -1),
    )
    models = found["model"].values.tolist()
    rows = (
        [*cells, model, *start, *values[point][i, j].tolist(), str(notes[point][i, j])]
        for point, cells in points
        for i, model in enumerate(models)
        for j, start in enumerate(starts)
    )
    return csv_table(" ".join([*keys, "model", *heads, *QUANTITIES, "note"]), rows)


def eigenvalues_csv(data: xr.Dataset) -> str:
    """Tabulate the Laplace eigenvalues. Without any, there is no text."""
    if "eigenvalue" not in data:
        return ""
    names = ["mode", "eigenvalue", "length_scale", "eigenvalue_error"]
    return csv_table(" ".join(names), rows_of(data, " ".join(names)))


def _shown(values: xr.DataArray, pattern: str) -> list[str]:
    return ["" if np.isnan(value) else format(value, pattern) for value in values.values.ravel()]


def exchange_columns(data: xr.Dataset) -> dict[str, list[str]]:
    """Return the columns of a run's exchange rates for people to read, by their titles."""
    found = exchange_of(data)
    models, count = found["model"].values.tolist(), found.sizes["series"]
    sequences, series = data["encoding_sequence"].values, data["encoding_series"].values
    members = [",".join(map(str, sequences[series == n])) for n in found["series"].values]
    notes = found["note"].values.ravel().tolist()
    return {
        "model": [model for model in models for _ in range(count)],
        "sequences": members * len(models),
        "direction": direction_names(found, "") * len(models),
        "AXR (1/s)": _shown(found["axr"], ".4g"),
        "uncertainty": _shown(found["axr_uncertainty"], ".2g"),
        "filter efficiency": _shown(found["filter_efficiency"], ".4f"),
        "ADC_eq (mm^2/s)": _shown(found["equilibrium_adc"], ".4e"),
    } | ({"note": notes} if any(notes) else {})


def eigenvalue_columns(data: xr.Dataset) -> dict[str, list[str]]:
    """Return the columns of the eigenvalues for people to read, by their titles."""
    part = " of the section" * int(data["eigenvalue"].attrs["dimension"] == 2)
    return {
        f"mode{part}": [str(number) for number in data["mode"].values],
        "eigenvalue (1/us)": _shown(data["eigenvalue"], ".5e"),
        "length scale (um)": _shown(data["length_scale"], ".5g"),
        "relative error": _shown(data["eigenvalue_error"], ".0e"),
    }
