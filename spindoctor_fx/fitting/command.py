"""The steps of the `fit` command, whose model is a saved one or is kept in the output folder."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from spindoctor_fx.case.options import Output
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import fingerprint
from spindoctor_fx.core.storage import digest
from spindoctor_fx.core.textfile import read_bytes
from spindoctor_fx.fitting.checkpoint import Checkpoint, claimed, occupied, read_index, write_index
from spindoctor_fx.fitting.model import ReducedModel, contents_of, load_model
from spindoctor_fx.fitting.ranks import Ranks
from spindoctor_fx.fitting.shells import own_protocol, protocols_of
from spindoctor_fx.fitting.surface import Table
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.ranges import Ranges

MODEL = "fit.model"


def is_model(path: Path) -> bool:
    """Tell a model's file from a case's, by its name or by the signature of HDF5."""
    return path.suffix.lower() == ".model" or read_bytes(path, 4) == b"\x89HDF"


def ranges_of(free: Iterable[str]) -> dict[str, str]:
    """Return the ranges of the `--free` options, once they are checked."""
    ranges: dict[str, str] = {}
    for key, equals, ends in (text.partition("=") for text in free):
        if not equals or key in ranges:
            raise InputError(f"--free {key}: give each key once, as in permeability=1e-6:1e-4")
        ranges[key] = ends
    if ranges:
        Ranges.of(ranges)
    return ranges


def saved_model(
    path: Path, ranges: Mapping[str, str], overrides: list[str] | None, powder: bool = False
) -> tuple[ReducedModel, Floats]:
    """Return a model and the b-values of its data. Any ranges must be its own."""
    model = load_model(path)
    if overrides:
        raise InputError(f"--set cannot change the model {path}; name its case")
    if ranges:
        box = Ranges.of(ranges)
        given = {p.name: (box.low[i], box.high[i]) for i, p in enumerate(box.parameters)}
        if given.keys() != model.ranges.keys() or not all(
            np.allclose(given[name], ends, rtol=1e-9, atol=0) for name, ends in model.ranges.items()
        ):
            own = " ".join(f"{key}={low:g}:{high:g}" for key, (low, high) in model.ranges.items())
            raise InputError(f"{path} has its own ranges, {own}; leave out --free, or name a case")
    if powder:
        rows = acquisition_of(protocols_of(own_protocol(contents_of(model)))[0]).measurements
        return model, Table.of(rows).b
    return model, contents_of(model).surface.table.b


def powder_cases(case: Case) -> tuple[Case, Case]:
    """Return the case of the data, and that of the powder averages of its shells."""
    measured, means = (
        case.replace(protocol=p, output=Output()) for p in protocols_of(case.protocol)
    )
    return measured, means


def summary(fit: xr.Dataset) -> str:
    """Return a few lines on a fit: its counts, and the median of each parameter."""
    used = fit[["value", "standard_error", "at_bound", "undetermined"]].isel(
        voxel=~fit["skipped"].values
    )
    count = used.sizes["voxel"]
    lines = [f"{count:,} voxel(s) fitted, {fit.sizes['voxel'] - count:,} skipped"]
    for name in used["parameter"].values.tolist():
        own = used.sel(parameter=name)
        errors = own["standard_error"].dropna("voxel").values
        value = f"{np.median(own['value']):.4g}" + (
            f" ± {np.median(errors):.2g}" if len(errors) else ""
        )
        lines.append(
            f"{name}: {'median ' * (count > 1)}{value} {own['units'].item()}".rstrip()
            + f"; {own['at_bound'].sum().item():,} at a bound"
            + f", {own['undetermined'].sum().item():,} undetermined"
        )
    return "\n".join(lines)


def table_of(case: Case) -> Table:
    """Return what a case measures."""
    return Table.of(acquisition_of(case.protocol).measurements)


def _identity(case: Case, ranges: Ranges) -> dict[str, str]:
    geometry, files = case.geometry, shape_of(case.geometry).sources()
    for file in files:
        read_bytes(file, 1)
    return {
        "geometry": digest(geometry.kind, fingerprint(geometry, "file"), *files),
        "tissue": fingerprint(case.tissue),
        "protocol": table_of(case).fingerprint,
        "mesh table": fingerprint(case.mesh),
        "solver table": fingerprint(case.solver, "ranks_per_group"),
        "choice of ranges": digest([p.name for p in ranges.parameters], ranges.low, ranges.high),
    }


def kept_model(
    case: Case,
    ranges: Mapping[str, str],
    folder: Path,
    force: bool,
    build: Callable[[], ReducedModel],
) -> ReducedModel:
    """Return the folder's model if it is of this case; or else build one there. It is collective.

    Work of another case is refused before anything is built, unless `force` is given.
    """
    if not ranges:
        raise InputError("name the parameters to fit, as in --free permeability=1e-6:1e-4")
    ranks, box, path, index = Ranks(), Ranges.of(ranges), folder / MODEL, folder / f"{MODEL}.json"
    with contextlib.ExitStack() as held:

        def wanted() -> dict[str, str]:
            """Return the fingerprints of the model to build; or nothing, if it is there."""
            identity = _identity(case, box)
            held.enter_context(claimed(folder))
            stored = read_index(index) if path.is_file() else {}
            changed = [part for part in identity if stored.get(part) != identity[part]]
            if not changed and stored.get("file") in (None, digest(path)):
                return {}
            if not force and stored and changed:
                raise occupied(folder, f"a model for another {' and '.join(changed)}")
            if not force and (path.exists() or Checkpoint(folder).has_work):
                raise occupied(folder, "a model or a fit that cannot be traced to this case")
            return identity

        def keep(model: ReducedModel) -> None:
            # In this order, a kill at any moment leaves no model with another's fingerprints.
            path.unlink(missing_ok=True)
            write_index(index, identity)
            model.save(path)
            write_index(index, identity | {"file": digest(path)})

        if not (identity := ranks.on_root(wanted)):
            return load_model(path)
        model = build()
        ranks.on_root(lambda: keep(model))
    return model
