"""HADC, STA, the fitted ADC, and what follows from many directions."""

import numpy as np
import pytest
from helpers import EXACT, PGSE, WATER, as_geometry, box_mesh, protocol, read_csv
from reference import radial

import spindoctor_fx as sd
from benchmarks.accuracy import random_layers
from benchmarks.cumulants import exact_cumulants
from spindoctor_fx.models.adc.fit import fit_cumulants
from spindoctor_fx.models.sta import short_time_integral
from spindoctor_fx.physics.acquisition.sequences import time_course

pytestmark = pytest.mark.filterwarnings("ignore:STA is outside")
CYLINDER = sd.Layers(shape="cylinder", radii=[5], height=8)
ALL = sd.Solver(models=["btpde", "hadc", "sta"])


def test_the_exact_slopes(tmp_path):
    sd.simulate(sd.load_case(EXACT / "sequences.toml"), folder=tmp_path)
    exact = [float(row["adc"]) for row in read_csv(EXACT / "adc.csv")]
    rows = read_csv(tmp_path / "adc.csv")
    assert list(rows[0]) == ["model", "sequence", "ux", "uy", "uz", "compartment", "adc"]
    for model in ("btpde", "hadc"):
        found = [float(r["adc"]) for r in rows if (r["model"], r["compartment"]) == (model, "all")]
        assert found == pytest.approx(exact, rel=2e-3)


def test_the_hadc_of_the_soma(data):
    soma = sd.MeshFile(file=data / "neurons" / "03b_spindle4aACC_soma_elements.txt")
    result = sd.simulate(
        soma, WATER, protocol(), mesh=sd.MeshOptions(degree=1), solver=sd.Solver(models="hadc")
    )
    assert result.adc.item() == pytest.approx(8.715e-4, rel=1e-3)


def test_fit_and_hadc_agree_in_a_bent_twisted_myelinated_packing():
    cells = sd.Cells(
        shape="cylinder",
        count=2,
        rmin=2,
        rmax=3,
        height=5,
        inner_ratio=0.6,
        ecs="tight",
        bend=0.05,
        twist=0.15,
    )
    tissue = sd.Tissue(diffusivity={"in": 2e-3, "out": 5e-4, "ecs": 1.5e-3}, density={"out": 0.4})
    solver = sd.Solver(models=["btpde", "hadc"], accuracy=5e-3)
    result = sd.simulate(cells, tissue, protocol([100, 400], (1, 2, 2)), solver=solver)
    fitted, hadc = result.compartment_adc.values[:, 0]
    assert fitted == pytest.approx(hadc, rel=0.01)
    assert result.adc[0].item() == pytest.approx(result.adc[1].item(), rel=0.01)


def test_the_hadc_of_a_thin_axon_has_no_cancellation():
    thin = CYLINDER.replace(radii=[0.2])
    result = sd.simulate(
        thin, WATER, protocol(direction=(1, 0, 0)), solver=sd.Solver(models="hadc")
    )
    neuman = 7 / 48 * 0.2**4 / (2e-3 * 10_000 * (13_000 - 10_000 / 3))
    assert result.adc.item() == pytest.approx(neuman, rel=3e-3)


def triangle(scale):
    return sd.Waveform(times=scale * np.array([0, 1, 3, 4]), values=[0, 1, -1, 0])


@pytest.mark.parametrize(
    "make",
    [
        lambda t: sd.PGSE(small_delta=t, big_delta=2 * t),
        lambda t: sd.SinOGSE(small_delta=2 * t, big_delta=2 * t, periods=1),
        lambda t: sd.CosOGSE(small_delta=4 * t, big_delta=5 * t, periods=1),
        lambda t: sd.DoublePGSE(small_delta=t, big_delta=2 * t, pause=t),
        triangle,
    ],
)
def test_sta_tends_to_the_hadc_as_time_shrinks(make):
    """What the walls take off is of order √t, and STA has it right to a further √t."""
    misses = []
    for time in (320, 20):
        rows = protocol([0], (2, 0, 1), make(time))
        hadc, sta = sd.simulate(CYLINDER, WATER, rows, solver=sd.Solver(models=["hadc", "sta"])).adc
        misses.append(abs(sta - hadc).item() / (2e-3 - hadc.item()))
    assert misses[1] < min(0.025, misses[0] / 2.5)


def test_the_short_time_coefficient_of_pgse_is_the_papers():
    small, big, profile = 10_000, 13_000, time_course(PGSE).given
    paper = 4 / 35 * ((big + small) ** 3.5 + (big - small) ** 3.5 - 2 * (small**3.5 + big**3.5))
    assert short_time_integral(profile).item() == pytest.approx(paper)


def test_ignored_exchange_and_sta_out_of_range_are_flagged():
    layers, tissue = CYLINDER.replace(radii=[1, 2]), WATER.replace(permeability=1e-5)
    with pytest.warns(sd.SimulationWarning) as caught:
        sd.simulate(layers, tissue, protocol([0]), solver=ALL)
    assert [str(w.message)[:14] for w in caught] == ["tissue.permeab", "STA is outside"]


@pytest.mark.parametrize("b", [[3000, 100, 60_000, 500, 1000, 10_000], [100, 0, 200, 100, 400]])
def test_the_fit_takes_any_order_high_values_and_no_zero(b):
    b = np.array(b, float)
    signal = 0.6 * np.exp(-2e-3 * b) + 0.4 * np.exp(-2e-4 * b)
    fit = fit_cumulants(b, signal[:, None], 1e-9 + 0 * b, 2e-3)
    assert abs(fit.adc.item() / 1.28e-3 - 1) < min(3e-3, fit.adc_error.item())
    kurtosis = 3 * 0.24 * 1.8**2 / 1.28**2
    assert abs(fit.kurtosis.item() - kurtosis) < min(0.06 * kurtosis, fit.kurtosis_error.item())


def test_a_fast_pool_that_has_decayed_does_not_pass_for_the_slope():
    b = np.array([20, 40, 80, 160, 8000, 11_000, 16_000, 22_000])
    signal = 0.05 * np.exp(-3e-3 * b) + 0.95 * np.exp(-1e-5 * b)
    fit = fit_cumulants(b, signal[:, None], 1e-5 + 0 * b, 3e-3)
    assert fit.adc.item() == pytest.approx(1.595e-4, rel=0.01)


LONG = sd.PGSE(small_delta="10 ms", big_delta="30 ms")


@pytest.mark.parametrize("b", [[0, 1000, 2000], [30_000], [0]])
def test_adc_and_kurtosis_are_those_at_b_0_whichever_b_values_are_asked(b):
    result = sd.simulate(CYLINDER.replace(radii=[15]), WATER, protocol(b, (1, 0, 0), LONG))
    assert result.adc.item() == pytest.approx(1.0506e-3, rel=1e-3)
    assert result.kurtosis.item() == pytest.approx(-0.0546, abs=2e-3)


def test_shells_with_their_own_directions_give_the_tensor_at_b_0(tmp_path):
    vectors = np.random.default_rng(1).normal(size=(3, 30))
    np.savetxt(tmp_path / "bvec", vectors / np.linalg.norm(vectors, axis=0))
    np.savetxt(tmp_path / "bval", np.repeat([[1000, 2000, 3000]], 10, axis=1))
    rows = sd.Protocol(sequences=LONG, bval=tmp_path / "bval", bvec=tmp_path / "bvec")
    tensor = sd.simulate(CYLINDER.replace(height=100), WATER, rows).tensor.values[0, 0]
    assert tensor == pytest.approx(np.diag([1.1201e-4, 1.1201e-4, 1.7475e-3]), rel=2e-3, abs=2e-7)


@pytest.mark.parametrize(("method", "borrowing"), [("auto", 2), ("modal", 0), ("analytical", 2)])
def test_directions_that_are_not_solved_follow_from_the_others(monkeypatch, method, borrowing):
    """Across the thin axon the kurtosis is too small a part of the form, and is solved directly."""
    monkeypatch.setattr("spindoctor_fx.driver.point._BORROWING", borrowing)
    directions = np.vstack([np.random.default_rng(2).normal(size=(20, 3)), [1, 0, 0.02]])
    case = sd.Case(
        geometry=sd.Layers(shape="cylinder", radii=[1.5, 3], height=30),
        tissue=sd.Tissue(
            diffusivity={1: 2e-3, 2: 6e-4}, density={1: 1, 2: 0.5}, t2={1: 8e4, 2: 3e4}
        ),
        protocol=sd.Protocol(sequences=LONG, b=3000, directions=directions),
        solver=sd.Solver(method=method),
    )
    result = sd.simulate(case)
    for index in (7, 18, 19, 20):
        adc, kurtosis = exact_cumulants(case, directions[index], result.adc.values[0, index])
        assert result.adc.values[0, index] == pytest.approx(adc, rel=3e-3)
        assert result.kurtosis.values[0, index] == pytest.approx(kurtosis, abs=0.01)


@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
def test_the_steps_of_low_b_values_are_fine_enough_for_the_kurtosis():
    case = random_layers(22)[0]
    result = sd.simulate(case, protocol=case.protocol.replace(b=case.protocol.b[1]))
    direction = np.array(case.protocol.directions[0])
    kurtosis = exact_cumulants(case, direction, result.adc.item())[1]
    assert result.kurtosis.item() == pytest.approx(kurtosis, abs=0.01)


def test_a_large_run_says_how_uncertain_its_adc_is(monkeypatch):
    monkeypatch.setattr("spindoctor_fx.driver.point.Point._affordable", lambda *_: False)
    rows, solver = protocol([1000, 2000], (1, 0, 0), LONG), sd.Solver(method="krylov")
    with pytest.warns(sd.SimulationWarning, match=r"ADC may be off by up to \d+%"):
        result = sd.simulate(CYLINDER.replace(radii=[15]), WATER, rows, solver=solver)
    error = abs(result.adc.item() - 1.0506e-3)
    assert 1e-5 < error < result.dataset.adc_uncertainty.item() < 0.25 * 1.0506e-3
    assert "uncertainty" in str(result)


def test_a_few_cheap_solves_mend_the_adc_of_a_large_run(monkeypatch):
    monkeypatch.setattr("spindoctor_fx.driver.point._ALLOWANCE", 0)
    rows, solver = protocol([1000, 2000], (1, 0, 0), LONG), sd.Solver(method="krylov")
    with pytest.warns(sd.SimulationWarning, match="^the fitted kurtosis may be off"):
        result = sd.simulate(CYLINDER.replace(radii=[15]), WATER, rows, solver=solver)
    assert result.adc.item() == pytest.approx(1.0506e-3, rel=0.01)
    assert abs(result.kurtosis.item() + 0.0546) < result.dataset.kurtosis_uncertainty.item()


def test_the_means_weigh_compartments_by_what_relaxation_leaves():
    layers, tissue = CYLINDER.replace(radii=[2, 10]), WATER.replace(t2={1: "100 ms", 2: "20 ms"})
    rows = protocol([50], (1, 0, 0), sd.PGSE(small_delta="10 ms", big_delta="60 ms"))
    result = sd.simulate(layers, tissue, rows, solver=ALL)
    assert result.adc.values[:2, 0] == pytest.approx(2.1484e-4, rel=2e-3)
    weights = np.array([4 * np.exp(-0.7), 96 * np.exp(-3.5)])
    sta = np.average(result.compartment_adc.values[2, 0], weights=weights)
    assert result.adc.values[2, 0] == pytest.approx(sta, rel=1e-3)


def test_the_tensor_of_a_box(tmp_path):
    sides, rows = (12, 6, 3), sd.Protocol(sequences=PGSE, b=[50, 150], directions=12)
    box = as_geometry(box_mesh(sides, (4, 3, 2)), tmp_path / "box.msh")
    result = sd.simulate(box, WATER, rows, mesh=sd.MeshOptions(degree=3), solver=ALL)
    pieces = radial.pgse(10_000, 13_000)
    exact = np.array(
        [-np.log(radial.box_signal(sides, pieces, [0.1], u, 2e-3).real[0]) / 0.1 for u in np.eye(3)]
    )
    for tensor in result.tensor.values[:2, 0]:
        assert tensor == pytest.approx(np.diag(exact), abs=1e-6)
    anisotropy = np.sqrt(1.5) * np.linalg.norm(exact - exact.mean()) / np.linalg.norm(exact)
    assert result.fractional_anisotropy.values[:2, 0] == pytest.approx(anisotropy, abs=2e-3)
    assert result.mean_diffusivity.values[:2, 0] == pytest.approx(exact.mean(), rel=2e-3)
    assert result.interpolate_adc([[1, 0, 0]]).values[:2].ravel() == pytest.approx(
        exact[0], rel=3e-3
    )
    assert result.dataset.free_attenuation.values[:2] == pytest.approx(np.exp([-0.1, -0.3]))


def test_the_history_runs_from_the_density_to_the_echo():
    result = sd.simulate(
        CYLINDER, WATER.replace(density=2), protocol(), output=sd.Output(fields="history")
    )
    history = result.magnetization[0]
    assert history.time.values == pytest.approx(np.linspace(0, 23_000, 21))
    assert history[0].values == pytest.approx(2)
    assert history[-1].mean().real.item() == pytest.approx(2 * result.attenuation.item(), abs=0.03)
