"""The CSV files."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr


def _cell(value: Any) -> Any:
    """No value is an empty cell, and a label is never taken for a formula."""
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


def _with_all(dataset: xr.Dataset, name: str) -> list[Any]:
    """By compartment, and then for all of them."""
    parts, whole = dataset[f"compartment_{name}"].values, dataset[name].values
    return list(np.concatenate([parts, whole[..., None]], axis=-1).tolist())


def _compartments(dataset: xr.Dataset) -> list[int | str]:
    return [*dataset["compartment"].values.tolist(), "all"]


def signals_csv(dataset: xr.Dataset) -> str:
    """One row for each measurement and compartment."""
    columns = "measurement sequence ux uy uz b g"

    def rows() -> Iterator[Sequence[Any]]:
        values = (_with_all(dataset, "signal"), _with_all(dataset, "attenuation"))
        for head, *parts in zip(_rows(dataset, columns), *values, strict=True):
            for name, signal, attenuation in zip(_compartments(dataset), *parts, strict=True):
                yield "btpde", *head, name, signal.real, signal.imag, attenuation

    header = f"model {columns} compartment signal_real signal_imag attenuation"
    return _table(header, rows() if "signal" in dataset else [])


def compartments_csv(dataset: xr.Dataset) -> str:
    """One row for each compartment."""
    columns = "compartment label volume area density"
    return _table(columns, _rows(dataset, columns))
