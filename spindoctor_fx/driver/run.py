"""The driver of a run or a sweep, which plans, meshes, solves each point, verifies and writes."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from spindoctor_fx.case.input_warnings import warn_of_input, warn_of_walls
from spindoctor_fx.case.spec import Case
from spindoctor_fx.case.unit_warnings import flag_units
from spindoctor_fx.core.errors import noting_warnings
from spindoctor_fx.core.parallel import on_root
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.core.spec import warnings_of
from spindoctor_fx.core.storage import digest
from spindoctor_fx.discretization.fem.stack import versions
from spindoctor_fx.discretization.memory import Memory
from spindoctor_fx.driver.axes import Axes, are_samples
from spindoctor_fx.driver.cache import Cache
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.points import Points
from spindoctor_fx.driver.refinement import discretized
from spindoctor_fx.driver.spectrum import spectrum
from spindoctor_fx.driver.sweep import with_sizes
from spindoctor_fx.driver.verification import POWDER_ERROR, estimate_errors, estimate_powder_error
from spindoctor_fx.driver.warning_log import each_kind_once, of_all_ranks
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.io import folder as layout
from spindoctor_fx.io.checkpoint import Checkpoint, Record
from spindoctor_fx.io.dataset.shape import attributes
from spindoctor_fx.io.overview import sequence_attributes
from spindoctor_fx.io.times.exchange import with_exchange
from spindoctor_fx.result import Result


def run(
    case: Case,
    axes: Axes,
    comm: MPI.Intracomm,
    folder: Path | None,
    *,
    force: bool,
    verify: bool,
    shown: bool,
    written: bool = True,
    notes: Mapping[str, Any] | None = None,
) -> Result:
    """Solve a case at every point of the axes, or as it is if there are none. It is collective.

    Unless the result is `written`, the folder gets only the mesh and the checkpoint. `notes` go
    to `run.json`.
    """
    progress = Progress(shown and comm.rank == 0)
    with contextlib.ExitStack() as stack:
        warned = stack.enter_context(noting_warnings())
        warned += warnings_of(case)
        flag_units(case)
        with progress.phase("mesh"):
            plan = Plan(case, comm, Memory(comm, case).require, axes)
        with each_kind_once(comm, bool(axes)):
            warn_of_input(case, max(reversed(plan.corners), key=lambda p: len(p.open_interfaces)))
        cache = stack.enter_context(_claimed(plan, folder, force))
        with progress.phase("solve"):
            with noting_warnings() as of_meshing:
                problem = discretized(plan, folder and folder / layout.MESH, progress)
            cache = replace(cache, mesh=problem.model.key, progress=progress)
            earlier = cache.warnings() if comm.rank == 0 else []
            for message in of_meshing if comm.rank == 0 else ():
                cache.add_warning(message)
            mesh = problem.discretization
            most_relaxing = max(plan.corners, key=lambda point: point.relaxivity.sum())
            warn_of_walls(case, most_relaxing, (mesh or problem.model).summary)
            with each_kind_once(comm, bool(axes)):
                data, facts = (points := Points(plan, problem, cache, folder)).solve()
        if verify:
            with progress.phase("verify"):
                facts |= estimate_powder_error(plan, problem, points.last)
        problem.close()
        if case.output.eigenvalues:
            with progress.phase("eigenvalues"):
                data = data.assign(spectrum(plan, problem))
        if verify:
            with progress.phase("verify"):
                facts |= estimate_errors(plan, problem, points.last, facts.get(POWDER_ERROR, 0))
        seconds = {name: round(value, 4) for name, value in progress.seconds.items()}
        facts |= {"seconds": seconds, "versions": versions()}
        stored = on_root(comm, lambda: attributes(case) | sequence_attributes(case))
        facts["warnings"] = of_all_ranks(comm, [*warned, *earlier])
        facts = comm.bcast(facts | dict(notes or {}))
        data = with_exchange(with_sizes(plan, data.assign_attrs(stored)))
        result = Result(data, facts, source := mesh.source if mesh else None, comm.rank)
        if folder is not None and written:
            on_root(comm, lambda: layout.write(folder, result.dataset, source))
    return result


def fingerprint_of(axes: Axes) -> str:
    """Return the fingerprint of what a sweep varies; for a run, no text."""
    parts = [part for axis in axes for part in (axis.key, axis.values)]
    return digest(*parts, *["samples"] * are_samples(axes)) if axes else ""


@contextlib.contextmanager
def _claimed(plan: Plan, folder: Path | None, force: bool) -> Iterator[Cache]:
    """Lock the folder and yield its cache. In a sweep every rank gets the records."""
    if folder is None:
        yield Cache()
        return
    store, records = Checkpoint(folder), dict[str, list[Record]]()
    swept = fingerprint_of(plan.axes)
    with contextlib.ExitStack() as held:

        def claim() -> None:
            held.enter_context(layout.locked(folder))
            for record in store.open(plan.case, plan.source, swept, force):
                records.setdefault(record.name, []).append(record)

        on_root(plan.comm, claim)
        shared = plan.comm.bcast(records) if swept else records
        yield Cache(store, shared, portable=isinstance(plan.shape, GeneratedShape))
