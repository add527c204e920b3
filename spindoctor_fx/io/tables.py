"""Format the CSV files."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.dataset.points import by_point, leading, varied
from spindoctor_fx.io.dataset.variables import SIGNAL_PREFIXES


def _cell(value: Any) -> Any:
    """Format a cell: NaN is empty, and a label is never taken for a formula."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0:.12g}"
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value


def csv_table(header: str, rows: Iterable[Sequence[Any]]) -> str:
    """Tabulate any rows, under column names that spaces separate."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header.split())
    writer.writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _start(cells: Iterable[Any]) -> str:
    """Format the first cells of a row, each with its comma."""
    text = io.StringIO()
    csv.writer(text).writerow([*map(_cell, cells), "end"])
    return text.getvalue().removesuffix("end\r\n")


def _lines(start: str, names: Array, values: Floats) -> str:
    """Format a row of values for each name, after a common start.

    One format string serves all rows, which is ten times as fast as a CSV writer.
    """
    pattern = (",".join(["%.12g"] * values.shape[1]) + "\n") * len(values)
    numbers = (pattern % tuple((values.ravel() + 0.0).tolist())).replace("nan", "")
    rows = zip(names.tolist(), numbers.splitlines(keepends=True), strict=True)
    return "".join([start + name + row for name, row in rows])


def rows_of(dataset: xr.Dataset, names: str) -> Iterator[tuple[Any, ...]]:
    """Return the rows of some variables, whose names spaces separate."""
    return zip(*(dataset[name].values.tolist() for name in names.split()), strict=True)


def _values(dataset: xr.Dataset, by: str, name: str, prefix: str = "") -> Array:
    """Return a variable by label; or by compartment, and then for all compartments together."""
    parts = dataset[f"{prefix}{by}_{name}"]
    if by == "label":
        return parts.values
    axis = parts.dims.index("compartment")
    return np.concatenate([parts, np.expand_dims(dataset[prefix + name].values, axis)], axis=axis)


def _names(dataset: xr.Dataset, by: str) -> Array:
    """Return the formatted cells that name what `_values` has."""
    names = dataset[LABEL if by == "label" else by].values.tolist() + ["all"] * (by != "label")
    return np.array([_start([name]) for name in names], object)


def point_columns(dataset: xr.Dataset) -> list[str]:
    """Return the first columns of a sweep's tables: any point's number, and the parameters."""
    return list(dict.fromkeys([*leading(dataset), *varied(dataset)]))


def _points(dataset: xr.Dataset) -> Iterator[tuple[tuple[int, ...], str]]:
    """Yield the index of each point of a sweep, and the start of its rows. A run is one point."""
    columns = [by_point(dataset, name).tolist() for name in point_columns(dataset)]
    for index, point in enumerate(np.ndindex(*(dataset.sizes[dim] for dim in leading(dataset)))):
        yield point, "".join([f"{_cell(column[index])}," for column in columns])


def _header(dataset: xr.Dataset, columns: str) -> str:
    return csv_table(" ".join([*point_columns(dataset), columns]), [])


def signals_csv(dataset: xr.Dataset, by: str = "compartment") -> str:
    """Tabulate the signal of each measurement, by "compartment" or by "label"."""
    columns, names = "measurement sequence ux uy uz b g", _names(dataset, by)
    heads = np.array([_start(head) for head in rows_of(dataset, columns)], object)[:, None] + names
    models = {
        model: [_values(dataset, by, name, prefix) for name in ("signal", "attenuation")]
        for model, prefix in SIGNAL_PREFIXES.items()
        if f"{prefix}signal" in dataset
    }
    parts = [_header(dataset, f"model {columns} {by} signal_real signal_imag attenuation")]
    for point, start in _points(dataset):
        for model, (signal, attenuation) in models.items():
            values = np.stack([signal[point].real, signal[point].imag, attenuation[point]], axis=2)
            known = ~np.isnan(values[..., 0])  # Not every geometry of a sweep has every part.
            parts.append(_lines(f"{start}{model},", heads[known], values[known]))
    return "".join(parts)


def shells_csv(dataset: xr.Dataset) -> str:
    """Tabulate the mean signal of each shell, by label and for all. Without shells, no text."""
    if "shell" not in dataset.coords:
        return ""
    rows = rows_of(dataset, "shell shell_sequence shell_b shell_count shell_error shell_is_powder")
    names = np.append(_names(dataset, "label"), "all,")
    heads = np.array([_start(head) for head in rows], object)[:, None] + names
    columns = "model shell sequence b count error is_powder label signal attenuation"
    models = {}
    for model, prefix in SIGNAL_PREFIXES.items():
        if f"shell_{prefix}signal" in dataset:
            labels, whole = (
                np.stack([dataset[f"shell_{part}{n}"] for n in ("signal", "attenuation")], -1)
                for part in (f"{prefix}label_", prefix)
            )
            models[model] = np.concatenate([labels, whole[..., None, :]], axis=-2)
    parts = [_header(dataset, columns)]
    for point, start in _points(dataset):
        for model, values in models.items():
            known = ~np.isnan(values[point][..., 0])
            parts.append(_lines(f"{start}{model},", heads[known], values[point][known]))
    return "".join(parts)


def adc_csv(dataset: xr.Dataset, quantity: str = "adc", by: str = "compartment") -> str:
    """Tabulate the ADC, or another quantity, by model, sequence, direction and `by`."""
    columns, names = ("sequence", "ux", "uy", "uz"), _names(dataset, by)
    heads = [_start(head) for head in rows_of(dataset, " ".join(f"encoding_{c}" for c in columns))]
    starts = np.array(heads, object)[:, None] + names
    models, values = dataset["model"].values, _values(dataset, by, quantity)
    parts = [_header(dataset, f"model {' '.join(columns)} {by} {quantity}")]
    for point, start in _points(dataset):
        for model, by_encoding in zip(models, values[point], strict=True):
            known = ~np.isnan(by_encoding)
            parts.append(_lines(f"{start}{model},", starts[known], by_encoding[known][:, None]))
    return "".join(parts)


def tensors_csv(dataset: xr.Dataset, by: str = "compartment") -> str:
    """Tabulate the tensor of each model, sequence and compartment or label that has one."""
    entries = _values(dataset, by, "tensor")[..., *np.triu_indices(3)]
    md, fa = (_values(dataset, by, name) for name in ("mean_diffusivity", "fractional_anisotropy"))
    values, names = np.concatenate([entries, md[..., None], fa[..., None]], 3), _names(dataset, by)
    parts = [_header(dataset, f"model sequence {by} dxx dxy dxz dyy dyz dzz md fa")]
    for model, sequence in np.ndindex(md.shape[:2]):
        start = _start([dataset["model"].values[model], sequence + 1])
        known = np.isfinite(md[model, sequence])
        parts.append(_lines(start, names[known], values[model, sequence, known]))
    return "".join(parts)


def b_tensors_csv(dataset: xr.Dataset) -> str:
    """Tabulate the b-tensor of each measurement. Results that lack them give no text."""
    if "b_tensor" not in dataset:
        return ""
    entries = dataset["b_tensor"].values[:, *np.triu_indices(3)].tolist()
    rows = zip(rows_of(dataset, "measurement sequence b b_delta"), entries, strict=True)
    header = "measurement sequence b b_delta bxx bxy bxz byy byz bzz"
    return csv_table(header, ((*head, *tensor) for head, tensor in rows))


def derivatives_csv(dataset: xr.Dataset) -> str:
    """Tabulate the derivatives of the attenuation. Without any, there is no text."""
    if "derivative" not in dataset:
        return ""
    names = np.array([_start([name]) for name in dataset["parameter"].values.tolist()], object)
    parts = [_header(dataset, "measurement parameter derivative")]
    for point, start in _points(dataset):
        for number, row in enumerate(dataset["derivative"].values[point], start=1):
            parts.append(_lines(f"{start}{number},", names, row[:, None]))
    return "".join(parts)


def compartments_csv(dataset: xr.Dataset) -> str:
    """Tabulate the volume, area and density of each compartment."""
    columns = "compartment label volume area density"
    return csv_table(columns, rows_of(dataset, columns))


def label_volumes_csv(dataset: xr.Dataset) -> str:
    """Tabulate the number of compartments, the volume and the area of each label."""
    columns = ("compartments", "volume", "volume_fraction", "area")
    if dataset["label_volume"].ndim == 1:
        rows = rows_of(dataset, " ".join([LABEL, *(f"label_{column}" for column in columns)]))
        return csv_table(" ".join(["label", *columns]), rows)
    values = np.stack([by_point(dataset, f"label_{column}") for column in columns], axis=2)
    names, parts = _names(dataset, "label"), [_header(dataset, " ".join(["label", *columns]))]
    for (_, start), own in zip(_points(dataset), values, strict=True):
        parts.append(_lines(start, names[own[:, 0] > 0], own[own[:, 0] > 0]))
    return "".join(parts)


def points_csv(dataset: xr.Dataset) -> str:
    """Tabulate the parameters at each point of a sweep, after its index `x`, from 0."""
    columns = [by_point(dataset, name).tolist() for name in varied(dataset)]
    rows = ((index, *row) for index, row in enumerate(zip(*columns, strict=True)))
    return csv_table(" ".join(["x", *varied(dataset)]), rows)


def boundaries_csv(dataset: xr.Dataset) -> str:
    """Tabulate the area of each wall and membrane."""
    rows = rows_of(dataset, "boundary boundary_label boundary_inside boundary_beyond boundary_area")
    cells = ((*row[:3], "" if row[3] < 0 else row[3], row[4]) for row in rows)
    return csv_table("boundary label compartment neighbour area", cells)


def cells_csv(dataset: xr.Dataset) -> str:
    """Tabulate a random packing as `geometry.file` takes it. Other geometries give no text."""
    if dataset.attrs["geometry"] != "cells" or re.search(
        r"(?m)^file = ", dataset.attrs["case"].split("[tissue]")[0]
    ):
        return ""
    rows = np.column_stack([dataset["cell_centre"], dataset["cell_radius"]])
    return csv_table("x y r" if rows.shape[1] == 3 else "x y z r", rows.tolist())
