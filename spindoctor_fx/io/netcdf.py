"""Store datasets as netCDF-4, in which a complex variable becomes two real ones."""

import io
from pathlib import Path

import xarray as xr

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import check_version, write_whole

FORMAT_VERSION = 1


def write_netcdf(path: Path, dataset: xr.Dataset) -> None:
    """Write a dataset, in memory first: HDF5 can crash when the disk fills under it."""
    stored = dataset.assign_attrs(format_version=FORMAT_VERSION)
    for name, values in dataset.data_vars.items():
        if values.dtype.kind == "c":
            parts = {f"{name}_real": values.real, f"{name}_imag": values.imag}
            stored = stored.drop_vars([name]).assign(parts)
    image = io.BytesIO()
    stored.to_netcdf(image, engine="h5netcdf")
    write_whole(path, image.getbuffer())


def read_netcdf(path: Path) -> xr.Dataset:
    """Return the dataset as it was before it was written."""
    if not path.is_file():
        raise InputError(f"{path} does not exist; name the output folder of a finished run")
    # Given a name, HDF5 would lock the file, which some network file systems cannot do.
    with path.open("rb") as file:
        try:
            dataset = xr.load_dataset(file, engine="h5netcdf", decode_timedelta=False)
        except (OSError, ValueError, KeyError, RuntimeError, OverflowError):
            raise InputError(f"{path} is damaged, or is not a result; run the case again") from None
    check_version(path, dataset.attrs.pop("format_version", None), FORMAT_VERSION)
    for real in [str(name) for name in dataset.data_vars if str(name).endswith("_real")]:
        name = real.removesuffix("_real")
        values = dataset[real].values + 1j * dataset[f"{name}_imag"].values
        dataset[name] = dataset[real].copy(data=values)
        dataset = dataset.drop_vars([real, f"{name}_imag"])
    return dataset
