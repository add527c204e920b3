"""Estimating a run's error by solving its hardest measurements again, more finely."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.case.options import MeshOptions, Output
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError, ignoring_warnings, warn
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.discretization.memory import Memory
from spindoctor_fx.driver.cache import Cache
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.point import Point
from spindoctor_fx.driver.refinement import discretized
from spindoctor_fx.driver.setup import Problem
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.length_scales import hardest
from spindoctor_fx.physics.acquisition.measurements import tasks_of
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.solvers.modal.steps import worst_error

POWDER_ERROR = "powder_error_estimate"

_PROBES = 6
_FINER = 12
"""The factor on the accuracy of the second solve. It trades time for a sharper estimate."""


def _finer(case: Case) -> Case:
    """Return a more accurate case, without the user's mesh sizes, which may be the fault."""
    solver = case.solver
    if solver.method == "analytical":
        return case.replace(solver=solver.replace(accuracy=1e-7))
    solver = solver.replace(
        accuracy=max(solver.accuracy / _FINER, 1e-7),
        method="auto",
        reduce=True,
        frame="auto",
        rtol=solver.rtol and max(solver.rtol / _FINER, 1e-12),
        atol=None,
    )
    return case.replace(solver=solver, mesh=MeshOptions(), output=Output())


def _finer_problem(plan: Plan, key: str) -> Problem:
    """Return the finer problem. An imported mesh that would stay the same is refined uniformly."""
    case = _finer(plan.case)
    for halve in (False, True):
        finer = Plan(case, plan.comm, Memory(plan.comm, case).require, halve=halve)
        problem = discretized(finer, None, Progress(False))
        if halve or problem.model.key != key or not isinstance(plan.shape, ImportedShape):
            break
        problem.close()
    return problem


def estimate_powder_error(plan: Plan, problem: Problem, point: Point) -> dict[str, float]:
    """Solve the powder with the most orientations again, by a finer rule on the same mesh."""
    rows, runs = plan.acquisition.measurements, plan.answers.runs
    index = max(range(len(rows)), key=lambda i: (len(runs[i]), rows[i].b))
    if not point.echoes or len(runs[index]) == 1:
        return {}
    finer = replace(plan.powder, accuracy=plan.powder.accuracy / _FINER**2)
    try:
        tasks, answers = tasks_of([rows[index]], finer)
    except InputError:
        warn("the powder average is not verified: a finer rule has too many orientations")
        return {}
    with ignoring_warnings():
        settings = replace(problem.settings, bases=None)
        echoes = problem.scheduler.solve(problem.model, tasks, plan.points[0], settings)
    volumes = problem.model.summary.volumes
    old = plan.answers(np.array([echo.means for echo in point.echoes]))[[index, len(rows) + index]]
    new = answers(np.array([echo.means for echo in echoes]))
    return {
        POWDER_ERROR: float(worst_error((old - new) * volumes + 0j).max() / (new[1].real @ volumes))
    }


def estimate_errors(
    plan: Plan, problem: Problem, point: Point, of_powder: float = 0
) -> dict[str, float]:
    """Estimate the error of the signals over the signal at b = 0, and the HADC's relative error.

    The first includes `of_powder`, the error of a mean over orientations.
    """
    [coefficients], accuracy, estimates = plan.points, plan.case.solver.accuracy, {}
    echoes = dict(zip(plan.tasks, point.echoes, strict=False))
    # Each task is judged by the signal of its reference, which may have a filter.
    runs, count = plan.answers.runs, len(plan.acquisition.measurements)
    rests: dict[Encoding, Array] = {}
    if echoes:
        means = plan.answers(np.array([echo.means.real for echo in point.echoes]))[count:]
        for half in (runs[count:], runs[:count]):
            rests |= {plan.tasks[i]: m for run, m in zip(half, means, strict=True) for i in run}
    probes = hardest(list(echoes), coefficients.slowest, _PROBES) + list(rests)[:1]
    try:
        with ignoring_warnings():
            finer = _finer_problem(plan, problem.model.key)
    except InputError as error:
        warn(f"the result is not verified: the finer problem is too large ({error.problem})")
        return {}
    if probes:
        volumes = (problem.model.summary.volumes, finer.model.summary.volumes)
        old, new = (values / (coefficients.density @ values) for values in volumes)
        solved = finer.scheduler.solve(finer.model, probes, coefficients, finer.settings)
        change = np.array(
            [echoes[p].means * old - e.means * new for p, e in zip(probes, solved, strict=True)]
        )
        at_rest = [rests[probe] @ old for probe in probes]
        # The finer mesh has an error too, which matters if it could not be made fine enough.
        own = ((finer.discretization and finer.discretization.errors) or {}).get("signal", 0)
        worst = (worst_error(change) / np.maximum(at_rest, 1e-300)).max()
        estimates["error_estimate"] = float(worst + of_powder + max(0, own - accuracy / _FINER))
        if estimates["error_estimate"] > accuracy:
            warn(
                f"the signals' error is about {estimates['error_estimate']:.1e}, more than "
                "solver.accuracy; ask for a smaller one, and remove any [mesh] table"
            )
    if "hadc" in point.forms:
        forms = Point(plan, finer, coefficients, Cache()).homogenized()
        changes = map(_relative_change, point.forms["hadc"], forms, plan.acquisition.profiles)
        estimates["hadc_error_estimate"] = max(changes)
    finer.close()
    return estimates


def _relative_change(old: Floats, new: Floats, profile: Profile) -> float:
    """Return the largest relative change of the HADC, in any compartment and any direction."""
    gram = profile.integral.gram
    old, new = (np.einsum("ckalb,ab->ckl", form, gram) for form in (old, new))
    floor = 1e-9 * np.trace(new, axis1=1, axis2=2)[:, None, None] * np.eye(3)
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(new + floor, old - new))).max())
