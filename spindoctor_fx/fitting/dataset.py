"""Gather the estimates of a fit in a dataset, and warn of what is doubtful in it."""

import numpy as np
import xarray as xr

from spindoctor_fx._version import __version__
from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import warn
from spindoctor_fx.fitting.data import Data
from spindoctor_fx.fitting.estimator import Estimates, Estimator
from spindoctor_fx.fitting.signals import rician_mean

_AT_BOUND = 1e-4
"""A value within this distance of an end of its range, in the range's coordinate, is at it."""

_FEW = 5
"""With fewer degrees of freedom, a standard error is itself uncertain by more than a third."""


def _fitted(estimator: Estimator, data: Data, found: Estimates) -> Floats:
    surface = estimator.signals.surface
    fitted = surface.attenuation(found["point"]) * found["signal_b0"][:, surface.table.reference]
    if data.sigma is None or estimator.signals.counts is not None:
        return fitted
    return rician_mean(fitted, data.sigma[data.usable, None])[0]


def dataset_of(estimator: Estimator, data: Data, found: Estimates) -> xr.Dataset:
    """Return the fit of all voxels, from the estimates of those that were not skipped."""
    ranges, table = estimator.ranges, estimator.signals.surface.table

    def padded(values: Array) -> Array:
        filling = np.nan if values.dtype.kind == "f" else 0
        whole = np.full((len(data.values), *values.shape[1:]), filling, values.dtype)
        whole[data.usable] = values
        return whole

    values, fitted = ranges.values(found["point"]), _fitted(estimator, data, found)
    residual = data.values[data.usable] - fitted
    residual[np.isinf(residual)] = np.nan
    by_parameter, by_measurement = ("voxel", "parameter"), ("voxel", "measurement")
    variables = {
        "value": (by_parameter, values),
        "standard_error": (by_parameter, found["error"] * ranges.stretch(values)),
        "at_bound": (by_parameter, np.abs(found["point"]) > 1 - _AT_BOUND),
        "undetermined": (by_parameter, found["undetermined"]),
        "signal_b0": (("voxel", "reference"), found["signal_b0"]),
        "fitted": (by_measurement, fitted),
        "residual": (by_measurement, residual),
        "rms_residual": (("voxel",), np.sqrt(np.nanmean(residual**2, axis=1))),
        "degrees_of_freedom": (("voxel",), found["freedom"].astype(int)),
        "converged": (("voxel",), found["converged"]),
    }
    fit = xr.Dataset(
        {name: (dims, padded(array)) for name, (dims, array) in variables.items()},
        {
            "voxel": data.names,
            "parameter": [parameter.name for parameter in ranges.parameters],
            "units": ("parameter", [parameter.units for parameter in ranges.parameters]),
            "measurement": np.arange(len(table.b)) + 1,
            "b": ("measurement", table.b, {"units": "s/mm^2"}),
            "sequence": ("measurement", table.sequence),
            "measurement_reference": ("measurement", table.reference + 1),
            "reference": np.arange(table.reference.max() + 1) + 1,
        },
        {
            "version": __version__,
            "noise": "gaussian" if data.sigma is None else "rician",
            "references": "from the model" if estimator.signals.shared else "fitted",
        },
    ).assign(data=(by_measurement, data.values), skipped=("voxel", ~data.usable))
    if (counts := estimator.signals.counts) is not None:
        fit = fit.assign_coords(count=("measurement", counts))
    for name in ("value", "standard_error") if data.grid else ():
        assert data.grid
        fit[f"{name}_map"] = (("x", "y", "z", "parameter"), data.grid.spread(fit[name].values))
    return fit


def warn_of_fit(fit: xr.Dataset) -> None:
    """Give one warning of each kind, with the number of voxels that it applies to."""
    used, rician = ~fit["skipped"].values, fit.attrs["noise"] == "rician"

    def count(voxels: Array, text: str) -> None:
        if voxels.any():
            warn(f"in {voxels.sum():,} of {len(used):,} voxel(s), {text}")

    data, freedom = fit["data"].values, fit["degrees_of_freedom"].values
    known = np.isfinite(data)
    count(~used, "all signals are NaN, zero or negative; they are skipped")
    count(used & ~known.all(axis=1), "some signals are NaN or infinite; the others are fitted")
    if rician and "count" not in fit.coords:
        count(used & (data < 0).any(axis=1), "some signals are negative, which no magnitude is")
    elif not rician:
        count(
            used & (freedom < 1),
            "no measurement is left over to estimate the noise from, so there are no standard "
            "errors; add measurements, or free fewer parameters",
        )
        count(
            used & (freedom >= 1) & (freedom < _FEW),
            f"the noise is estimated from fewer than {_FEW} degrees of freedom, so the standard "
            "errors are rough",
        )
    count(used & ~fit["converged"].values, "the search did not converge")
    spread = np.std(data[used], axis=1, where=known[used])
    count(
        fit["rms_residual"].values[used]
        > spread + 1e-9 * fit["signal_b0"].max("reference").values[used],
        "a constant fits better than the model; check that the measurements are in the "
        "protocol's order, and mask what is only noise",
    )
    for index, name in enumerate(fit["parameter"].values):
        count(
            fit["at_bound"].values[:, index],
            f"{name} is at a bound of its range, where its standard error is only a guide",
        )
        count(
            fit["undetermined"].values[:, index],
            f"the protocol cannot determine {name}, given the noise and the model's accuracy",
        )
