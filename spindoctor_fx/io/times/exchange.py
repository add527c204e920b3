"""Fit the apparent exchange rate to each series of mixing times, for a run as for a sweep."""

import numpy as np
import xarray as xr

from spindoctor_fx.io.dataset.points import leading
from spindoctor_fx.io.dataset.variables import SIGNAL_PREFIXES, variable
from spindoctor_fx.io.times.families import families
from spindoctor_fx.models.adc.exchange import NOTES, fit_recovery

_PER_SECOND = 1e6
_UNITS = ("1/s", "", "mm^2/s")

QUANTITIES = (
    "axr",
    "axr_uncertainty",
    "filter_efficiency",
    "filter_efficiency_uncertainty",
    "equilibrium_adc",
    "equilibrium_adc_uncertainty",
)


def with_exchange(data: xr.Dataset) -> xr.Dataset:
    """Add `QUANTITIES` by model and series, if there is filter exchange and a model has signals.

    A series is one family of sequences in one direction.
    """
    if "unfiltered_adc" not in data:
        return data
    vectors = np.nan_to_num(np.column_stack([data[f"encoding_u{axis}"] for axis in "xyz"]))
    series: dict[tuple[str, bytes], dict[int, float]] = {}
    for family, members in families(data).items():
        for member in (member for member in members if member.axis == "mixing_time"):
            for index in np.flatnonzero(data["encoding_sequence"].values == member.number).tolist():
                key = (family, (vectors[index].round(9) + 0.0).tobytes())
                series.setdefault(key, {})[index] = member.value
    numbers, times = np.zeros(len(vectors), int), np.full(len(vectors), np.nan)
    columns, reasons = [], []
    for number, own in enumerate(series.values(), start=1):
        indices = list(own)
        numbers[indices], times[indices] = number, list(own.values())
        on, on_error, off, off_error = (
            data[f"{prefix}adc{suffix}"].values[..., indices]
            for prefix in ("", "unfiltered_")
            for suffix in ("", "_uncertainty")
        )
        positive = np.where(off > 0, off, np.nan)
        noise = (on_error + off_error * np.abs(on) / positive) / positive
        fit = fit_recovery(times[indices] / _PER_SECOND, 1 - on / positive, noise)
        fitted = [fit.rate, fit.rate_uncertainty, fit.efficiency, fit.efficiency_uncertainty]
        columns.append([*fitted, off.mean(axis=-1), off_error.mean(axis=-1)])
        reasons.append(fit.reason)
    dims, firsts = " ".join([*leading(data), "model series"]), [min(s) for s in series.values()]
    meanings = ("apparent exchange rate", "efficiency of the filter", "ADC without the filter")
    variables = {
        name: variable(
            dims, values, "uncertainty of the " * (i % 2) + meanings[i // 2], _UNITS[i // 2]
        )
        for i, (name, values) in enumerate(zip(QUANTITIES, np.stack(columns, -1), strict=True))
    }
    legend = "; ".join(f"{index}: {note}" for index, note in enumerate(NOTES) if note)
    variables["axr_flag"] = variable(dims, np.stack(reasons, -1), f"why there is no AXR ({legend})")
    coordinates = {
        "series": variable("series", np.arange(len(series)) + 1, "series of mixing times"),
        "series_family": variable("series", [family for family, _ in series], "its sequences"),
    }
    for axis in "xyz":
        values = data[f"encoding_u{axis}"].values[firsts]
        coordinates[f"series_u{axis}"] = variable("series", values, f"gradient direction, {axis}")
    variables["encoding_series"] = variable("encoding", numbers, "series number, or 0")
    variables["mixing_time"] = variable("encoding", times, "mixing time of a series", "us")
    return data.assign(variables).assign_coords(coordinates)


def exchange_of(data: xr.Dataset) -> xr.Dataset:
    """Return the dataset that `Result.exchange` describes."""
    flags = data["axr_flag"]
    found = data[list(QUANTITIES)].assign(note=(flags.dims, np.array(NOTES)[flags.values]))
    found = found.rename({f"series_{key}": key for key in ("family", "ux", "uy", "uz")})
    found = found.isel(model=np.isin(data["model"].values, list(SIGNAL_PREFIXES)))
    return found.drop_attrs(deep=False)
