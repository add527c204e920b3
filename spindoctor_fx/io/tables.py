"""Format the CSV files."""

import csv
import io
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

SIGNAL_PREFIXES = {"btpde": "", "karger": "karger_"}
"""The models that have a signal, and how the names of their variables start."""


def _cell(value: Any) -> Any:
    """Format a cell: NaN is empty, and a label is never taken for a formula."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value + 0:.12g}"
    if isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r")):
        return "'" + value
    return value


def _table(header: str, rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header.split())
    writer.writerows([_cell(value) for value in row] for row in rows)
    return text.getvalue()


def _rows(dataset: xr.Dataset, names: str) -> Iterator[tuple[Any, ...]]:
    return zip(*(dataset[name].values.tolist() for name in names.split()), strict=True)


def _with_all(dataset: xr.Dataset, name: str, prefix: str = "") -> list[Any]:
    """Return a variable by compartment, and then for all compartments together."""
    parts, whole = dataset[f"{prefix}compartment_{name}"].values, dataset[prefix + name].values
    return list(np.concatenate([parts, whole[..., None]], axis=-1).tolist())


def _compartments(dataset: xr.Dataset) -> list[int | str]:
    return [*dataset["compartment"].values.tolist(), "all"]


def signals_csv(dataset: xr.Dataset) -> str:
    """Tabulate the signal of each measurement and compartment."""
    columns = "measurement sequence ux uy uz b g"

    def rows() -> Iterator[Sequence[Any]]:
        names = _compartments(dataset)
        for model, prefix in SIGNAL_PREFIXES.items():
            if f"{prefix}signal" in dataset:
                values = [_with_all(dataset, name, prefix) for name in ("signal", "attenuation")]
                for head, *parts in zip(_rows(dataset, columns), *values, strict=True):
                    for name, signal, attenuation in zip(names, *parts, strict=True):
                        yield model, *head, name, signal.real, signal.imag, attenuation

    header = f"model {columns} compartment signal_real signal_imag attenuation"
    return _table(header, rows())


def by_point(table: Callable[[xr.Dataset], str], sweep: xr.Dataset) -> str:
    """Return the table at each point of a sweep, with the swept values as its first columns."""
    names, lines = sweep.attrs["swept"].split(), []
    for point in np.ndindex(*(sweep.sizes[name] for name in names)):
        one = sweep.isel(dict(zip(names, point, strict=True)))
        header, *rows = table(one).splitlines(keepends=True)
        start = "".join(f"{_cell(one[name].item())}," for name in names)
        lines += [start + row for row in rows]
    return "".join([",".join([*names, header]), *lines])


def compartments_csv(dataset: xr.Dataset) -> str:
    """Tabulate the volume, area and density of each compartment."""
    columns = "compartment label volume area density"
    return _table(columns, _rows(dataset, columns))


def adc_csv(dataset: xr.Dataset, quantity: str = "adc") -> str:
    """Tabulate the ADC, or another quantity, by model, sequence, direction and compartment."""
    columns = ("sequence", "ux", "uy", "uz")
    heads = list(_rows(dataset, " ".join(f"encoding_{column}" for column in columns)))
    rows = (
        (model, *head, name, value)
        for model, by_encoding in zip(
            dataset["model"].values, _with_all(dataset, quantity), strict=True
        )
        for head, values in zip(heads, by_encoding, strict=True)
        for name, value in zip(_compartments(dataset), values, strict=True)
        if not math.isnan(value)
    )
    return _table(f"model {' '.join(columns)} compartment {quantity}", rows)


def tensors_csv(dataset: xr.Dataset) -> str:
    """Tabulate the tensor of each model, sequence and compartment that has one."""
    parts, whole = dataset["compartment_tensor"].values, dataset["tensor"].values
    entries = np.concatenate([parts, whole[:, :, None]], axis=2)[..., *np.triu_indices(3)]
    md, fa = (
        np.array(_with_all(dataset, n)) for n in ("mean_diffusivity", "fractional_anisotropy")
    )
    models, names = dataset["model"].values, _compartments(dataset)
    rows = (
        (models[m], s + 1, names[c], *entries[m, s, c], md[m, s, c], fa[m, s, c])
        for m, s, c in np.argwhere(np.isfinite(md))
    )
    return _table("model sequence compartment dxx dxy dxz dyy dyz dzz md fa", rows)


def boundaries_csv(dataset: xr.Dataset) -> str:
    """Tabulate the area of each wall and membrane."""
    rows = _rows(dataset, "boundary boundary_label boundary_inside boundary_beyond boundary_area")
    cells = ((*row[:3], "" if row[3] < 0 else row[3], row[4]) for row in rows)
    return _table("boundary label compartment neighbour area", cells)


def cells_csv(dataset: xr.Dataset) -> str:
    """Tabulate a random packing as `geometry.file` takes it. Other geometries give no text."""
    if dataset.attrs["geometry"] != "cells" or re.search(
        r"(?m)^file = ", dataset.attrs["case"].split("[tissue]")[0]
    ):
        return ""
    rows = np.column_stack([dataset["cell_centre"], dataset["cell_radius"]])
    return _table("x y r" if rows.shape[1] == 3 else "x y z r", rows.tolist())
