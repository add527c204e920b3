"""Time stepping, Krylov and modal against each other, and the separation of cylinders."""

import numpy as np
import pytest
from helpers import EXACT, PGSE, WATER, exact_error, protocol, relative, worst

import spindoctor_fx as sd
from benchmarks.accuracy import random_layers
from spindoctor_fx.driver.scheduler import count_groups, share_out
from spindoctor_fx.physics.acquisition.sequences import time_course
from spindoctor_fx.solvers.modal.eigenmodes import EigenmodeBasis

AXONS = sd.Cells(
    shape="cylinder", height=4, count=2, rmin=1.5, rmax=2.5, inner_ratio=0.6, ecs="tight"
)
COARSE = sd.MeshOptions(degree=1, size=2)
TISSUE = sd.Tissue(
    diffusivity={"in": 2e-3, "out": 6e-4, "ecs": 1.5e-3},
    density={"out": 0.3},
    t2={"in": "50 ms", "out": "20 ms"},
    permeability={"in-out": 5e-5, "3-5": 2e-5},
)
TIMING = {"small_delta": 6000, "big_delta": 8000}
TIMES = np.linspace(0, 12_000, 121)
SEQUENCES = {
    "pgse": sd.PGSE(**TIMING, echo_time=20_000),
    "double": sd.DoublePGSE(**TIMING, pause=3000),
    "held": sd.Waveform(
        times=[0, 2000, 5000, 7000],
        values=[[1, 0, 0], [0, 1, 1], [-1, -1, 0], [0, 0, -1.5]],
        interpolation="hold",
    ),
    "sine": sd.SinOGSE(**TIMING, periods=1),
    "cosine": sd.CosOGSE(**TIMING, periods=1),
    "sampled": sd.Waveform(times=TIMES, values=np.sin(np.outer(TIMES, [1, 2, 3]) * np.pi / 6000)),
}


@pytest.mark.parametrize("name", SEQUENCES)
@pytest.mark.filterwarnings("ignore:sequence 1 does not refocus")
def test_every_sequence_through_every_method(name):
    methods = ["ts", "modal"] + ["krylov"] * time_course(
        SEQUENCES[name]
    ).given.constant.all().item()
    rows = protocol([1500], (1, 2, 1), SEQUENCES[name])
    output = sd.Output(fields=[3500] if name != "double" else False)
    first, *others = (
        sd.simulate(
            AXONS,
            TISSUE,
            rows,
            mesh=COARSE,
            solver=sd.Solver(method=m, accuracy=2e-4),
            output=output,
        )
        for m in methods
    )
    for method, result in zip(methods[1:], others, strict=True):
        assert result.run["method"] == method
        assert worst(relative(result), relative(first)) < 1e-4
        if output.fields:
            assert abs(result.magnetization - first.magnetization).max() < 0.01


@pytest.mark.parametrize("method", ["auto", "modal"])
@pytest.mark.parametrize(
    "name", ["three_layer_cylinder_slow", "three_layer_cylinder_fast", "myelin_t2", "sequences"]
)
def test_five_digits(name, method):
    case = sd.load_case(EXACT / f"{name}.toml")
    assert (
        exact_error(name, sd.simulate(case, solver=sd.Solver(accuracy=1e-5, method=method))) < 1e-5
    )


@pytest.mark.parametrize("seed", range(100, 110))
def test_random_layers(seed):
    case, exact = random_layers(seed)
    assert worst(relative(sd.simulate(case)), exact) < 1e-3


def test_reducing_is_exact_for_any_direction():
    cells = AXONS.replace(inner_ratio=0)
    tissue = WATER.replace(permeability=3e-5, t2={"ecs": 40_000})
    rows = protocol([2500], (1, -1, 2))
    solid, reduced = (
        sd.simulate(cells, tissue, rows, solver=sd.Solver(reduce=r)) for r in (False, True)
    )
    assert (solid.run["reduced"], reduced.run["reduced"]) == (False, True)
    assert worst(relative(solid), relative(reduced)) < 3e-4


@pytest.mark.parametrize(
    ("changes", "tissue", "direction", "reduced"),
    [
        ({}, TISSUE, (1, 0, 0), True),
        ({}, TISSUE, (1, 0, 1), False),
        ({"bend": 0.01}, WATER, (1, 0, 0), False),
    ],
)
def test_reducing_only_when_it_is_exact(changes, tissue, direction, reduced):
    result = sd.simulate(AXONS.replace(**changes), tissue, protocol([100], direction), mesh=COARSE)
    assert result.run["reduced"] == reduced


def test_auto_follows_the_size_of_the_protocol():
    ball = sd.Layers(shape="sphere", radii=[6])
    many = sd.Protocol(sequences=PGSE, b=[1000, 3000], directions=60)
    few, many = (sd.simulate(ball, WATER, rows) for rows in (protocol([3000]), many))
    assert many.run["method"] == "modal"
    assert many.attenuation.values[1::2] == pytest.approx(few.attenuation.item(), abs=3e-4)


def test_auto_takes_no_basis_for_one_measurement_in_a_wide_cell():
    wide, mesh = sd.Layers(shape="cylinder", radii=[70], height=1), sd.MeshOptions(degree=2, size=7)
    result = sd.simulate(wide, WATER, protocol([500], sequence=SEQUENCES["pgse"]), mesh=mesh)
    assert result.run["method"] == "krylov"


def test_the_basis_is_reused_if_it_serves(tmp_path, monkeypatch):
    built, plain = [], EigenmodeBasis.enrich
    monkeypatch.setattr(EigenmodeBasis, "enrich", lambda *given: built.append(1) or plain(*given))

    def run(b, folder=tmp_path):
        built.clear()
        solver, mesh = sd.Solver(method="modal"), sd.MeshOptions(degree=2, size=1)
        return sd.simulate(AXONS, TISSUE, protocol(b), mesh=mesh, solver=solver, folder=folder)

    run([2000])
    assert built
    again = run([2000, 700])
    assert not built
    assert worst(relative(again), relative(run([2000, 700], None))) < 1e-4
    run([2000, 700, 90_000])
    assert built


def test_groups_and_their_loads():
    assert count_groups(64, 20_000, 500, None) == 64
    assert count_groups(2, 1_100_000, 3, None) == 1
    assert count_groups(64, 1_100_000, 3, None) == 3
    assert count_groups(64, 20_000, 500, 16) == 4
    costs = np.array([8.0, 1, 1, 2, 3, 1])
    assert [costs[share].sum() for share in share_out(costs, 2)] == [8, 8]


def test_modal_steps_see_the_delay_of_modes_that_are_faster_than_they():
    """Halving the step does not show that error until the step is as short as the delay."""
    case, exact = random_layers(42)
    result = sd.simulate(case, solver=sd.Solver(accuracy=1e-5, method="modal"))
    assert worst(relative(result), exact) < 2.5e-6


@pytest.mark.parametrize(
    ("method", "frame"),
    [("ts", "laboratory"), ("ts", "comoving"), ("krylov", "auto"), ("modal", "auto")],
)
def test_the_iterative_solves_of_big_meshes_agree_with_factors(monkeypatch, method, frame):
    cells = AXONS.replace(count=12, inner_ratio=0, only="ecs")
    rows = protocol([300, 3000], (1, 1, 0))
    how = {
        "mesh": sd.MeshOptions(degree=2, size=1),
        "solver": sd.Solver(method=method, frame=frame),
    }
    factorized = sd.simulate(cells, WATER, rows, **how)
    monkeypatch.setattr("spindoctor_fx.solvers.linear._LARGEST_DIRECT", 0)
    assert worst(relative(sd.simulate(cells, WATER, rows, **how)), relative(factorized)) < 1.5e-4


def test_the_modes_of_a_long_rod_are_counted_before_they_are_sought(monkeypatch):
    counts, count_modes = [], EigenmodeBasis.count_modes

    def recorded(basis):
        counts.append((count_modes(basis), basis.shift))
        return counts[-1][0]

    monkeypatch.setattr(EigenmodeBasis, "count_modes", recorded)
    monkeypatch.setattr("spindoctor_fx.solvers.local.choice._LEAST_UNKNOWNS", {3: np.inf})
    rod, solver = sd.Layers(shape="cylinder", radii=[0.5], height=600), sd.Solver(reduce=False)
    sd.simulate(rod, WATER, protocol([1000, 3000], (3, 0, 1)), solver=solver)
    count, rate = counts[0]  # Any other is of the basis for the low b-values.
    assert 0.6 < count / (600 / np.pi * np.sqrt(rate / 2e-3)) < 0.95
