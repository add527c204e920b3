"""Prepare, lock and write the output folder."""

import contextlib
import json
import math
import os
import shutil
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import xarray as xr

from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.storage import atomic, write_whole
from spindoctor_fx.geometry.mesh.store import store_mesh
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.io import tables
from spindoctor_fx.io.dataset.points import leading
from spindoctor_fx.io.fields import write_fields
from spindoctor_fx.io.netcdf import FORMAT_VERSION, write_netcdf
from spindoctor_fx.io.times.tables import eigenvalues_csv, exchange_csv, time_dependence_csv

RESULT = "result.nc"
SWEEP = "sweep.nc"
MESH = "mesh.h5"
BASIS = "basis.h5"
FIELDS = "fields"
FIGURES = "figures"
REPORT = "report.html"
CHECKPOINT = "checkpoint"
GEOMETRY = "geometry_"
"""With its number, this names the folder of one geometry of a sweep, within the checkpoint."""

_BLOCK = 200_000
"""About so many rows of a sweep's table are formatted at a time."""

_TABLES: dict[str, Callable[[xr.Dataset], str]] = {
    "signals.csv": tables.signals_csv,
    "shells.csv": tables.shells_csv,
    "compartments.csv": tables.compartments_csv,
    "boundaries.csv": tables.boundaries_csv,
    "adc.csv": tables.adc_csv,
    "kurtosis.csv": partial(tables.adc_csv, quantity="kurtosis"),
    "tensors.csv": tables.tensors_csv,
    "b_tensors.csv": tables.b_tensors_csv,
    "derivatives.csv": tables.derivatives_csv,
    "time_dependence.csv": time_dependence_csv,
    "exchange.csv": exchange_csv,
    "eigenvalues.csv": eigenvalues_csv,
    "cells.csv": tables.cells_csv,
    "label_signals.csv": partial(tables.signals_csv, by="label"),
    "label_volumes.csv": tables.label_volumes_csv,
    "label_adc.csv": partial(tables.adc_csv, by="label"),
    "label_tensors.csv": partial(tables.tensors_csv, by="label"),
}
_OF_SWEEPS = (
    "shells.csv",
    "signals.csv",
    "adc.csv",
    "derivatives.csv",
    "time_dependence.csv",
    "exchange.csv",
    "label_signals.csv",
    "label_volumes.csv",
    "label_adc.csv",
)


def prepare(folder: Path) -> None:
    """Make the folder now, so that a run does not fail at its end."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        reason = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot make the output folder {folder}: {reason}; name another"
        ) from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"the output folder {folder} is read-only; name another")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other jobs out. The system lifts the lock when the process ends, however it does."""
    import fcntl  # Windows lacks it, and can still read results.

    prepare(folder)
    with (folder / ".lock").open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise InputError(
                f"another job is writing to {folder}; wait for it, or name another folder"
            ) from None
        except OSError:
            warn(f"the file system of {folder} has no locks; do not start a second job there")
        yield


def clear(folder: Path) -> None:
    """Remove the results, so that none is left to be taken for another case's.

    `cells.csv` stays, since it may be the next case's input.
    """
    ours = [RESULT, SWEEP, "run.json", REPORT, BASIS, *(_TABLES.keys() - {"cells.csv"})]
    for file in [*(folder / name for name in ours), *folder.glob(f"{FIELDS}/measurement_[0-9]*")]:
        file.unlink(missing_ok=True)


def write(folder: Path, dataset: xr.Dataset, mesh: Path | TaggedMesh | None) -> None:
    """Replace each file atomically, and run.json last. The caller holds the lock."""
    if "swept" in dataset.attrs:  # Its mesh is there already.
        write_netcdf(folder / SWEEP, dataset)
        first = dataset.isel({name: [0] for name in leading(dataset)})
        for name in _OF_SWEEPS:
            if _TABLES[name](first):
                _write_in_blocks(folder / name, dataset)
        if text := tables.b_tensors_csv(dataset):
            write_whole(folder / "b_tensors.csv", text)
    else:
        _write_result(folder, dataset, mesh)
    facts = {"format_version": FORMAT_VERSION} | json.loads(dataset.attrs["run"])
    write_whole(folder / "run.json", json.dumps(facts, indent=2) + "\n")


def _write_in_blocks(path: Path, dataset: xr.Dataset) -> None:
    """Write a table of a sweep, whose whole text may be many times as large as the dataset."""
    first, sizes = leading(dataset)[0], dataset.sizes
    rows = math.prod(sizes[name] for name in (*leading(dataset)[1:], "measurement", "compartment"))
    step = max(1, _BLOCK // rows)
    if path.name == "label_volumes.csv" and first not in dataset["label_volume"].dims:
        step = sizes[first]
    with atomic(path) as scratch, scratch.open("wb") as file:
        for start in range(0, sizes[first], step):
            text = _TABLES[path.name](dataset.isel({first: slice(start, start + step)}))
            file.write((text.partition("\n")[2] if start else text).encode())


def _write_result(folder: Path, dataset: xr.Dataset, mesh: Path | TaggedMesh | None) -> None:
    write_netcdf(folder / RESULT, dataset)
    for name, table in _TABLES.items():
        if text := table(dataset):
            write_whole(folder / name, text)
        elif name != "cells.csv":
            (folder / name).unlink(missing_ok=True)
    write_fields(folder / FIELDS, dataset)
    if isinstance(mesh, TaggedMesh):
        store_mesh(folder / MESH, mesh)
    elif mesh is None:
        (folder / MESH).unlink(missing_ok=True)
    elif mesh.resolve() != (folder / MESH).resolve():
        with atomic(folder / MESH) as scratch:
            shutil.copyfile(mesh, scratch)
