"""The solvers of meshes that are too large to factorize, on small ones."""

import numpy as np
import pytest
from helpers import WATER, box_mesh, protocol
from mpi4py import MPI
from problems import box_operators, encodings_of, settings

import spindoctor_fx as sd
from spindoctor_fx.discretization.fem.prolongation import prolongation
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.geometry.mesh.store import share_of
from spindoctor_fx.solvers import iteration, linear, preconditioner
from spindoctor_fx.solvers.frame import IntegratingFactor, numerical_dissipation
from spindoctor_fx.solvers.homogenized import Homogenized
from spindoctor_fx.solvers.krylov import Krylov
from spindoctor_fx.solvers.petsc import options, plain_errors
from spindoctor_fx.solvers.ts import TimeStepping

[ENCODING] = encodings_of(protocol([2000], (1, 2, 1)))
EXCHANGING = WATER.replace(permeability=3e-5, t2=50_000)


@pytest.fixture
def counts(monkeypatch):
    """The number of iterations of each linear solve."""
    found, apply = [], linear.LinearSolver.apply

    def counted(self, rhs, solution):
        apply(self, rhs, solution)
        found.append(self.ksp.getIterationNumber())

    monkeypatch.setattr(linear.LinearSolver, "apply", counted)
    return found


def stop_factorizing(monkeypatch):
    monkeypatch.setattr(linear, "_LARGEST_DIRECT", 0)


def long_box(tissue=WATER, length=120, **more):
    return box_operators(tissue, (length, 4, 2), (length // 6, 1, 1), **more)


def means(kind, operators, encoding=ENCODING, **solver):
    integrator = kind(operators, settings(**solver))
    [echo] = integrator.solve([encoding])
    integrator.destroy()
    return echo.means


@pytest.mark.parametrize("degree", [2, 3])
def test_the_prolongation_keeps_linear_functions_on_each_side_of_a_membrane(degree):
    mesh = box_mesh((4, 3, 2), (4, 2, 2), lambda centres: 1 + (centres[:, 0] > 2))
    spaces = Spaces(MPI.COMM_SELF, share_of(mesh), np.arange(2), degree, ghosts=False)
    weights, vertices = prolongation(spaces)
    assert vertices == weights.shape[1] == 2 * 3**3
    values = spaces.positions() @ [1, -2, 3] + 7 * spaces.compartment_of_unknowns()
    assert weights @ values[np.diff(weights.indptr) == 1] == pytest.approx(values, abs=1e-12)


@pytest.mark.parametrize("factorized", [False, True])
def test_the_integrating_factor_gives_the_laboratorys_signal(monkeypatch, factorized):
    operators = long_box(EXCHANGING, 1200 if factorized else 120, membrane=30)
    assert numerical_dissipation(operators, ENCODING) > 1e-2
    exact = means(Krylov, operators, accuracy=1e-5)
    if not factorized:
        stop_factorizing(monkeypatch)
    integrator = TimeStepping(operators, settings())
    assert isinstance(integrator.frame(ENCODING), IntegratingFactor)
    integrator.destroy()
    assert abs(exact).min() > 0.05
    assert means(TimeStepping, operators) == pytest.approx(exact, abs=1.5e-4)


def test_the_steps_do_not_shrink_as_the_domain_grows(monkeypatch, counts):
    stop_factorizing(monkeypatch)
    solves = []
    for length, frame in ((60, "auto"), (600, "auto"), (600, "laboratory")):
        means(TimeStepping, long_box(length=length), frame=frame)
        solves.append(len(counts) - sum(solves))
    assert solves[1] <= 1.2 * solves[0]
    assert solves[2] > 4 * solves[1]


def test_bicgstab_takes_over_from_conjugate_gradients_that_stall(monkeypatch):
    operators = long_box()
    exact = means(Krylov, operators, accuracy=1e-5)
    stop_factorizing(monkeypatch)
    monkeypatch.setattr(iteration, "_PATIENCE", 1)
    assert means(TimeStepping, operators) == pytest.approx(exact, abs=1.5e-4)
    with (
        options({"ksp_max_it": 1}),
        pytest.raises(sd.SimulationError, match="MAX_IT"),
        plain_errors(),
    ):
        means(TimeStepping, operators, accuracy=1e-7)


@pytest.mark.parametrize(
    ("chosen", "error"),
    [({"ksp_type": "preonly", "pc_type": "cholesky"}, 2e-4), ({"ts_type": "bdf"}, 3e-3)],
)
def test_a_users_solver_or_scheme_gets_the_plain_equations(monkeypatch, chosen, error):
    operators = long_box(length=60)
    exact = means(Krylov, operators, accuracy=1e-5)
    stop_factorizing(monkeypatch)
    with options(chosen):
        assert means(TimeStepping, operators) == pytest.approx(exact, abs=error)


def test_earlier_stages_save_iterations(monkeypatch, counts):
    stop_factorizing(monkeypatch)
    operators = box_operators(WATER, (30, 8, 4), (15, 4, 2))
    means(TimeStepping, operators)
    guessed = sum(counts)
    monkeypatch.setattr(iteration.StageIteration, "_guess", lambda _self, rhs, _turns: 0 * rhs)
    means(TimeStepping, operators)
    assert guessed < 0.7 * (sum(counts) - guessed)


def test_coarse_levels_bound_the_iterations_on_a_finer_mesh(monkeypatch, counts):
    def iterations(cells):
        operators = box_operators(WATER, (8, 8, 1), (cells, cells, cells // 8))
        values = operators.stiffness + 1e-5 * operators.mass
        solver = linear.ShiftedSolvers(operators, operators.stiffness, 1e-8)
        wanted = np.cos(operators.terms.offsets @ [0.3, 0.2, 0.1] + 1)
        found = solver.get(1e-5, np.zeros(3))(operators.pattern.multiply(values, wanted))
        solver.destroy()
        assert found == pytest.approx(wanted, abs=1e-5)
        return counts[-1]

    stop_factorizing(monkeypatch)
    coarse, fine = iterations(8), iterations(24)
    assert fine <= 1.5 * coarse
    monkeypatch.setattr(preconditioner, "_TWO_LEVELS", np.inf)
    assert iterations(24) > 2 * fine


def test_multigrid_solves_the_block_of_one_component(monkeypatch):
    stop_factorizing(monkeypatch)
    operators = box_operators(WATER, (8, 4, 2), (12, 6, 3), membrane=2)
    *_, (pattern, rows, entries) = operators.pattern.split(operators.compartment, 2)
    values = (operators.stiffness + 1e-6 * operators.mass)[entries]
    wanted = np.cos(operators.terms.offsets[rows])
    solver = linear.RealSolver(operators, pattern, values)
    assert solver.solve(pattern.multiply(values, wanted)) == pytest.approx(wanted, abs=1e-5)
    solver.destroy()


def test_the_hadc_by_iterations_agrees_with_factors(monkeypatch):
    def form():
        integrator = Homogenized(box_operators(WATER, (9, 5, 2), (6, 4, 2)), sd.Solver())
        found = integrator.form(ENCODING.profile)
        integrator.destroy()
        return np.diagonal(found.reshape(3, 3))

    factorized = form()
    stop_factorizing(monkeypatch)
    assert form() == pytest.approx(factorized, rel=5e-4)


def test_time_steps_stop_factorizing_sooner_unless_the_user_tunes_the_factors(monkeypatch):
    monkeypatch.setattr(linear, "_LEAST_ITERATED", 100)
    assert linear.steps_factorized(operators := long_box())
    monkeypatch.setattr(linear, "_THIN_SEPARATOR", 0)
    assert linear.factorizable(operators)
    assert not linear.steps_factorized(operators)
    assert linear.steps_factorized(box_operators(WATER, (0.4, 0.3, 0.2)))
    with options({"mat_mumps_icntl_14": 50}):
        assert linear.steps_factorized(operators)
