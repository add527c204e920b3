"""Concentric layers without a mesh."""

import numpy as np
import pytest
from helpers import (
    EXACT,
    PGSE,
    WATER,
    by_number,
    cli,
    exact_error,
    protocol,
    read_csv,
    relative,
    sets,
    worst,
)
from reference import radial

import spindoctor_fx as sd

ANALYTICAL = sd.Solver(method="analytical")
RANGES = {"diffusivity": (3e-4, 3e-3), "density": (0.2, 1), "t2": (2e4, 1e5)}
SPHERE = sd.Layers(shape="sphere", radii=[2, 3])


@pytest.mark.parametrize("name", sorted({row["case"] for row in read_csv(EXACT / "signals.csv")}))
def test_stored_cases(name):
    file = EXACT / f"{name}.toml"
    assert exact_error(name, sd.simulate(sd.load_case(file), solver=ANALYTICAL)) < 1e-6


@pytest.mark.parametrize("seed", range(6))
def test_random_layers(seed):
    random, shape = np.random.default_rng(seed), ("sphere", "cylinder")[seed % 2]
    radii = np.cumsum(10 ** random.uniform(-1, 0.7, 3))
    physics = {name: random.uniform(*limits, 3) for name, limits in RANGES.items()}
    leaks = {"permeability": 10 ** random.uniform(-6, -3), "relaxivity": 1e-5}
    b, direction = [0, 1000, 8000], (1, 2, 0)
    exact = radial.signal(
        shape, radii, radial.pgse(10_000, 13_000), b, direction, **physics, **leaks
    )
    layers = sd.Layers(shape=shape, radii=radii, height=None if shape == "sphere" else 2)
    tissue = sd.Tissue(**{name: by_number(values) for name, values in physics.items()}, **leaks)
    result = sd.simulate(layers, tissue, protocol(b, direction), solver=ANALYTICAL)
    assert worst(relative(result), exact) < 1e-6


@pytest.mark.parametrize("shape", ["planar", "spherical"])
@pytest.mark.parametrize("height", [None, 6])
def test_gradients_that_turn_agree_with_finite_elements(shape, height):
    layers = sd.Layers(shape="cylinder" if height else "sphere", radii=[3.5], height=height)
    turning = protocol([3000], (1, 2, 2), sd.BTensor(shape=shape, small_delta=3000, big_delta=4000))
    series, elements = (
        sd.simulate(layers, WATER, turning, solver=s)
        for s in (ANALYTICAL, sd.Solver(accuracy=3e-4))
    )
    assert series.attenuation.item() < 0.5
    assert worst(relative(series), relative(elements)) < 3e-4


def test_the_measures_are_exact():
    tube = sd.Layers(shape="cylinder", radii=[1, 3], height=2)
    result = sd.simulate(tube, WATER, protocol(), solver=ANALYTICAL)
    assert result.volume.values / np.pi == pytest.approx([2, 16], rel=1e-14)
    assert result.area.values / np.pi == pytest.approx([4 + 2, 4 + 12 + 16], rel=1e-14)
    ball = sd.simulate(SPHERE, WATER, protocol(), solver=ANALYTICAL, verify=True)
    assert ball.area.values / np.pi == pytest.approx([16, 16 + 36], rel=1e-14)
    assert ball.run["error_estimate"] < 1e-6


def test_from_the_command_line_on_two_ranks(tmp_path):
    overrides = sets("solver.method=analytical", "solver.models=btpde")
    cli("run", EXACT / "sequences.toml", "-o", tmp_path, *overrides, ranks=2)
    result = sd.load_result(tmp_path)
    assert (result.run["method"], result.run["groups"]) == ("analytical", 2)
    assert exact_error("sequences", result) < 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"geometry": sd.Cells(shape="sphere", count=1, rmin=1, rmax=1)}, "layers"),
        ({"geometry": SPHERE.replace(bend=0.1)}, "without bend"),
        ({"solver": ANALYTICAL.replace(models="hadc")}, "hadc"),
        ({"output": sd.Output(fields=True)}, "fields"),
        ({"tissue": sd.Tissue(diffusivity=np.diag([1e-3, 1e-3, 2e-3]))}, "symmetry"),
        ({"geometry": SPHERE.replace(radii=[150, 300])}, "modes"),
        (
            {
                "geometry": sd.Layers(shape="cylinder", radii=[1, 2], height=5),
                "tissue": sd.Tissue(diffusivity={1: 1e-3, 2: 2e-3}, permeability=1e-5),
            },
            "across the axis",
        ),
    ],
)
def test_what_does_not_separate_is_refused(changes, message):
    parts = {"geometry": SPHERE, "tissue": WATER, "solver": ANALYTICAL}
    with pytest.raises(sd.InputError, match=message):
        sd.simulate(protocol=protocol([3000], (1, 1, 1), PGSE), **parts | changes)
