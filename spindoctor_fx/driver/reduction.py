"""One reduced basis for the ranges of a sweep or a model, checked against direct solves."""

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.setup import Problem
from spindoctor_fx.models.enlarged import on_mesh
from spindoctor_fx.models.parametric import STEP_SHARE
from spindoctor_fx.models.reduction import Scope, reduce
from spindoctor_fx.models.response import Response
from spindoctor_fx.physics.acquisition.length_scales import hardest
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import with_open_membranes, with_values
from spindoctor_fx.physics.ranges import Ranges
from spindoctor_fx.solvers.local.choice import is_extended
from spindoctor_fx.solvers.modal.steps import worst_error

_AGREEMENT = 0.6
"""The part of the accuracy within which a basis must agree with solves, which err too."""


def scope_of(plan: Plan, ranges: Ranges) -> Scope:
    """Return the scope of a plan's measurements, over the ranges of those axes that vary."""
    fixed = plan.points[0]
    setters = [setter for setter in plan.setters if setter.parameter in ranges.parameters]

    def at(coordinates: Floats) -> Coefficients:
        return with_open_membranes(
            with_values(fixed, setters, ranges.values(coordinates)), plan.setters
        )

    return Scope(at, len(ranges), plan.protocol)


def checked_reduction(
    plan: Plan, problem: Problem, scope: Scope, progress: Progress
) -> tuple[Response, int] | None:
    """Return what `reduce` does, if it agrees with direct solves at points that it has not seen.

    A shape that takes a local basis is not tried, since a global one would be too large.
    """
    model, world, accuracy = problem.model, problem.scheduler.world, plan.case.solver.accuracy
    centre = scope.at(np.zeros(scope.dimension))
    if is_extended(model.solid.operators(centre.on_mesh), on_mesh(problem.settings, centre)):
        return None
    if (found := world.bcast(reduce(model, scope, accuracy, progress.note))) is None:
        return None
    assert problem.discretization is not None
    volumes, random = problem.discretization.summary.volumes, np.random.default_rng(2)
    corner = np.where(random.random(scope.dimension) < 0.5, -0.98, 0.98)
    for point in map(scope.at, np.array([corner, -corner, random.uniform(-1, 1, scope.dimension)])):
        probes = hardest(scope.encodings, point.slowest, 3)
        probes += [probe.without_gradient() for probe in probes]
        echoes = problem.scheduler.solve(model, probes, point, problem.settings.automatic())
        direct = np.array([echo.means for echo in echoes]) * volumes
        errors = worst_error(found[0](probes, point, [], STEP_SHARE * accuracy)[0] - direct)
        allowed = _AGREEMENT * accuracy * np.tile(np.split(direct.real.sum(axis=1), 2)[1], 2)
        if world.bcast(bool((errors > allowed).any())):
            return None
    return found
