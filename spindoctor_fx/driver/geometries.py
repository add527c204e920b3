"""A sweep over numbers of the geometry, which is a sweep of the tissue on each distinct mesh."""

import contextlib
import json
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from mpi4py import MPI

from spindoctor_fx.case.geometry_keys import with_keys
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import (
    InputError,
    SimulationError,
    ignoring_warnings,
    noting_warnings,
)
from spindoctor_fx.core.parallel import on_root, wait_idle
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.core.spec import warnings_of
from spindoctor_fx.core.storage import digest
from spindoctor_fx.discretization.memory import Memory, Size
from spindoctor_fx.driver.axes import Axes, Axis, are_samples, remeshes, shape_of_points, values_of
from spindoctor_fx.driver.plan import Plan, check_signals
from spindoctor_fx.driver.run import fingerprint_of, run
from spindoctor_fx.driver.scheduler import count_groups
from spindoctor_fx.driver.sweep import dimensions_of, with_axes
from spindoctor_fx.driver.warning_log import each_kind_once, of_all_ranks, one_of_each_kind
from spindoctor_fx.io import folder as layout
from spindoctor_fx.io.casefile import to_toml
from spindoctor_fx.io.checkpoint import Checkpoint
from spindoctor_fx.io.dataset.joining import joined
from spindoctor_fx.io.dataset.shells import SHELL, with_shells
from spindoctor_fx.io.netcdf import read_netcdf, write_netcdf
from spindoctor_fx.io.overview import sequence_attributes
from spindoctor_fx.physics.parameters import Parameter

_MOST_GEOMETRIES = 10_000
"""Each takes a folder, a mesh and a second or more, and its dataset is held until the end."""


class _Geometries:
    """The distinct geometries of a sweep, in the order of their first points.

    Attributes:
        members: The flat indices of each geometry's points.
    """

    def __init__(self, case: Case, axes: Axes) -> None:
        self._case, self._axes = case, axes
        self._own = [axis for axis in axes if remeshes(axis)]
        groups: dict[tuple[float, ...], list[int]] = {}
        for index, row in enumerate(values_of(axes)[:, list(map(remeshes, axes))].tolist()):
            groups.setdefault(tuple(row), []).append(index)
        if len(groups) > _MOST_GEOMETRIES:
            raise InputError(
                f"{len(groups):,} geometries are more than {_MOST_GEOMETRIES:,}; split the sweep, "
                "or draw from lists of the geometry's values"
            )
        self._rows, self.members = list(groups), [np.array(group) for group in groups.values()]

    def __len__(self) -> int:
        return len(self._rows)

    def case(self, index: int) -> Case:
        """Return the case of one geometry."""
        keys = [axis.parameter for axis in self._own]
        return self._case.replace(geometry=with_keys(self._case.geometry, keys, self._rows[index]))

    def axes(self, index: int) -> list[Axis[Parameter]]:
        """Return the axes within one geometry. The scale is one, so that the sizes vary too."""
        axes, points = [axis for axis in self._axes if not remeshes(axis)], self.members[index]
        scale = Axis(Parameter("scale"), np.array([self._case.geometry.scale], float))
        if are_samples(self._axes):
            axes = [replace(axis, values=axis.values[points]) for axis in axes]
            if len(points) == 1:  # Its mesh need not serve the whole ranges.
                axes = [replace(axis, drawn_from=axis.values) for axis in axes]
            scale = Axis(scale.parameter, scale.values.repeat(len(points)), scale.values)
        return axes if any(axis.parameter == scale.parameter for axis in axes) else [*axes, scale]

    def each[T](self, comm: MPI.Intracomm, work: Callable[[int], T]) -> list[T]:
        """Share out work over the ranks. All get its values, or the first fault with its place."""
        found, faults = {}, dict[int, Exception]()
        for index in range(comm.rank, len(self), comm.size):
            try:
                found[index] = work(index)
            except (InputError, SimulationError) as error:
                pairs = zip(self._own, self._rows[index], strict=True)
                place = f" (at {', '.join(f'{axis.key} = {value:.12g}' for axis, value in pairs)})"
                faults[index] = type(error)(error.args[0] + place, *error.args[1:])
                break
        wait_idle(comm)
        if faults := {i: fault for part in comm.allgather(faults) for i, fault in part.items()}:
            raise faults[min(faults)]
        found = {index: value for part in comm.allgather(found) for index, value in part.items()}
        return [found[index] for index in range(len(self))]


def _survey(geometries: _Geometries, memory: Memory, comm: MPI.Intracomm) -> tuple[str, list[Size]]:
    """Check every geometry, and return their fingerprint and the sizes of their problems."""
    count = sum(map(len, geometries.members))

    def plan(index: int) -> tuple[str, Size | None]:
        made = Plan(geometries.case(index), MPI.COMM_SELF, memory.require, geometries.axes(index))
        check_signals(count * len(made.acquisition.measurements) * len(made.base.density))
        return made.source, made.recipe.size if made.recipe else None

    geometries.each(comm, lambda index: geometries.case(index) is None)  # The quick checks first.
    sources, sizes = zip(*geometries.each(comm, plan), strict=True)
    return digest(*sources), [size for size in sizes if size]


def _solved(case: Case, axes: Axes, comm: MPI.Intracomm, folder: Path | None) -> xr.Dataset:
    """Return the sweep of one geometry; from its folder, if it was finished there."""

    def finished() -> xr.Dataset | None:
        with contextlib.suppress(InputError):
            data = read_netcdf(folder / layout.SWEEP) if folder else None
            if data is not None and data.attrs["case"] == to_toml(case, defaults=True):
                return data.assign_attrs(finished=1)
        return None

    if (data := on_root(comm, finished)) is not None:
        return data
    result = run(case, axes, comm, folder, force=False, verify=False, shown=False, written=False)
    if folder is not None:
        on_root(comm, lambda: write_netcdf(folder / layout.SWEEP, result.dataset))
    return result.dataset


def _facts(parts: list[xr.Dataset], seconds: float) -> dict[str, Any]:
    """Sum up the geometries' facts for `run.json`. Sizes are those of the largest."""
    runs: list[dict[str, Any]] = [json.loads(part.attrs["run"]) for part in parts]
    new = [facts for facts, part in zip(runs, parts, strict=True) if "finished" not in part.attrs]
    found = max(runs, key=lambda facts: facts.get("unknowns", 0)).copy()
    for key in ("points", "interpolated_from"):
        found |= {key: total} if (total := sum(facts.get(key, 0) for facts in runs)) else {}
    for key in ("method", "points_found"):
        found[key] = "+".join(sorted({word for facts in runs for word in facts[key].split("+")}))
    lost = "an earlier release solved the geometry, and did not record its warnings"
    found["warnings"] = one_of_each_kind(text for f in runs for text in f.get("warnings", [lost]))
    estimates = [facts.get("mesh_error_estimates", {}) for facts in runs]
    if kinds := {kind for errors in estimates for kind in errors}:
        worst = {kind: max(errors.get(kind, 0) for errors in estimates) for kind in sorted(kinds)}
        found["mesh_error_estimates"] = worst
    phases: Counter[str] = Counter()
    for facts in new:
        phases.update(facts["seconds"])
    return found | {
        "geometries": len(runs),
        "geometries_reused": len(runs) - len(new),
        "reused": sum(facts["reused"] for facts in new),
        "seconds": {name: round(value, 4) for name, value in {"check": seconds, **phases}.items()},
    }


def sweep_geometries(
    case: Case,
    axes: Axes,
    comm: MPI.Intracomm,
    folder: Path | None,
    *,
    force: bool,
    shown: bool,
    notes: dict[str, Any],
) -> xr.Dataset:
    """Check, solve and join all geometries. `notes` go to `run.json`. It is collective."""
    geometries, progress = _Geometries(case, axes), Progress(shown and comm.rank == 0)
    memory, count, warned = Memory(comm, case), len(geometries), warnings_of(case)
    progress.say(f"checking {count:,} geometries")
    with contextlib.ExitStack() as held:
        with progress.phase("check"), ignoring_warnings():  # Solving warns.
            source, sizes = _survey(geometries, memory, comm)
        shared = count >= comm.size
        if shared and sizes:
            size = max(sizes, key=lambda size: size.unknowns)
            groups = count_groups(comm.size, size.unknowns, count, case.solver.ranks_per_group)
            shared = groups == comm.size and memory.holds_on_each_rank(size)
        team, teams = (MPI.COMM_SELF, comm) if comm.bcast(shared) else (comm, MPI.COMM_SELF)

        def claim(folder: Path) -> None:
            held.enter_context(layout.locked(folder))
            Checkpoint(folder).open(case, source, fingerprint_of(axes), force)
            (folder / layout.MESH).unlink(missing_ok=True)

        def solve(index: int) -> xr.Dataset:
            own = folder and folder / layout.CHECKPOINT / f"{layout.GEOMETRY}{index + 1}"
            data = _solved(geometries.case(index), geometries.axes(index), team, own)
            progress.advance(min(1, (index + teams.size) / count))
            return data

        if folder is not None:
            with noting_warnings() as of_folder:
                on_root(comm, lambda: claim(folder))
            warned += of_folder
        with progress.bar("sweeping"), each_kind_once(comm):
            parts = geometries.each(teams, solve)
        facts = _facts(parts, comm.bcast(progress.seconds["check"])) | notes
        facts |= {"ranks": comm.size} | ({"groups": teams.size} if teams.size > 1 else {})
        facts["warnings"] = of_all_ranks(comm, [*warned, *facts["warnings"]])
        lengths = dict(zip(dimensions_of(axes), shape_of_points(axes), strict=True))
        data = with_axes(joined(parts, geometries.members, lengths), axes).assign_attrs(
            case=to_toml(case, defaults=True), geometry=case.geometry.kind, run=json.dumps(facts)
        )
        data = data.assign_attrs(sequence_attributes(case))
        data = with_shells(data.drop_dims(SHELL, errors="ignore"))  # Its flags are for all points.
        if folder is not None:
            on_root(comm, lambda: layout.write(folder, data, None))
    return data
