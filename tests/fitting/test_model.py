"""Models over ranges of parameters: their accuracy, their refusals and their files."""

import itertools
import sys

import h5py
import numpy as np
import pytest
from helpers import PGSE, WATER, box_mesh, launch, protocol

import spindoctor_fx as sd
from spindoctor_fx.driver import reduction
from spindoctor_fx.fitting.interpolation import interpolate
from spindoctor_fx.fitting.surface import check_points
from spindoctor_fx.geometry.files import write_mesh

SERIES = sd.Solver(method="analytical")
RANGES = {"permeability": (0, 1e-4), "scale": (0.5, 2), "diffusivity.in": (5e-4, 2e-3)}
AXON = sd.Case(
    geometry=sd.Layers(shape="cylinder", radii=[2, 4], height=5),
    tissue=sd.Tissue(diffusivity=2e-3, t2={"in": 40_000}),
    protocol=sd.Protocol(sequences=PGSE, b=[0, 1000, 4000], directions=[1, 1, 0]),
)


def exact(point, measured=AXON.protocol):
    diffusivity = {"in": point["diffusivity.in"], "out": 2e-3}
    tissue = AXON.tissue.replace(permeability=point["permeability"], diffusivity=diffusivity)
    geometry = AXON.geometry.replace(radii=[2 * point["scale"], 4 * point["scale"]])
    return sd.simulate(geometry, tissue, measured, solver=SERIES).attenuation.values


def points(ranges, count):
    low, high = np.transpose(list(ranges.values()))
    inner = np.random.default_rng(5).uniform(low, high, (count, len(low)))
    return [
        dict(zip(ranges, row, strict=True))
        for row in (*itertools.product(*ranges.values()), *inner)
    ]


@pytest.fixture(scope="module")
def model():
    return sd.build_model(AXON, RANGES)


def test_a_model_meets_the_accuracy_at_corners_and_within(model):
    for point in points(RANGES, 6):
        np.testing.assert_allclose(model.attenuation(point), exact(point), atol=1e-3)


def test_its_derivatives_are_those_of_exact_signals(model):
    point = {"permeability": 3e-5, "scale": 1.3, "diffusivity.in": 1e-3}
    for (name, value), found in zip(point.items(), model.jacobian(point).T, strict=True):
        above, below = (exact(point | {name: value * factor}) for factor in (1.01, 0.99))
        np.testing.assert_allclose(value * found, (above - below) / 0.02, atol=2e-3)


@pytest.mark.parametrize(
    "measured",
    [
        protocol([2000], (0, 1, 0), sd.PGSE(small_delta=8000, big_delta=80_000)),
        protocol([1500], (1, -2, 0), sd.CosOGSE(small_delta=40_000, big_delta=45_000, periods=1)),
        protocol(
            [2000],
            (1, 0, 0),
            sd.DoublePGSE(small_delta=10_000, big_delta=13_000, second_direction=(0, 1, 0)),
        ),
    ],
    ids=["long", "oscillating", "double"],
)
def test_other_protocols_that_are_no_harder(model, measured):
    for point in points(RANGES, 1)[::2]:
        np.testing.assert_allclose(
            model.attenuation(point, measured), exact(point, measured), atol=1e-3
        )


def test_arrays_are_broadcast_and_units_are_read(model):
    grid = {
        "permeability": [["10 um/s"], [2e-5]],
        "scale": [0.7, 1, 1.5],
        "diffusivity.in": "1 um^2/ms",
    }
    one = {"permeability": 1e-5, "scale": 1.5, "diffusivity.in": 1e-3}
    assert model.attenuation(grid).shape == (2, 3, 3)
    np.testing.assert_allclose(model.attenuation(grid)[0, 2], model.attenuation(one))
    np.testing.assert_allclose(model.jacobian(grid)[0, 2], model.jacobian(one))


@pytest.mark.parametrize(
    ("change", "measured", "message"),
    [
        ({"scale": [1, 2.001]}, None, "scale: 2.001 is outside the model's range, 0.5 to 2"),
        ({"permeability": np.nan}, None, "outside the model's range"),
        ({"t2": 1e4}, None, "t2: is no parameter of the model"),
        ({"scale": [1, 1], "permeability": [0, 0, 0]}, None, "do not fit together"),
        ({}, protocol([20_000]), "harder than the model's own"),
        ({}, protocol([1000], sequence=sd.PGSE(small_delta=500, big_delta=800)), "harder"),
        ({}, protocol([1000], (0, 0, 1)), "directions that the model was not built for"),
    ],
)
def test_a_model_never_extrapolates(model, change, measured, message):
    with pytest.raises(sd.InputError, match=message):
        model.attenuation(points(RANGES, 0)[0] | change, measured)


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({}, "give the ranges"),
        ({"scale": (2, 1)}, "must rise"),
        ({"t2": (1e4, np.inf)}, "finite"),
        ({"scale": 2}, "two ends"),
        ({"diffusivity": (1e-3, 2e-3), "diffusivity.1": (1e-3, 2e-3)}, "is varied by"),
    ],
)
def test_bad_ranges(ranges, message):
    with pytest.raises(sd.InputError, match=message):
        sd.build_model(AXON, ranges)


def test_a_stored_model_is_the_same_and_damage_is_noticed(model, tmp_path):
    model.save(file := tmp_path / "axon.model")
    point, other = points(RANGES, 1)[-1], protocol([500])
    loaded = sd.load_model(file)
    assert np.array_equal(loaded.jacobian(point), model.jacobian(point))
    np.testing.assert_allclose(
        loaded.attenuation(point, other), model.attenuation(point, other), rtol=1e-6
    )
    with h5py.File(file, "r+") as stored:
        stored["polynomial/coefficients"][0, 1] += 0.1
    with pytest.raises(sd.InputError, match="is damaged"):
        sd.load_model(file)
    with h5py.File(file, "r+") as stored:
        stored.attrs["format_version"] = 2
    with pytest.raises(sd.InputError, match="upgrade"):
        sd.load_model(file)


def assert_agrees_with_runs(case, ranges):
    built = sd.build_model(case, ranges)
    for point in points(ranges, 1):
        direct = sd.sweep(case, {key: [value] for key, value in point.items()}).attenuation
        np.testing.assert_allclose(built.attenuation(point), direct.values.ravel(), atol=1e-3)
    return built


def test_periodic_tissue():
    cells = sd.Cells(
        shape="cylinder", height=1, count=2, rmin=2, rmax=3, ecs="periodic", volume_fraction=0.5
    )
    case = sd.Case(geometry=cells, tissue=WATER, protocol=protocol([2000], (1, 0.5, 0.5)))
    assert_agrees_with_runs(case, {"permeability": (1e-6, 1e-3), "diffusivity.out": (1e-3, 2e-3)})


def test_cylinders_with_ends_and_a_varying_density():
    case = AXON.replace(protocol=protocol([2000], (1, 0, 1)))
    assert_agrees_with_runs(case, {"density.in": (0, 1), "scale": (1, 3)})


def test_a_shape_without_a_small_basis_knows_its_own_protocol(tmp_path, monkeypatch):
    monkeypatch.setattr(reduction, "is_extended", lambda *_: True)
    write_mesh(box_mesh([8, 2, 2], [4, 1, 1]), tmp_path / "rod.vtu")
    case = sd.Case(
        geometry=sd.MeshFile(file=tmp_path / "rod.vtu"), tissue=WATER, protocol=protocol()
    )
    built = assert_agrees_with_runs(case, {"scale": (0.5, 2)})
    built.save(tmp_path / "rod.model")
    with pytest.raises(sd.InputError, match="knows only its own protocol"):
        sd.load_model(tmp_path / "rod.model").attenuation({"scale": 1}, protocol([500]))


def test_two_ranks_build_and_differentiate_alike(tmp_path):
    case = AXON.replace(output=sd.Output(derivatives=["scale", "t2.in"]))
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    script = """
import spindoctor_fx as sd
for split in (1, 2):
    case = sd.load_case("case.toml", [f"solver.ranks_per_group={split}"])
    sd.build_model(case, {"scale": (1, 2)}).save(f"{split}.model")
    for method in ("modal", "krylov"):
        sd.simulate(case, solver=case.solver.replace(method=method), folder=f"{method}{split}")
"""
    launch([sys.executable, "-c", script], ranks=2, cwd=tmp_path)
    alone = sd.simulate(case)
    for split in (1, 2):
        found = sd.load_model(tmp_path / f"{split}.model").attenuation({"scale": 1})
        np.testing.assert_allclose(found, alone.attenuation, atol=1e-3)
        for method in ("modal", "krylov"):
            change = sd.load_result(tmp_path / f"{method}{split}").derivatives - alone.derivatives
            assert np.abs(change * [1, 40_000]).max() < 3e-4


def test_interpolation_finds_terms_that_follow_a_vanishing_one():
    def even(x):
        return np.cos(3 * x[:, :1]) * np.exp(x[:, 1:2] * x[:, 2:] / 2)

    def errors(changes):
        return np.abs(changes[:, 0]) / 1e-5

    polynomial, _ = interpolate(even, errors, check_points(3), 2000)
    fresh = np.random.default_rng(9).uniform(-1, 1, (500, 3))
    assert errors(polynomial(fresh) - even(fresh)).max() < 2
    assert interpolate(even, errors, check_points(3), 30) is None
