"""Building a model over ranges of parameters, and checking it against direct solves."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from mpi4py import MPI

from spindoctor_fx.case.input_warnings import warn_of_input
from spindoctor_fx.case.options import Output
from spindoctor_fx.case.spec import Case
from spindoctor_fx.case.unit_warnings import flag_tissue, flag_units
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.discretization.memory import Memory
from spindoctor_fx.driver.axes import Axis
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.reduction import checked_reduction, scope_of
from spindoctor_fx.driver.refinement import discretized
from spindoctor_fx.driver.setup import Problem
from spindoctor_fx.fitting.equations import Equations
from spindoctor_fx.fitting.model import ReducedModel
from spindoctor_fx.fitting.store import Contents
from spindoctor_fx.fitting.surface import Solve, Surface
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.io.casefile import to_toml
from spindoctor_fx.models.parametric import STEP_SHARE, Derivatives
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.parameters import with_values
from spindoctor_fx.physics.ranges import Ranges
from spindoctor_fx.solvers.parametric.reduced import ReducedSolver

MOST_PARAMETERS = 8

_TURNED = 30_000
"""The unknowns of a solid up to which its basis is made for all directions, whatever is asked."""


def _equations(
    plan: Plan, problem: Problem, ranges: Ranges, progress: Progress
) -> Equations | None:
    facts, generated = problem.model.facts, isinstance(plan.shape, GeneratedShape)
    turned = generated and (facts["reduced"] or facts["unknowns"] < _TURNED)
    scope = replace(scope_of(plan, ranges), derivatives=plan.setters, others=True, turned=turned)
    if (found := checked_reduction(plan, problem, scope, progress)) is None:
        return None
    (response, enough), tolerance = found, STEP_SHARE * plan.case.solver.accuracy
    assert isinstance(response.section, ReducedSolver)
    own = Equations(
        response.section.reduced, enough, response.length, plan.base, ranges, np.empty(0), tolerance
    )
    return replace(own, limits=own.wavenumbers(plan.protocol))


def _directly(
    plan: Plan, problem: Problem, encodings: Sequence[Encoding], values: Floats
) -> Floats:
    """Return signals and their derivatives as a `Solve` does, from runs with a small time error."""
    model = Derivatives(problem.model, plan.setters, reduced=False)
    settings, rows = problem.settings.automatic(accuracy=plan.case.solver.accuracy / 3), []
    for point in values:
        coefficients = with_values(plan.base, plan.setters, point)
        echoes = problem.scheduler.solve(model, encodings, coefficients, settings)
        rows.append([echo.means.real for echo in echoes])
    return np.array(rows)


def build(case: Case, ranges: Ranges, comm: MPI.Intracomm, shown: bool) -> ReducedModel:
    """Mesh for the corners of the ranges, reduce, and interpolate. It is collective."""
    if len(ranges) > MOST_PARAMETERS:
        raise InputError(f"a model has at most {MOST_PARAMETERS} parameters; fix some of these")
    progress, text = Progress(shown and comm.rank == 0), to_toml(case, defaults=True)
    flag_units(case)
    axes = list(map(Axis, ranges.parameters, np.column_stack([ranges.low, ranges.high])))
    for axis in axes:
        flag_tissue(axis.parameter.quantity, axis.values.tolist())
    solver = case.solver.replace(models=["btpde"], method="auto", frame="auto")
    names = tuple(parameter.name for parameter in ranges.parameters)
    case = case.replace(solver=solver, output=Output(derivatives=names))
    plan = Plan(case, comm, Memory(comm, case).require, axes)
    warn_of_input(case, plan.structure)
    problem = discretized(plan, None, progress)
    equations = _equations(plan, problem, ranges, progress)
    solve: Solve = (
        partial(equations.solve, comm=comm) if equations else partial(_directly, plan, problem)
    )
    progress.say(
        f"reduced to {equations.reduced.size} unknowns"
        if equations
        else "there is no small basis, so each point is solved in full"
    )
    solved = 0

    def reporting(encodings: Sequence[Encoding], values: Floats) -> Floats:
        nonlocal solved
        found, solved = solve(encodings, values), solved + len(values)
        progress.note(f"{solved} points solved")
        return found

    surface = Surface.of(
        plan.acquisition.measurements, reporting, ranges, solver.accuracy, plan.powder
    )
    problem.close()
    progress.say(f"the model is made from {solved} points, with its checks")
    contents = Contents(text, solver.accuracy, ranges, surface, equations, plan.powder)
    return ReducedModel(contents, comm.rank == 0)
