"""Making the mesh of a plan; for an imported shape, by adaptive refinement."""

import math
from dataclasses import replace
from pathlib import Path

from spindoctor_fx.core.errors import warn
from spindoctor_fx.core.parallel import on_root
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.core.storage import digest
from spindoctor_fx.discretization.adaptivity.marking import marked_cells, marked_edges
from spindoctor_fx.discretization.adaptivity.request import MOST_UNKNOWNS, Request, size_of
from spindoctor_fx.discretization.distribution import Discretization, discretize
from spindoctor_fx.driver.estimation import Estimator, Indicator
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.setup import Problem, set_up
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.mesh.bisection import bisected
from spindoctor_fx.geometry.mesh.store import store_mesh, stored_refinement, stored_summary
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_MOST_LEVELS = 20

_WIDESPREAD = 0.3
"""The part of the cells from which the degree is raised instead; a judgement of relative cost."""


def discretized(plan: Plan, file: Path | None, progress: Progress) -> Problem:
    """Return the problem on a mesh that meets the accuracy. A mesh in `file` is reused."""
    comm, recipe, key = plan.comm, plan.recipe, plan.mesh_key
    if recipe is None:
        return set_up(plan, None, progress)
    if recipe.request is None:
        capped = isinstance(plan.shape, GeneratedShape) and plan.shape.capped
        with progress.phase("mesh"):
            mesh = discretize(comm, plan.build_mesh, recipe.size.degree, capped, file, key)
        return set_up(plan, mesh, progress)
    if file and (summary := on_root(comm, lambda: stored_summary(file, key))):
        facts = on_root(comm, lambda: stored_refinement(file))
        return set_up(plan, Discretization(file, summary, **facts), progress)
    problem = _Refinement(plan, recipe.request, recipe.size.degree, progress).run()
    found = problem.discretization
    assert found is not None
    if missed := _missed(found.errors, recipe.request.tolerances):
        warn(
            f"solver.accuracy may not be met: refinement stops at {found.size.unknowns:,} "
            f"unknowns, where {missed}; use more ranks, or set mesh.degree and mesh.size"
        )
    if file is None:
        return problem

    def keep() -> None:
        assert isinstance(found.source, TaggedMesh)
        facts = {"degree": found.degree, "key": found.key, "errors": found.errors}
        store_mesh(file, found.source, found.summary, "" if missed else key, facts)

    on_root(comm, keep)
    return replace(problem, discretization=replace(found, source=file))


def _missed(errors: dict[str, float] | None, tolerances: dict[str, float]) -> str:
    """Say how the estimated errors exceed their tolerances, if they do."""
    if errors is None:
        return "the mesh's error is unknown"
    names = {"signal": "error of the signals", "adc": "relative error of the ADC"}
    beyond = (kind for kind, error in errors.items() if error > tolerances[kind])
    return " and ".join(f"the {names[kind]} may be {errors[kind]:.0e}" for kind in beyond)


class _Refinement:
    """The loop that solves, estimates, marks and refines. Rank 0 holds the undeformed mesh."""

    def __init__(self, plan: Plan, request: Request, degree: int, progress: Progress) -> None:
        self._plan, self._request, self._degree, self._progress = plan, request, degree, progress
        self._mesh: TaggedMesh
        with progress.phase("mesh"):
            on_root(plan.comm, lambda: setattr(self, "_mesh", plan.build_mesh()))

    def run(self) -> Problem:
        """Refine until the estimated errors meet the accuracy, or the problem grows too large."""
        comm, allowed = self._plan.comm, self._request.tolerances
        errors = dict.fromkeys(allowed, math.inf)
        for level in range(1, _MOST_LEVELS + 1):
            with self._progress.phase("mesh"):
                key = on_root(comm, self._admit)
                found = discretize(comm, self._deformed, self._degree, False, None, key)
            problem = set_up(self._plan, found, self._progress)
            if self._degree == 1:  # Its error has no sound estimate.
                return problem
            # Signals that are good stay so on a finer mesh, and their estimate is the costly one.
            estimator, signals = (
                Estimator(problem, self._request),
                errors["signal"] > allowed["signal"],
            )
            self._indicators: list[Indicator] = estimator.indicators(signals)
            for kind in allowed if signals else ["adc"]:
                worst = max((i.error for i in self._indicators if i.kind == kind), default=0)
                errors[kind] = comm.bcast(worst)
            if level == _MOST_LEVELS or not (degree := on_root(comm, self._next_level)):
                break
            self._degree = degree
            problem.close()
        found = replace(found, errors=errors)
        return replace(problem, discretization=found, solved=estimator.echoes)

    def _admit(self) -> str:
        """Refuse a level that does not fit, and return the fingerprint of one that does."""
        self._plan.require(size_of(self._mesh, self._degree))
        return digest(self._plan.shape_key, self._mesh.points, self._mesh.cells)

    def _deformed(self) -> TaggedMesh:
        assert isinstance(self._plan.shape, ImportedShape)
        return self._plan.shape.finished(self._mesh, 0)

    def _next_level(self) -> int:
        """Refine the mesh and return the next degree; or 0, to stay at this level."""
        allowed, most = self._request.tolerances, MOST_UNKNOWNS * self._plan.comm.size
        marks = [
            (marked_cells(i.cells / allowed[i.kind], i.groups), i.edges) for i in self._indicators
        ]
        if not (marked := marked_edges(marks)).any():
            return 0
        widespread = marked.any(axis=1).mean() > _WIDESPREAD
        if self._degree == 2 and widespread and size_of(self._mesh, 3).unknowns <= most:
            return 3
        self._mesh = bisected(self._mesh, marked)
        return self._degree if size_of(self._mesh, self._degree).unknowns <= most else 0
