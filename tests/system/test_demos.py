"""A number from each demo, at reduced size."""

import sys

import bend_and_twist
import by_label
import cell_volume
import dendrite
import dictionary
import double_pgse
import ecs200axons
import ecs400axons
import exchange
import free_waveforms
import imported_cells
import mask
import morphology
import myelin
import numpy as np
import organelles
import periodic_axons
import permeable_spheres
import powder
import precision
import pytest
import short_time
import sphere_chains
import spinal_cord
import t2
import transmission
from helpers import ROOT, exact_error, launch
from reference import radial
from reference.shapes import morphology_volume

import benchmarks.organelles
import spindoctor_fx as sd


def first_cell(result):
    return {"radii": [result.dataset.cell_radius[0].item()], "height": result.dataset.height}


def test_short_time():
    fitted, hadc, sta = short_time.simulate(2).compartment_adc.values[:, 0]
    assert fitted == pytest.approx(hadc, rel=2e-3)
    assert sta[:2] == pytest.approx(hadc[:2], rel=0.02)
    assert sta[2] < hadc[2]


def test_powder():
    assert powder.simulate().attenuation.values == pytest.approx(powder.stick(powder.B), abs=6e-3)


def test_permeable_spheres():
    closed, leaky = (
        permeable_spheres.simulate(kappa, 2, 5e-3).compartment_adc.values[0, 0]
        for kappa in (0, 1e-3)
    )
    assert (leaky[:2] > 1.3 * closed[:2]).all()
    assert leaky[2] < closed[2]


def test_free_waveforms(tmp_path):
    result = free_waveforms.simulate(free_waveforms.write(tmp_path, 9), b=[2000], directions=3)
    assert result.b_tensor.b_delta.values[::3] == pytest.approx([1, -0.5, 0], abs=1e-4)
    linear, planar, spherical = result.attenuation.values.reshape(3, 3).mean(axis=1)
    assert linear > planar > spherical


def test_by_label():
    found = sd.simulate(by_label.case(2)).by_label
    assert found.compartments.values.tolist() == [4, 1]
    pixels = by_label.drawing(2)
    expected = [np.mean(pixels == value) for value in (255, 0)]
    assert found.volume_fraction.values == pytest.approx(expected, rel=5e-3)
    inside, outside = found.adc.values.ravel()
    assert inside < 1e-5 < 1e-3 < outside < 2e-3


def test_myelin():
    result = myelin.simulate(2)
    cell = first_cell(result)
    cell["radii"].insert(0, cell["radii"][0] / 2)
    exact = radial.signal(
        "cylinder",
        pieces=radial.pgse(5000, 20_000),
        b=[0, 500],
        direction=(1, 1, 1),
        diffusivity=2e-3,
        **cell,
    ).real
    found = result.compartment_attenuation.sel(measurement=9, compartment=[1, 3]).values
    assert found == pytest.approx(exact[1] / exact[0], abs=5e-4)


def test_bend_and_twist():
    straight, twisted = (bend_and_twist.simulate(twist=twist, height=8) for twist in (0, 0.3))
    assert twisted.volume.values == pytest.approx(straight.volume.values, rel=3e-3)
    assert twisted.tensor[0, 0, 2, 2] < 0.9 * straight.tensor[0, 0, 2, 2]


def test_transmission():
    assert transmission.walk(10_000, 800)[1] == pytest.approx(
        transmission.inside(transmission.simulate((0,))), abs=0.012
    )


def test_double_pgse():
    result = double_pgse.simulate(1)
    pieces, height = radial.double_pgse(10_000, 13_000), result.dataset.height
    exact = radial.signal(
        "cylinder", [1.75, 3.5, 4.55], pieces, [10_000], (1, 1, 1), diffusivity=2e-3, height=height
    )
    assert result.attenuation[-1].item() == pytest.approx(exact.sum(), abs=1e-3)


def test_t2():
    assert t2.simulate(2)[1] < 2e-4


def test_dendrite(tmp_path):
    """The trunk is nearly a stick along x, which the gradient meets at 45 degrees."""
    result = dendrite.simulate(dendrite.build_branch(tmp_path / "trunk.msh", 1), (1000,))
    stick = radial.box_signal((32, 1, 1), radial.pgse(10_000, 13_000), [500], (1, 0, 0), 2e-3)
    assert result.attenuation.item() == pytest.approx(stick.item(), abs=0.02)


def test_the_two_large_spaces():
    solid, difference = ecs200axons.simulate(4, 5)
    assert (solid.run["method"], solid.run["reduced"]) == ("ts", False)
    assert difference < 3.5e-3
    thin = ecs400axons.simulate(4).attenuation.values[:4]
    assert thin == pytest.approx(solid.attenuation.values, abs=3.5e-3)
    assert np.all(np.diff(thin) < 0)


def test_periodic_axons():
    fitted, hadc = periodic_axons.simulate(5).compartment_adc.values[:, :, -1]
    assert fitted == pytest.approx(hadc, rel=5e-3)
    assert np.all(np.diff(hadc) < 0)
    assert hadc[-1] < 2e-3 / 1.65 * 1.2  # Near Hashin and Shtrikman's bound for long times.


def test_exchange():
    result, exact = exchange.simulate()
    assert result.attenuation.values == pytest.approx(exact.attenuation.values, abs=1e-3)
    assert result.karger.attenuation[:3].values == pytest.approx(
        exact.attenuation[:3].values, abs=0.02
    )


def test_morphology(tmp_path):
    neuron, cell = morphology.write_shapes(tmp_path)
    result = morphology.simulate(cell)
    assert result.dataset.label.values.tolist() == ["in", "out"]
    assert result.volume.values / (4 / 3 * np.pi) == pytest.approx([15.6, 160 - 15.6], rel=0.04)
    assert np.all(np.diff(np.diag(result.tensor[0, 0])) < 0)
    assert morphology.simulate(neuron).volume.item() == pytest.approx(
        morphology_volume(np.loadtxt(neuron)), rel=0.01
    )


def test_imported_cells(tmp_path):
    result = imported_cells.simulate(imported_cells.write_cells(tmp_path, 2), [1000], 1e-2)
    assert result.dataset.label.values.tolist() == ["in", "in", "out", "ecs"]
    assert result.volume[2] < 2 * (4 / 3 * np.pi * 36 - result.volume[0])
    inside, outside = result.compartment_attenuation.values[0, [0, 3]]
    assert inside > outside


def test_organelles():
    result, case = organelles.simulate(2, 1, 1e-2), benchmarks.organelles.organelles()
    assert organelles.cell() == case.geometry
    assert result.dataset.label.values.tolist() == ["cytoplasm", "nucleus", *["organelle"] * 2]
    plain = radial.signal(
        "sphere", [10], radial.pgse(10_000, 13_000), [1000], (1, 0, 0), diffusivity=2e-3
    )
    assert 0 < result.attenuation[0].item() - plain.real.item() < 0.05  # Membranes hinder a little.


def test_sphere_chains(tmp_path):
    """Without beads the axon is nearly a cylinder, in which water moves along but not across."""
    result = sphere_chains.simulate(sphere_chains.grow(tmp_path, 1, 0), "in")
    assert result.volume.item() == pytest.approx(np.pi * (0.65 * 1.3) ** 2 * 8, rel=0.02)
    along = radial.box_signal((1, 1, 8), radial.pgse(5000, 10_000), [1000], (0, 0, 1), 2e-3)
    found = np.sort(result.attenuation.values)[:2]
    assert found == pytest.approx([along.item(), 1], abs=0.01)


def test_cell_volume():
    result = cell_volume.simulate(cell_volume.draw(3, 6.4), 5e-5)
    assert len(result.volume) == 3
    assert result.volume.sum() == pytest.approx(6.4**3)
    assert 0 < result.adc.max() < 2e-3 / 4  # The frame restricts the water to 6.4 µm.


def test_dictionary(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = dictionary.CASE.replace(geometry=sd.Layers(shape="cylinder", radii=[3], height=1))
    case = case.replace(protocol=case.protocol.replace(sequences=case.protocol.sequences[:1]))
    entries = dictionary.build(case, {"scale": (1, 2, "log")}, 64)
    found = dictionary.match(entries, dictionary.measure(case, {"scale": 1.3}, snr=200, copies=20))
    assert found["scale"].values == pytest.approx(1.3, rel=0.04)


def test_precision():
    """The bound is the standard error of a fit with known noise, whose floor is far below."""
    model = sd.build_model(precision.case([30]), {"scale": (0.9, 1.1)})
    bound = precision.bounds(model, {"scale": 1}, 200, slice(None))
    found = sd.fit(model, model.attenuation({"scale": 1}), rician_sigma=1 / 200)
    assert bound == pytest.approx(found.standard_error.values[0], rel=0.02)


def test_spinal_cord(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    radii = np.array([0.6, 1.0])
    found = spinal_cord.fit(*spinal_cord.made_up([1.6], radii), radii)
    assert found.by_number.item() == pytest.approx(1.6 * 1.6, rel=0.02)


def test_a_whole_demo_under_mpi(tmp_path):
    done = launch([sys.executable, ROOT / "demos" / "three_layer_cylinder.py"], 2, cwd=tmp_path)
    assert done.stdout.count("report.html") == 2
    result = sd.load_result(tmp_path / "out" / "three_layers_fast")
    assert exact_error("three_layer_cylinder_fast", result) < 1e-3


@pytest.mark.filterwarnings("ignore:.*speck")
def test_mask():
    pixels = mask.draw(40)
    result = mask.simulate(pixels, 0.1)
    assert result.volume.sum() == pytest.approx(0.01 * np.sum(pixels != 127), rel=0.005)
    assert result.attenuation[-2:].values == pytest.approx(np.exp([-2, -6]), abs=1e-4)
    assert result.attenuation[:4].min() > 0.2
