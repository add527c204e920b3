"""The output folder."""

import json
import os
import shutil
from pathlib import Path

import xarray as xr

from spindoctor_fx.errors import InputError
from spindoctor_fx.formats import tables
from spindoctor_fx.formats.fields import write_fields
from spindoctor_fx.formats.netcdf import FORMAT_VERSION, write_netcdf
from spindoctor_fx.mesh.store import store_mesh
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.storage import atomic, write_whole

RESULT = "result.nc"
MESH = "mesh.h5"
BASIS = "basis.h5"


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


def write(folder: Path, dataset: xr.Dataset, mesh: Path | TaggedMesh | None) -> None:
    """Each file is replaced atomically."""
    prepare(folder)
    write_netcdf(folder / RESULT, dataset)
    write_whole(folder / "signals.csv", tables.signals_csv(dataset))
    write_whole(folder / "compartments.csv", tables.compartments_csv(dataset))
    write_whole(folder / "boundaries.csv", tables.boundaries_csv(dataset))
    write_whole(folder / "adc.csv", tables.adc_csv(dataset))
    write_whole(folder / "kurtosis.csv", tables.adc_csv(dataset, "kurtosis"))
    write_whole(folder / "tensors.csv", tables.tensors_csv(dataset))
    if dataset.attrs["geometry"] == "cells":
        write_whole(folder / "cells.csv", tables.cells_csv(dataset))
    write_fields(folder / "fields", dataset)
    if isinstance(mesh, TaggedMesh):
        store_mesh(folder / MESH, mesh)
    elif mesh is not None and mesh.resolve() != (folder / MESH).resolve():
        with atomic(folder / MESH) as scratch:
            shutil.copyfile(mesh, scratch)
    facts = {"format_version": FORMAT_VERSION} | json.loads(dataset.attrs["run"])
    write_whole(folder / "run.json", json.dumps(facts, indent=2) + "\n")
