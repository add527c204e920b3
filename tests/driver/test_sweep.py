"""Grids of tissue properties on one mesh."""

import itertools
import json

import numpy as np
import pytest
import xarray as xr
from helpers import as_geometry, box_mesh, cli, protocol, read_csv, worst
from reference import radial

import spindoctor_fx as sd
from spindoctor_fx.discretization.fem.assembly import Assembler
from spindoctor_fx.geometry.layers import LayeredShape

PULSES, B, DIRECTION = radial.pgse(10_000, 13_000), [0, 1000, 4000], (1, 1, 0)
AXON = sd.Case(
    geometry=sd.Layers(shape="cylinder", radii=[2, 3, 6], height=4),
    tissue=sd.Tissue(diffusivity=2e-3, permeability=1e-5),
    protocol=protocol(B, DIRECTION),
)


@pytest.mark.parametrize("method", ["krylov", "modal", "ts", "analytical"])
def test_every_point_is_right(method, tmp_path):
    vary = {
        "diffusivity.ecs": [3e-3, "0.2 um^2/ms"],
        "permeability.2-1": [1e-4, 0],
        "t2": "20 ms:80 ms:2",
    }
    data = sd.sweep(AXON.replace(solver=sd.Solver(method=method)), vary, folder=tmp_path)
    assert data.signal.dims == ("diffusivity_ecs", "permeability_2_1", "t2", "measurement")
    assert data.volume.dims == ("compartment",)
    for sigma, kappa, t2 in itertools.product([3e-3, 2e-4], [1e-4, 0], [2e4, 8e4]):
        point = data.sel(diffusivity_ecs=sigma, permeability_2_1=kappa, t2=t2)
        physics = {"diffusivity": [2e-3, 2e-3, sigma], "permeability": [kappa, 1e-5], "t2": t2}
        exact = radial.signal("cylinder", [2, 3, 6], PULSES, B, DIRECTION, **physics)
        assert (
            worst(point.compartment_signal.values / data.volume.values.sum(), exact)
            < 1e-3 * exact[0].sum()
        )
        assert point.compartment_diffusivity.values.tolist() == physics["diffusivity"]
    xr.testing.assert_identical(sd.load_sweep(tmp_path), data)


def test_the_mesh_and_the_matrices_are_made_once(monkeypatch):
    calls = []
    for holder, name in ((LayeredShape, "undeformed_mesh"), (Assembler, "assemble")):
        original = getattr(holder, name)
        monkeypatch.setattr(holder, name, lambda *a, f=original: calls.append(f.__name__) or f(*a))
    sd.simulate(AXON)
    once, calls[:] = sorted(calls), []
    sd.sweep(
        AXON, {"diffusivity": "2e-3:3e-3:3", "t2": [3e4, np.inf], "permeability": "1e-6:1e-4:2:log"}
    )
    assert sorted(calls) == once
    assert once.count("undeformed_mesh") == 1


@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
def test_every_model_and_property_agrees_with_single_runs():
    tensor = np.diag([1, 1, 4]) / 2
    solver = sd.Solver(models=["btpde", "hadc", "sta", "karger"], accuracy=1e-4)
    tissue = sd.Tissue(diffusivity=1e-3 * tensor, permeability=1e-5, exchange="equilibrium")
    case = AXON.replace(protocol=protocol([100, 1000], (1, 1, 1)), solver=solver, tissue=tissue)
    data = sd.sweep(
        case, {"diffusivity": [1e-3, 2e-3], "density.in": [1, 0.4], "relaxivity": [0, 1e-5]}
    )
    tissue = tissue.replace(diffusivity=2e-3 * tensor, density={"in": 0.4}, relaxivity=1e-5)
    point = data.isel(diffusivity=1, density_in=1, relaxivity=1)
    single = sd.simulate(case, tissue).dataset
    for name in ("compartment_signal", "karger_signal", "compartment_adc", "free_signal"):
        assert point[name].values == pytest.approx(single[name].values, rel=2e-3)


def test_a_cylinder_is_solid_if_any_point_needs_it():
    case = AXON.replace(
        geometry=AXON.geometry.replace(radii=[1, 2]), protocol=protocol([1000], (1, 0, 1))
    )
    for key, reduced in (("diffusivity", True), ("diffusivity.in", False)):
        assert json.loads(sd.sweep(case, {key: [2e-3, 1e-3]}).attrs["run"])["reduced"] == reduced


def test_an_imported_mesh_is_good_for_all_points(tmp_path):
    box = as_geometry(box_mesh((8, 6, 2), (3, 2, 1)), tmp_path / "box.msh")
    case = sd.Case(geometry=box, tissue=sd.Tissue(diffusivity=3e-3), protocol=protocol(B))
    data = sd.sweep(case, {"diffusivity": [3e-3, 1e-4, 1e-3]})
    for sigma in data.diffusivity.values:
        exact = radial.box_signal((8, 6, 2), PULSES, B, DIRECTION, sigma).real
        assert data.attenuation.sel(diffusivity=sigma).values == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("values", ["1e-5", "0,1e-5,1e-4"])
def test_the_command_on_two_ranks_and_going_on(values, tmp_path):
    (tmp_path / "case.toml").write_text(sd.to_toml(AXON))
    command = ["sweep", tmp_path / "case.toml", "-o", tmp_path / "out", "--vary"]
    assert "permeability:" in cli(*command, f"tissue.permeability={values}", ranks=2).stdout
    data, alone = sd.load_sweep(tmp_path / "out"), sd.sweep(AXON, {"permeability": values})
    assert data.attenuation.values == pytest.approx(alone.attenuation.values, abs=1e-4)
    rows = [
        row for row in read_csv(tmp_path / "out" / "signals.csv") if row["compartment"] == "all"
    ]
    assert [float(row["attenuation"]) for row in rows] == pytest.approx(
        data.attenuation.values.ravel()
    )
    assert [float(row["permeability"]) for row in rows[::3]] == data.permeability.values.tolist()
    again = sd.sweep(AXON, {"permeability": values}, folder=tmp_path / "out")
    assert json.loads(again.attrs["run"])["reused"] == 2 * data.permeability.size
    assert np.array_equal(again.signal, data.signal)
    assert "--force" in cli(*command, "permeability=3e-5", status=2).stderr
    with pytest.raises(sd.InputError, match="load_sweep"):
        sd.load_result(tmp_path / "out")


@pytest.mark.parametrize(
    ("vary", "message"),
    [
        ({}, "what to vary"),
        ({"difusivity": [1e-3]}, "did you mean 'diffusivity'"),
        ({"diffusivity": [1e-3, -1]}, "greater than 0"),
        ({"diffusivity": [1e-3, "1 um^2/ms"]}, "only once"),
        ({"diffusivity": []}, "one value or more"),
        ({"t2": "1e4:2e4"}, "FIRST:LAST:COUNT"),
        ({"permeability": "0:1e-4:3:log"}, "list the values"),
        ({"permeability.1-3": [0]}, "do not touch"),
        ({"permeability.in-ecs": [0]}, "no such"),
        ({"t2.axon": [1e4]}, "no compartment 'axon'"),
        ({"t2.in": [1e4], "t2.1": [2e4]}, "varied by tissue.t2.in too"),
        ({"density": [0, 1]}, "0 everywhere"),
        ({"t2": "1e4:2e4:1000", "density": "1:2:1000"}, "split the sweep"),
    ],
)
def test_bad_sweeps(vary, message):
    with pytest.raises(sd.InputError, match=message):
        sd.sweep(AXON, vary)
