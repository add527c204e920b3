"""The signals of free shapes, against exact answers and finer runs."""

import numpy as np
import pytest
from helpers import WATER, cli, protocol, relative, worst
from reference import radial
from scipy.spatial.transform import Rotation

import spindoctor_fx as sd

PULSES, B = radial.pgse(10_000, 13_000), [1000, 3000]
TURN = [20, 35, 50]
LEAKY = sd.Tissue(diffusivity={"in": 1e-3, "out": 2e-3}, permeability=2e-5)


def turned(vector):
    return Rotation.from_euler("xyz", TURN, degrees=True).apply(vector)


def test_centred_spheres_equal_layers():
    tissue = sd.Tissue(diffusivity={"in": 1e-3, "out": 2e-3, "ecs": 3e-3}, permeability=2e-5)
    shapes = sd.Shapes(shape=[{"kind": "sphere", "radius": radius} for radius in (1.5, 2.5, 3.5)])
    layers, exactly = (
        sd.Layers(shape="sphere", radii=[1.5, 2.5, 3.5]),
        sd.Solver(method="analytical"),
    )
    found = sd.simulate(shapes, tissue, protocol(B))
    for expected in (sd.simulate(layers, tissue, protocol(B), solver=s) for s in (None, exactly)):
        assert worst(relative(found), relative(expected)) < 1e-3
        assert found.volume.values == pytest.approx(expected.volume.values, rel=1e-3)


def test_coaxial_cylinders_that_are_turned_with_the_gradient_equal_layers():
    common = {"kind": "cylinder", "height": 6, "rotation": TURN, "centre": [30, 0, -8]}
    shapes = sd.Shapes(shape=[common | {"radius": radius} for radius in (2, 4)])
    tissue = sd.Tissue(diffusivity=2e-3, permeability=2e-5)
    found = sd.simulate(shapes, tissue, protocol(B, turned([1, 0, 1])))
    layers = sd.Layers(shape="cylinder", radii=[2, 4], height=6)
    exact = sd.simulate(
        layers, tissue, protocol(B, [1, 0, 1]), solver=sd.Solver(method="analytical")
    )
    assert worst(relative(found), relative(exact)) < 1e-3


def test_a_turned_box_is_a_product_of_slabs():
    shapes = sd.Shapes(shape={"kind": "box", "size": [9, 6, 4], "rotation": TURN})
    found = sd.simulate(shapes, WATER, protocol(B, turned([1, 2, 3])))
    exact = radial.box_signal((9, 6, 4), PULSES, B, (1, 2, 3), 2e-3)
    assert found.attenuation.values == pytest.approx(exact, abs=1e-3)


def test_a_box_within_a_box_meets_the_accuracy_at_its_re_entrant_edges():
    """The inner box spans the outer one along y, so that it all but closes the way along x."""
    sizes = ([8, 2, 6], [2, 2, 4])
    shapes = sd.Shapes(shape=[{"kind": "box", "size": size} for size in sizes], only="out")
    found, finer = (
        sd.simulate(shapes, WATER, protocol([3000], [1, 0, 0]), solver=sd.Solver(accuracy=accuracy))
        for accuracy in (1e-3, 2e-4)
    )
    assert finer.run["unknowns"] > found.run["unknowns"]
    assert found.attenuation.values == pytest.approx(finer.attenuation.values, abs=8e-4)


def test_two_ranks_agree_with_one(tmp_path):
    inner = {"kind": "box", "size": 2, "centre": [1, 0, 0], "rotation": TURN}
    shapes, solver = sd.Shapes(shape=[inner, {"kind": "box", "size": 6}]), sd.Solver(accuracy=1e-2)
    case = sd.Case(geometry=shapes, tissue=LEAKY, protocol=protocol(), solver=solver)
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    cli("run", tmp_path / "case.toml", "-o", tmp_path / "out", ranks=2)
    found = relative(sd.load_result(tmp_path / "out"))
    assert np.abs(found - relative(sd.simulate(case))).max() < 1e-3
