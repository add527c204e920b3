"""Fit the constants of `solvers/costs.py` to CPU times and to counts of solves and steps."""

import time
from collections import defaultdict
from collections.abc import Callable
from unittest import mock

import numpy as np
from mpi4py import MPI
from scipy.optimize import nnls

import spindoctor_fx as sd
from benchmarks.harness import PGSE, WATER, say
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.discretization.sparse import Matrix
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.refinement import discretized
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.solvers import costs
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.krylov import Krylov
from spindoctor_fx.solvers.linear import LinearSolver, direct, iterative
from spindoctor_fx.solvers.modal.laboratory import LaboratorySystem
from spindoctor_fx.solvers.modal.method import build_modal
from spindoctor_fx.solvers.stages import Stages
from spindoctor_fx.solvers.ts import TimeStepping

type Samples = dict[str, list[tuple[tuple[float, ...], float]]]
"""For each constant, pairs of what it multiplies and of the measured result."""

TIMED = [sd.Layers(shape="sphere", radii=[radius]) for radius in (2, 4, 7, 10)]
TIMED += [sd.Layers(shape="cylinder", radii=[1.5], height=height) for height in (20, 150)]
COUNTED = [sd.Layers(shape="sphere", radii=[4]), sd.Layers(shape="cylinder", radii=[1], height=25)]
SEQUENCES = [
    PGSE,
    sd.DoublePGSE(small_delta=5000, big_delta=8000),
    sd.CosOGSE(small_delta=14_000, big_delta=14_000, periods=1),
]


def _problem(geometry: sd.Layers, size: float) -> tuple[Operators, Settings, list[Encoding]]:
    case = sd.Case(
        geometry=geometry,
        tissue=WATER,
        protocol=sd.Protocol(sequences=SEQUENCES, b=[300, 3000], directions=[1, 0, 1]),
        mesh=sd.MeshOptions(degree=2, size=size),
        solver=sd.Solver(reduce=False, frame="laboratory"),
    )
    plan = Plan(case, MPI.COMM_SELF, lambda _: None)
    problem = discretized(plan, None, Progress(False))
    return (
        problem.model.solid.operators(plan.points[0]),
        problem.settings,
        [e for e in plan.tasks if e.b],
    )


def _seconds(work: Callable[[], object]) -> float:
    """Return the mean CPU time of calls that take a tenth of a second together."""
    start, calls = time.process_time(), 0
    while (spent := time.process_time() - start) < 0.1:
        work()
        calls += 1
    return spent / calls


def _time_algebra(operators: Operators, encoding: Encoding, samples: Samples) -> None:
    """Time the algebra on the matrix that the Krylov method has for a lobe of a PGSE."""
    gradient = encoding.axes[:, 0] * encoding.profile.peak
    values = operators.stiffness + 1e-3 * operators.mass + 1j * operators.moment(gradient)
    matrix, load = Matrix(operators.pattern, values), operators.terms.weights + 0j
    factors, iterations = direct(operators, matrix), iterative(matrix, 1e-7, hermitian=False)
    factors.solve(load)
    product, solve = _seconds(lambda: matrix @ load), _seconds(lambda: factors.solve(load))
    both = _seconds(lambda: (matrix.changed(), factors.solve(load)))
    entries, separator = operators.pattern.entries, operators.terms.separator
    samples["PRODUCT"].append(((entries, 1), product))
    samples["SOLVE"].append(((entries, entries * separator, 1), solve))
    samples["FACTORIZATION"].append(((1, separator), both / solve - 1))
    samples["ITERATIVE_SOLVE"].append(((1,), _seconds(lambda: iterations.solve(load)) / product))
    for thing in (factors, iterations, matrix):
        thing.destroy()


def _calls(holder: type, name: str, integrator, encoding: Encoding) -> list:
    """Solve an encoding, and return the calls of a method that this took."""
    with mock.patch.object(holder, name, autospec=True, side_effect=getattr(holder, name)) as spy:
        list(integrator.solve([encoding]))
    integrator.destroy()
    return spy.call_args_list


def _count_work(
    operators: Operators, settings: Settings, encodings: list[Encoding], samples: Samples
) -> None:
    model = costs.Costs(operators, settings)
    modal = build_modal(operators, settings, encodings, lambda *_: True)
    for encoding in encodings:
        counts, part = model.counts(encoding), model.part(encoding)
        if encoding.profile.constant.all():
            solves = _calls(LinearSolver, "apply", Krylov(operators, settings), encoding)
            samples["KRYLOV_SOLVES"].append((counts["krylov"], len(solves) / part))
        stages = _calls(Stages, "_solve", TimeStepping(operators, settings), encoding)
        steps = len(stages) / 5 / part - len(encoding.profile.constant)
        samples["TS_STEPS"].append((counts["ts"], steps))
        kicks = [call.args[3] for call in _calls(LaboratorySystem, "_cross", modal, encoding)]
        samples["MODAL_STEPS"].append((counts["modal"], sum(map(len, kicks)) / part))


def main() -> None:
    """Print each constant beside its fit, which is non-negative and least in relative error."""
    samples: Samples = defaultdict(list)
    for geometry in TIMED:
        operators, _, encodings = _problem(geometry, 1.2)
        say(f"{operators.pattern.size:,} unknowns, separator {operators.terms.separator}")
        _time_algebra(operators, encodings[0], samples)
    for size in (200, 400, 800):
        a = np.random.default_rng(0).normal(size=(size, size))
        samples["DENSE_RATE"].append(((1,), 2 * size**3 / _seconds(lambda a=a: a @ a)))
    for geometry in COUNTED:
        _count_work(*_problem(geometry, 2), samples)
    for name, pairs in samples.items():
        design = np.array([np.divide(terms, measured) for terms, measured in pairs])
        scales = design.max(axis=0)
        fitted = nnls(design / scales, np.ones(len(design)))[0] / scales
        say(name)
        for label, values in (("fitted", fitted), ("current", np.ravel(getattr(costs, name)))):
            listed, ratios = ", ".join(f"{value:.2g}" for value in values), design @ values
            say(f"  {label}: {listed}; {ratios.min():.2f} to {ratios.max():.2f} times the measured")
    say(f"{time.process_time():.0f} s of CPU time")
