"""Write the tables and maps of a fit."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

from spindoctor_fx.core.errors import warn
from spindoctor_fx.core.storage import write_whole
from spindoctor_fx.fitting.images import Grid
from spindoctor_fx.io.folder import prepare
from spindoctor_fx.io.netcdf import write_netcdf
from spindoctor_fx.io.tables import csv_table

FIGURE = "fit.png"
MAPS = "fit_maps"

_TABLES = {
    "fit_flags.csv": "at_bound undetermined",
    "fit_voxels.csv": "skipped converged degrees_of_freedom rms_residual",
    "fit_signal_b0.csv": "signal_b0",
    "fit_residuals.csv": "data fitted residual",
    "fit.csv": "value standard_error",
}

_MOST_VALUES = 2**28  # 1 GiB of float32, which is held in memory up to three times.


def written(folder: Path) -> list[Path]:
    """Return the results of a fit that are in a folder."""
    named = [folder / name for name in (*_TABLES, "fit.nc", FIGURE)]
    return [file for file in [*named, *folder.glob(f"{MAPS}/*.nii.gz")] if file.is_file()]


def _rows(fit: xr.Dataset, columns: list[str]) -> Iterator[tuple[Any, ...]]:
    arrays = (array.values.ravel() for array in xr.broadcast(*(fit[name] for name in columns)))
    return zip(*((a.astype(int) if a.dtype == bool else a).tolist() for a in arrays), strict=True)


def _write_maps(folder: Path, fit: xr.Dataset, grid: Grid) -> None:
    prepare(folder)
    stems = [re.sub(r"[^\w.-]", "_", name) for name in fit["parameter"].values.tolist()]
    for index, stem in enumerate(stems):
        own = fit.isel(parameter=index)
        stem += f"_{index + 1}" * (stems.count(stem) > 1)
        grid.write(folder / f"{stem}.nii.gz", own["value"].values.astype("f4"))
        grid.write(
            folder / f"{stem}_standard_error.nii.gz", own["standard_error"].values.astype("f4")
        )
        for flag in ("at_bound", "undetermined"):
            grid.write(folder / f"{stem}_{flag}.nii.gz", own[flag].values.astype("u1"), 0)
    for name in ("signal_b0", "rms_residual", "residual"):
        values = fit[name].values
        if grid.mask.size * values[0].size > _MOST_VALUES:
            warn(f"a map of {name} would take more than 1 GiB, so it is only in fit.nc")
        else:
            values = values[:, 0] if values.shape[1:] == (1,) else values
            grid.write(folder / f"{name}.nii.gz", values.astype("f4"))


def write_fit(folder: Path, fit: xr.Dataset, grid: Grid | None) -> None:
    """Replace each file atomically, and fit.csv last. The caller holds the lock."""
    write_netcdf(folder / "fit.nc", fit)
    if grid:
        _write_maps(folder / MAPS, fit, grid)
    for name, variables in _TABLES.items():
        if not (grid and name == "fit_residuals.csv"):
            part = fit[variables.split()]
            part = part if "skipped" in part else part.isel(voxel=~fit["skipped"].values)
            columns = [*map(str, part[variables.split()[0]].dims), *variables.split()]
            write_whole(folder / name, csv_table(" ".join(columns), _rows(part, columns)))
