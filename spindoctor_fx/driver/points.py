"""Solving all points of a plan: one by one, in one reduced basis, or by interpolation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from mpi4py import MPI

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.parallel import wait_idle
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.core.spec import fingerprint
from spindoctor_fx.core.storage import digest
from spindoctor_fx.driver.axes import ranges_of
from spindoctor_fx.driver.cache import Cache
from spindoctor_fx.driver.interpolation import interpolated
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.point import Point
from spindoctor_fx.driver.reduction import checked_reduction, scope_of
from spindoctor_fx.driver.setup import Problem
from spindoctor_fx.driver.sweep import stacked, varying
from spindoctor_fx.io import folder as layout
from spindoctor_fx.io.dataset import Solution, collect
from spindoctor_fx.models.parametric import Reduced
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import with_values
from spindoctor_fx.physics.ranges import Ranges
from spindoctor_fx.solvers.modal.store import BasisStore

_REDUCED_FROM = (12, 6.0)
"""The points, and the estimated seconds of all of them, from which a basis for all pays. Making
one took as long as 4 to 10 points on packed cylinders."""

_INTERPOLATED_FROM = 40
"""Interpolation is tried from so many points for each axis that varies. It may take a third."""


class Points:
    """Solves points on one discretization. Its methods are collective over the world.

    Attributes:
        last: The point that this group solved last.
    """

    def __init__(self, plan: Plan, problem: Problem, cache: Cache, folder: Path | None) -> None:
        self._plan, self._problem, self._cache, case = plan, problem, cache, plan.case
        key, file = digest(problem.model.key, fingerprint(case.tissue)), None
        if folder and not plan.axes:
            file = folder / layout.BASIS
        self._bases = BasisStore(file, key, plan.comm.rank == 0)
        gradients = {task.fingerprint for task in plan.tasks if task.b} if problem.solved else set()
        plain = not (plan.axes or case.output.fields) and case.solver.method == "auto"
        if plain and gradients <= set(problem.solved):
            self._cache = replace(cache, offered=problem.solved)
        self._reduced: Reduced | None = None
        self._methods: set[tuple[bool, str]] = set()
        self._reused = 0
        self.last: Point

    def _each[T](
        self, points: Sequence[Coefficients], names: Sequence[object], keep: Callable[[Solution], T]
    ) -> list[T]:
        """Solve points, and return on all ranks what is kept of each; or for a run, this rank's."""
        plan, problem, cache, scheduler = (
            self._plan,
            self._problem,
            self._cache,
            self._problem.scheduler,
        )
        normals = [
            problem.wall_normals(p) if "sta" in plan.case.solver.models else None for p in points
        ]
        # The matrices' pattern changes with the open membranes, so like points go together.
        mine = sorted(
            range(len(points)), key=lambda index: (points[index].permeability == 0).tobytes()
        )
        if len(points) >= scheduler.groups:
            mine, scheduler = mine[scheduler.group :: scheduler.groups], scheduler.alone()
        peers = problem.settings.peers if scheduler.groups > 1 else MPI.COMM_SELF
        found = {}
        for done, index in enumerate(mine, start=1):
            own = (
                replace(cache, scope=f"{names[index]} ", progress=Progress(False))
                if plan.axes
                else cache
            )
            settings = replace(problem.settings, bases=replace(self._bases), peers=peers)
            mine_alone = replace(problem, scheduler=scheduler, settings=settings)
            self.last = Point(plan, mine_alone, points[index], own, self._reduced)
            solution = self.last.solve(normals[index])
            pairs = zip(plan.tasks, self.last.echoes, strict=False)
            self._methods |= {(task.b > 0, echo.method) for task, echo in pairs}
            self._reused += own.reused * (scheduler.world.rank == 0)
            if scheduler.world.rank == 0 or not plan.axes:
                found[index] = keep(solution)
            self._solution = solution
            if len(points) == len(plan.points):
                cache.progress.advance(done / len(mine))
        wait_idle(plan.comm)
        if plan.axes:
            found = {
                index: kept for part in plan.comm.allgather(found) for index, kept in part.items()
            }
        return [found[index] for index in range(len(points))]

    def _reduce(self, ranges: Ranges) -> None:
        plan, problem = self._plan, self._problem
        if len(plan.points) < _REDUCED_FROM[0] or "btpde" not in plan.case.solver.models:
            return
        scope = replace(scope_of(plan, ranges), compartments=True)
        seconds = problem.model.seconds(
            plan.tasks, scope.at(np.zeros(len(ranges))), problem.settings
        )
        # Low b-values and set-up take about as long again.
        if plan.comm.bcast(len(plan.points) * (0.2 + 2 * min(seconds)) < _REDUCED_FROM[1]):
            return
        if found := checked_reduction(plan, problem, scope, self._cache.progress):
            assert problem.discretization is not None
            volumes = problem.discretization.summary.volumes
            self._reduced = Reduced(problem.model, found[0], plan.setters, volumes)

    def _interpolate(self, ranges: Ranges) -> tuple[Iterable[Any], int] | None:
        plan, summary = self._plan, self._problem.model.summary
        varied = [setter.parameter in ranges.parameters for setter in plan.setters]
        setters = [setter for setter, varies in zip(plan.setters, varied, strict=True) if varies]
        if len(plan.points) < _INTERPOLATED_FROM * len(ranges):
            return None

        def solve(nodes: Floats) -> list[Solution]:
            points = [with_values(plan.points[0], setters, row) for row in ranges.values(nodes)]
            self._cache.progress.note(f"solving {len(points)} more points to interpolate from")
            return self._each(points, [digest(row.round(12) + 0) for row in nodes], lambda s: s)

        centre = with_values(plan.points[0], setters, ranges.values(np.zeros(len(ranges))))
        sizes = [setter.size(centre) for setter in plan.derivatives]
        coordinates, accuracy = (
            ranges.coordinates(plan.values[:, varied]),
            plan.case.solver.accuracy,
        )
        if not (found := interpolated(solve, coordinates, len(coordinates) // 3, accuracy, sizes)):
            return None
        solutions = (
            replace(solution, coefficients=point, summary=summary.scaled(point.enlargement))
            for solution, point in zip(found[0], plan.points, strict=True)
        )
        return (varying(plan, solution) for solution in solutions), found[1]

    def solve(self) -> tuple[xr.Dataset, dict[str, Any]]:
        """Return the dataset, and the facts for `run.json`."""
        plan, problem, comm = self._plan, self._problem, self._plan.comm
        facts = problem.model.facts | {"ranks": comm.size, "groups": problem.scheduler.groups}
        if not plan.axes:
            [data] = self._each(plan.points, [""], lambda solution: collect(plan.case, solution))
        else:
            points: Iterable[Any]
            found, ranges = None, ranges_of(plan.axes)
            if ranges and plan.case.solver.method == "auto":
                self._reduce(ranges)
                found = self._interpolate(ranges)
            if found is None:
                with self._cache.progress.bar("sweeping"):
                    names = range(len(plan.points))
                    points = self._each(
                        plan.points, names, lambda solution: varying(plan, solution)
                    )
            else:
                points, facts["interpolated_from"] = found
            data = stacked(plan, self._solution, points)
            facts["points"] = len(plan.points)
            ways = ["reduced basis" if self._reduced else "full solves", "interpolation"]
            facts["points_found"] = "+".join(ways if found else ways[:1])
        methods = set().union(*comm.allgather(self._methods))
        used = {method for weighted, method in methods if weighted == max(methods)[0]} - {""}
        facts["method"] = "+".join(sorted(used)) or "ts"
        if plan.answers.weights is not None:
            runs = plan.answers.runs
            facts["powder_orientations"] = [len(run) for run in runs[: len(runs) // 2]]
        if problem.discretization and problem.discretization.errors:
            facts["mesh_error_estimates"] = problem.discretization.errors
        return data, facts | {"reused": comm.allreduce(self._reused)}
