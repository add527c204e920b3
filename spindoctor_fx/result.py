"""What a simulation returns."""

import json
import os
from pathlib import Path
from typing import Any

import xarray as xr

from spindoctor_fx.errors import InputError
from spindoctor_fx.formats import folder as layout
from spindoctor_fx.formats.netcdf import read_netcdf
from spindoctor_fx.mesh.tagged import TaggedMesh


class Result:
    """Labelled arrays in the paper's units. Made by `simulate` and `load_result`.

    Attributes:
        dataset: Everything, as it is stored in `result.nc`.
        run: Sizes, method, seconds and versions, as in `run.json`.
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        run: dict[str, Any],
        mesh: Path | TaggedMesh | None,
        rank: int = 0,
    ) -> None:
        self.dataset = dataset.assign_attrs(run=json.dumps(run))
        self.run = run
        self._mesh, self._rank = mesh, rank

    def _get(self, name: str, needs: str) -> xr.DataArray:
        if name not in self.dataset:
            raise InputError(f"this result has no {name.replace('_', ' ')}; it needs {needs}")
        return self.dataset[name]

    @property
    def signal(self) -> xr.DataArray:
        """The complex integral of the magnetization at the echo, by measurement, in µm³."""
        return self._get("signal", _BTPDE)

    @property
    def attenuation(self) -> xr.DataArray:
        """The real signal over that at b = 0, by measurement."""
        return self._get("attenuation", _BTPDE)

    @property
    def compartment_signal(self) -> xr.DataArray:
        """The signal by measurement and compartment."""
        return self._get("compartment_signal", _BTPDE)

    @property
    def compartment_attenuation(self) -> xr.DataArray:
        """The attenuation by measurement and compartment; NaN where there is no signal."""
        return self._get("compartment_attenuation", _BTPDE)

    @property
    def volume(self) -> xr.DataArray:
        """By compartment, in µm³."""
        return self.dataset["volume"]

    @property
    def area(self) -> xr.DataArray:
        """Of the whole surface of each compartment, in µm²."""
        return self.dataset["area"]

    @property
    def magnetization(self) -> xr.DataArray:
        """By measurement, snapshot and node, with the time of each; on rank 0 only."""
        values = self._get("magnetization", "output.fields, and rank 0")
        return values.assign_coords(time=self.dataset["time"])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the output folder. Under MPI only rank 0 does, whoever calls."""
        if self._rank == 0:
            layout.write(Path(folder), self.dataset, self._mesh)

    def __str__(self) -> str:
        from spindoctor_fx.formats.summary import summary_table

        return summary_table(self.dataset)

    def __repr__(self) -> str:
        return f"<Result {dict(self.dataset.sizes)}>"


_BTPDE = '"btpde" in solver.models'


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read an output folder, or its `result.nc`."""
    path = Path(folder)
    file = path / layout.RESULT if path.suffix != ".nc" or path.is_dir() else path
    dataset = read_netcdf(file)
    mesh = file.with_name(layout.MESH)
    return Result(dataset, json.loads(dataset.attrs["run"]), mesh if mesh.exists() else None)
