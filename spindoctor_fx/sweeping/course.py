"""The course of a sweep: one mesh and one assembly, and the points shared among the groups."""

import contextlib
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from mpi4py import MPI

from spindoctor_fx.arrays import Array
from spindoctor_fx.cautions import caution, caution_on_walls
from spindoctor_fx.dataset import collect
from spindoctor_fx.dataset.variables import variable
from spindoctor_fx.engine import Engine
from spindoctor_fx.errors import InputError, SimulationWarning, warn
from spindoctor_fx.formats import folder as layout
from spindoctor_fx.ledger import Ledger
from spindoctor_fx.parallel import on_root, wait_idle
from spindoctor_fx.run import Run
from spindoctor_fx.storage import digest
from spindoctor_fx.sweeping.axes import Axis, corners, media_of

_FIXED = re.compile("volume|area|box|(boundary|cell|waveform).*")
"""The variables that no tissue changes."""

_TISSUE = ("density", "diffusivity", "t2", "relaxivity")
_MOST_SIGNALS = 5e7


@contextlib.contextmanager
def _each_kind_once(comm: MPI.Intracomm) -> Iterator[None]:
    """Or a warning would come again for every point, with other numbers in it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SimulationWarning)
        yield
    texts = [str(item.message) for item in caught]
    kinds = {re.sub(r"[\d.]+", "", text): text for part in comm.allgather(texts) for text in part}
    for text in kinds.values():
        warn(f"at some or all points, {text}")


def run_sweep(run: Run, axes: Sequence[Axis], force: bool) -> xr.Dataset:
    """Collective; every rank gets the dataset."""
    case, staging = run.case, run.staging
    count = np.prod([len(axis.values) for axis in axes]) * len(case.protocol._measurements)
    if (count := count * len(staging.medium.density)) > _MOST_SIGNALS:
        raise InputError(f"{count:,} signals, over all compartments, are too many; split the sweep")
    staging.media = media = media_of(axes, staging.medium)
    staging.extremes = [media[point] for point in corners(axes)]
    with _each_kind_once(run.comm):
        caution(case, max(reversed(media), key=lambda medium: len(medium.open_contacts)))
    with run.claimed(force, digest(*(part for a in axes for part in (a.key, a.values)))) as ledger:
        with run.progress.phase("solve"):
            engine = staging.engine(run.tasks, run.folder)
            caution_on_walls(
                case, max(media, key=lambda m: m.relaxivity.sum()), engine.grid.summary
            )
            with _each_kind_once(run.comm), run.progress.bar("sweeping"):
                data, reused = _solve_points(run, engine, ledger, axes)
        engine.close()
        facts = run.facts(engine, {"points": len(media), "reused": reused})
        data = data.assign_attrs(run=json.dumps(facts), swept=" ".join(axis.name for axis in axes))
        if (folder := run.folder) is not None:
            on_root(run.comm, lambda: layout.write_sweep(folder, data))
    return data


def _solve_points(
    run: Run, engine: Engine, ledger: Ledger, axes: Sequence[Axis]
) -> tuple[xr.Dataset, int]:
    """Also returns how many solves an earlier run had done."""
    media = run.staging.media
    normals = [run.normals(engine, medium) for medium in media]
    # The matrices' pattern changes with the membranes that are open, so like points go together.
    mine = sorted(range(len(media)), key=lambda point: (media[point].permeability == 0).tobytes())
    if len(media) >= engine.groups:
        mine, engine = mine[engine.group :: engine.groups], engine.alone()
    found: dict[int, dict[str, Array]] = {}
    reused, settings = 0, replace(engine.settings, basis_store=None)
    for done, point in enumerate(mine, start=1):
        engine.adopt(media[point], settings)
        page = ledger.within(f"{point} ")
        data = collect(run.case, run.solve(engine, page, normals[point])[1])
        if engine.world.rank == 0:
            varying = (str(name) for name in data if not _FIXED.fullmatch(str(name)))
            found[point] = {name: data[name].values for name in varying}
            reused = reused + page.reused
        run.progress.advance(done / len(mine))
    wait_idle(run.comm)
    for part in run.comm.allgather(found):
        found |= part
    points = [found[point] for point in range(len(media))]
    return _stacked(data, points, axes), run.comm.allreduce(reused)


def _stacked(
    one: xr.Dataset, points: Sequence[dict[str, Array]], axes: Sequence[Axis]
) -> xr.Dataset:
    names, shape = [axis.name for axis in axes], [len(axis.values) for axis in axes]
    variables = {
        f"compartment_{name}" if name in _TISSUE else name: (
            (*names, *one[name].dims),
            np.array([point[name] for point in points]).reshape(*shape, *one[name].shape),
            one[name].attrs,
        )
        for name in points[0]
    }
    coordinates = {
        axis.name: variable(axis.name, axis.values, axis.key, axis.units) for axis in axes
    }
    return one.drop_vars(list(points[0])).assign(variables).assign_coords(coordinates)
