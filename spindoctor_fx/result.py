"""A result holds what a simulation computed, and is saved to and loaded from a folder."""

import json
import os
import shutil
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from spindoctor_fx.case.keys import counted
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.runtime.libraries import world
from spindoctor_fx.geometry.mesh.store import load_mesh
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.io import folder as layout
from spindoctor_fx.io.dataset.labels import labels_of, with_labels
from spindoctor_fx.io.dataset.points import leading
from spindoctor_fx.io.dataset.shells import shells_of, with_shells
from spindoctor_fx.io.netcdf import read_netcdf
from spindoctor_fx.io.overview import result_html
from spindoctor_fx.io.times.dependence import time_dependence_of
from spindoctor_fx.io.times.exchange import exchange_of
from spindoctor_fx.models.adc import harmonics


class Result:
    """A result holds labelled arrays in the paper's units. `simulate` and `load_result` make it.

    Args:
        dataset: All arrays, as they are stored in `result.nc`. It is kept as an attribute.
        run: The sizes, method, seconds and versions, as in `run.json`. It is kept as an attribute.
        mesh: The mesh or its file, if there is one.
        rank: The MPI rank of this process. Only rank 0 writes files.

    Examples:
        >>> result.compartment_signal.dims
        ('measurement', 'compartment')
        >>> round(result.volume.item())  # π 4² × 10 µm³
        503
    """

    def __init__(
        self,
        dataset: xr.Dataset,
        run: dict[str, Any],
        mesh: Path | TaggedMesh | None,
        rank: int = 0,
    ) -> None:
        self.dataset = with_shells(with_labels(dataset)).assign_attrs(run=json.dumps(run))
        self.run = run
        self._mesh, self._rank = mesh, rank

    def _get(self, name: str, needs: str) -> xr.DataArray:
        if name not in self.dataset:
            raise InputError(f"this result has no {name.replace('_', ' ')}; it needs {needs}")
        return self.dataset[name]

    @property
    def signal(self) -> xr.DataArray:
        """The complex signal, equation (6) of the paper, by measurement, in µm³."""
        return self._get("signal", _BTPDE)

    @property
    def attenuation(self) -> xr.DataArray:
        """The real part of the signal over the signal at b = 0, by measurement."""
        return self._get("attenuation", _BTPDE)

    @property
    def compartment_signal(self) -> xr.DataArray:
        """The complex signal by measurement and compartment, in µm³."""
        return self._get("compartment_signal", _BTPDE)

    @property
    def compartment_attenuation(self) -> xr.DataArray:
        """The attenuation by measurement and compartment; NaN where there is no signal."""
        return self._get("compartment_attenuation", _BTPDE)

    @property
    def b_tensor(self) -> xr.DataArray:
        """The b-tensor by measurement, i and j, in s/mm². Its shape is the coordinate `b_delta`."""
        tensors = self._get("b_tensor", "a new run of its case")
        return tensors.assign_coords(b_delta=self.dataset["b_delta"])

    @property
    def derivatives(self) -> xr.DataArray:
        """The derivatives of the attenuation by measurement and parameter, in bare units."""
        return self._get("derivative", "output.derivatives")

    @property
    def karger(self) -> xr.Dataset:
        """The Kärger model's `signal` and `attenuation`, and their `compartment_` arrays."""
        needs = '"karger" in solver.models'
        names = [part + name for part in ("", "compartment_") for name in ("signal", "attenuation")]
        return xr.Dataset({name: self._get(f"karger_{name}", needs) for name in names})

    def _by_direction(self, name: str) -> xr.DataArray:
        return self.dataset[name].rename(
            {f"encoding_{key}": key for key in ("sequence", "ux", "uy", "uz")}
        )

    def _by_sequence(self, name: str) -> xr.DataArray:
        return self.dataset[name].rename(sequence_number="sequence")

    @property
    def adc(self) -> xr.DataArray:
        """The ADC by model and encoding (one sequence in one direction), in mm²/s."""
        return self._by_direction("adc")

    @property
    def compartment_adc(self) -> xr.DataArray:
        """The ADC by model, encoding and compartment, in mm²/s."""
        return self._by_direction("compartment_adc")

    @property
    def kurtosis(self) -> xr.DataArray:
        """The kurtosis by model and encoding: of "btpde" and "karger", if their signals decay."""
        return self._by_direction("kurtosis")

    @property
    def tensor(self) -> xr.DataArray:
        """The diffusion tensor by model and sequence, in mm²/s. "btpde" needs six directions."""
        return self._by_sequence("tensor")

    @property
    def mean_diffusivity(self) -> xr.DataArray:
        """The mean eigenvalue of the diffusion tensor, by model and sequence, in mm²/s."""
        return self._by_sequence("mean_diffusivity")

    @property
    def fractional_anisotropy(self) -> xr.DataArray:
        """The fractional anisotropy of the diffusion tensor, by model and sequence."""
        return self._by_sequence("fractional_anisotropy")

    @property
    def time_dependence(self) -> xr.Dataset:
        """The `adc`, `kurtosis` and `label_adc` by model and `row`, in order of time.

        A row is one `sequence` of a `family` in one `direction`; or the mean of more than three
        directions, whose range is `adc_min` to `adc_max`. It has a `diffusion_time` in µs, a
        `frequency` in Hz or a `mixing_time` in µs; the other two are NaN.
        """
        return time_dependence_of(self.dataset)

    @property
    def exchange(self) -> xr.Dataset:
        """The apparent exchange rate `axr`, in 1/s, by model and `series` of mixing times.

        It also has `filter_efficiency` and `equilibrium_adc`, and the `_uncertainty` of all three.
        Where the rate is NaN, `note` says why.
        """
        self._get("axr", 'fexi sequences, and "btpde" or "karger" in solver.models')
        return exchange_of(self.dataset)

    @property
    def eigenvalues(self) -> xr.DataArray:
        """The lowest Laplace eigenvalues by `mode`, in 1/µs.

        Its coordinates are the `length_scale` in µm, and the estimated relative `error`.
        """
        values, data = self._get("eigenvalue", "output.eigenvalues"), self.dataset
        return values.assign_coords(
            length_scale=data["length_scale"], error=data["eigenvalue_error"]
        )

    def interpolate_adc(
        self, directions: ArrayLike, compartment: int | None = None
    ) -> xr.DataArray:
        """Interpolate the ADC to any directions.

        Spherical harmonics are used, which takes six simulated directions; or else the tensor.

        Args:
            directions: One vector or several, of any length.
            compartment: The number of a compartment; by default, all together.

        Returns:
            The ADC by model, sequence and direction, in mm²/s; NaN if neither way applies.
        """
        wanted = np.array(directions, float, ndmin=2)
        if wanted.shape[1:] != (3,) or not np.linalg.norm(wanted, axis=1).all():
            raise InputError("give vectors of three numbers, not all 0", "directions")
        wanted /= np.linalg.norm(wanted, axis=1, keepdims=True)
        adc, tensor = self.adc, self.tensor
        if compartment is not None:
            if compartment not in self.dataset["compartment"]:
                raise InputError(f"there is no number {compartment!r}", "compartment")
            adc = self.compartment_adc.sel(compartment=compartment)
            tensor = self._by_sequence("compartment_tensor").sel(compartment=compartment)
        values = np.einsum("msij,di,dj->msd", tensor.values, wanted, wanted)
        for index, number in enumerate(tensor["sequence"].values):
            mine = adc.isel(encoding=adc["sequence"].values == number)
            given = np.column_stack([mine["ux"], mine["uy"], mine["uz"]])
            found = harmonics.interpolate(given, mine.values.T, wanted).T
            values[:, index] = np.where(np.isnan(found), values[:, index], found)
        labels = {name: tensor[name].values for name in ("model", "sequence")}
        vectors = {f"u{axis}": ("direction", u) for axis, u in zip("xyz", wanted.T, strict=True)}
        return xr.DataArray(values, labels | vectors, (*labels, "direction"), "adc", adc.attrs)

    @property
    def volume(self) -> xr.DataArray:
        """The volume of each compartment, in µm³."""
        return self.dataset["volume"]

    @property
    def area(self) -> xr.DataArray:
        """The area of the whole surface of each compartment, in µm²."""
        return self.dataset["area"]

    @property
    def by_label(self) -> xr.Dataset:
        """The results of each label's compartments together, along the dimension `label`.

        It has their count `compartments`, and `volume`, `volume_fraction`, `area`, `signal`,
        `attenuation`, `adc`, `tensor`, `mean_diffusivity` and `fractional_anisotropy`; and the
        Kärger model's `karger_signal` and `karger_attenuation`. A label's ADC is that of its
        summed signal.
        """
        return labels_of(self.dataset)

    @property
    def by_shell(self) -> xr.Dataset:
        """The powder average of each shell of the protocol, along the dimension `shell`.

        It has their `sequence`, mean `b` and `count`; `signal` and `attenuation`, also with the
        prefixes `compartment_`, `label_` and `karger_`; the `error` that the directions leave
        for a stick; and `is_powder`, which is 0, with a warning, where that is above 0.01.
        """
        return shells_of(self.dataset)

    @property
    def magnetization(self) -> xr.DataArray:
        """The magnetization by measurement, snapshot and node, with its times; on rank 0 only."""
        values = self._get("magnetization", "output.fields, and rank 0")
        return values.assign_coords(time=self.dataset["time"])

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write the output `folder`, over any other results. Under MPI only rank 0 does."""
        if self._rank > 0:
            return
        with layout.locked(path := Path(folder)):
            if not (isinstance(self._mesh, Path) and self._mesh.parent.samefile(path)):
                shutil.rmtree(path / layout.CHECKPOINT, ignore_errors=True)
            layout.write(path, self.dataset, self._mesh)

    def __str__(self) -> str:
        from spindoctor_fx.io.summary import summary_table

        notes = {
            "error_estimate": "estimated error of the signals, over that at b = 0",
            "hadc_error_estimate": "estimated relative error of the HADC",
        }
        lines = [f"{note}: {self.run[key]:.1e}" for key, note in notes.items() if key in self.run]
        return "\n\n".join([summary_table(self.dataset), *lines])

    def __repr__(self) -> str:
        counts = (
            counted(self.dataset.sizes[noun], noun) for noun in ("measurement", "compartment")
        )
        warned = len(self.run.get("warnings", ()))
        return (
            f"<Result of {' in '.join(counts)}{f'; {counted(warned, "warning")}' * bool(warned)}>"
        )

    def _repr_html_(self) -> str:
        return result_html(self.dataset)


_BTPDE = '"btpde" in solver.models'


def check_sweep(data: xr.Dataset) -> None:
    """Refuse a dataset that is not a sweep, or from which a dimension was selected away."""
    needed = [*leading(data), "measurement", "compartment", "encoding", "model", "label_name"]
    if not leading(data) or not set(needed) <= set(data.dims) or "adc" not in data:
        raise InputError(
            "give a Result, or the dataset of a sweep with all its dimensions; to take a part of "
            "a sweep, select with lists, as in data.isel(t2=[0])"
        )


def writes(result: Result | xr.Dataset) -> bool:
    """Tell whether this rank is the one that writes the files of a result or a sweep."""
    if isinstance(result, xr.Dataset):
        return (comm := world()) is None or comm.rank == 0
    return result._rank == 0  # noqa: SLF001


def mesh_of(result: Result) -> TaggedMesh:
    """Return the mesh that a result was solved on, which may be a cross-section."""
    if (source := result._mesh) is None:  # noqa: SLF001
        raise InputError(f"this result has no mesh; it needs {layout.MESH} beside it, or rank 0")
    return load_mesh(source) if isinstance(source, Path) else source


def _warn_if_outdated(path: Path, dataset: xr.Dataset) -> None:
    """Warn of a result without "adc_uncertainty": its imported mesh had no error estimate."""
    if "adc_uncertainty" in dataset or dataset.attrs["geometry"] not in ("mesh", "swc"):
        return
    if not tomllib.loads(dataset.attrs["case"]).get("mesh"):
        warn(
            f"{path} was computed by an earlier release, which could miss solver.accuracy on an "
            "imported mesh without noticing; run the case again"
        )


def load_sweep(folder: str | os.PathLike[str]) -> xr.Dataset:
    """Read the results of a sweep.

    Args:
        folder: The output folder, or its `sweep.nc`.

    Returns:
        The dataset that `sweep` returned.

    Examples:
        >>> _ = sd.sweep(case, {"t2": ["40 ms", "80 ms"]}, folder="out")
        >>> sd.load_sweep("out").t2.values.tolist()
        [40000.0, 80000.0]
    """
    path = Path(folder)
    dataset = read_netcdf(path / layout.SWEEP if path.suffix != ".nc" or path.is_dir() else path)
    _warn_if_outdated(path, dataset)
    return with_shells(with_labels(dataset))


def load_output(folder: str | os.PathLike[str]) -> Result | xr.Dataset:
    """Read an output folder or its netCDF file, whether it holds a run or a sweep."""
    path = Path(folder)
    if path.suffix == ".nc" and not path.is_dir():
        swept = "swept" in read_netcdf(path).attrs
    else:
        swept = (path / layout.SWEEP).exists() and not (path / layout.RESULT).exists()
    return load_sweep(path) if swept else load_result(path)


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read the results of a simulation.

    Args:
        folder: The output folder, or its `result.nc`.

    Returns:
        The result, with its mesh if that is still in the folder.

    Examples:
        >>> result.save("out")
        >>> sd.load_result("out").signal.equals(result.signal)
        True
    """
    path = Path(folder)
    file = path / layout.RESULT if path.suffix != ".nc" or path.is_dir() else path
    if not file.exists() and file.with_name(layout.SWEEP).exists():
        file = file.with_name(layout.SWEEP)
    dataset = read_netcdf(file)
    if "swept" in dataset.attrs:
        raise InputError(f"{path} holds a sweep, not one run; in Python, read it with load_sweep")
    mesh = file.with_name(layout.MESH)
    _warn_if_outdated(path, dataset)
    return Result(dataset, json.loads(dataset.attrs["run"]), mesh if mesh.exists() else None)
