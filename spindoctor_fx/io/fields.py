"""Write the magnetization as VTU files, for ParaView and PyVista."""

from pathlib import Path

import numpy as np
import xarray as xr

from spindoctor_fx.core.storage import atomic, write_whole


def write_fields(folder: Path, dataset: xr.Dataset) -> None:
    """Write a file for each measurement and time, and for a series a PVD file that plays it."""
    for old in folder.glob("measurement_[0-9]*"):
        if old.suffix in (".vtu", ".pvd"):
            old.unlink()
    if "magnetization" not in dataset:
        return
    import meshio

    folder.mkdir(exist_ok=True)
    series = dataset.sizes["snapshot"] > 1
    rows = (dataset[name].values for name in ("measurement", "time", "magnetization"))
    for number, times, fields in zip(*rows, strict=True):
        stem, entries = f"measurement_{number:04d}", []
        for index in np.flatnonzero(np.isfinite(times)):
            name = f"{stem}_{index:03d}.vtu" if series else f"{stem}.vtu"
            field = fields[index]
            parts = {"real": field.real, "imag": field.imag, "abs": abs(field)}
            mesh = meshio.Mesh(
                dataset["position"].values,
                {"tetra": dataset["element_nodes"].values},
                point_data={f"magnetization_{part}": values for part, values in parts.items()},
                cell_data={"compartment": [dataset["element_compartment"].values]},
            )
            with atomic(folder / name) as scratch:
                meshio.vtu.write(scratch, mesh, compression=None, header_type="UInt64")
            entries.append(f'<DataSet timestep="{times[index]:.12g}" file="{name}"/>')
        if series:
            opening = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1"><Collection>'
            write_whole(
                folder / f"{stem}.pvd", "\n".join([opening, *entries, "</Collection></VTKFile>"])
            )
