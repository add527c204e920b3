"""The apparent exchange rate, against the Kärger model's exact rate and made-up recoveries."""

from dataclasses import replace
from types import SimpleNamespace

import filter_exchange
import numpy as np
import pytest
from helpers import read_csv
from scipy.optimize import curve_fit

import spindoctor_fx as sd
from spindoctor_fx.driver.interpolation import interpolated
from spindoctor_fx.io.dataset import Solution
from spindoctor_fx.models.adc.estimates import Estimate
from spindoctor_fx.models.adc.exchange import NOTES, fit_recovery

TIMES = np.array([0.02, 0.1, 0.25, 0.4])


def fitted(effect, times=TIMES, noise=0):
    return fit_recovery(times, np.asarray(effect), np.full(np.shape(effect), noise))


@pytest.mark.parametrize("times", [TIMES, TIMES[[2, 0]]])
def test_exponentials_are_recovered(times):
    rates, sizes = np.array([0.1, 3, 20]), np.array([0.3, -0.1, 0.9])
    found = fitted(sizes[:, None] * np.exp(-rates[:, None] * times), times)
    assert found.rate == pytest.approx(rates, rel=1e-6)
    assert found.efficiency == pytest.approx(sizes, rel=1e-6)


def test_two_rates_give_the_fit_and_the_standard_error_of_scipy():
    effect = 0.2 * np.exp(-2 * TIMES) + 0.2 * np.exp(-9 * TIMES)
    best, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), TIMES, effect, [0.4, 4])
    found = fitted(effect)
    assert [found.efficiency, found.rate] == pytest.approx(best, rel=1e-4)
    errors = [found.efficiency_uncertainty, found.rate_uncertainty]
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=0.03)


def test_the_uncertainty_bounds_what_the_noise_does():
    noise = 1e-3 * np.random.default_rng(0).choice([-1, 1], (30, 2))
    found = fitted(0.3 * np.exp(-4 * TIMES[1:3]) + noise, TIMES[1:3], 1e-3)
    assert np.max(abs(found.rate - 4) / found.rate_uncertainty) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("effect", "times", "word", "efficiency"),
    [
        ([0.3, 0.3], TIMES[[1, 1]], "one mixing time", np.nan),
        ([0.3, np.nan, 0.1, 0.1], TIMES, "unknown", np.nan),
        ([0, 0, 0, 0], TIMES, "no effect", np.nan),
        (0.3 * np.exp(-1e-4 * TIMES), TIMES, "too short", 0.3),
        (0.3 * np.exp(-200 * TIMES), TIMES, "too long", np.nan),
        ([0.3, 0.02, 0.2, 0.1], TIMES, "not exponential", np.nan),
        (0.1 * np.exp(TIMES), TIMES, "no recovery", 0.1),
    ],
)
def test_a_rate_that_the_data_do_not_give_is_empty_with_a_word(effect, times, word, efficiency):
    found = fitted(effect, times)
    assert np.isnan(found.rate)
    assert word in NOTES[found.reason]
    assert found.efficiency == pytest.approx(efficiency, nan_ok=True)


def test_the_demo_finds_the_true_rate(tmp_path):
    case = filter_exchange.case(3e-6, (20, 150))
    sd.simulate(case, protocol=case.protocol.replace(b=0)).save(tmp_path)
    result = sd.load_result(tmp_path)
    true = 1e6 * 3e-6 * (2 * np.pi * 2) * 2 / (np.pi * 2**2)  # κ A (1/V₁ + 1/V₂), with V₁ = V₂.
    assert filter_exchange.true_rate(result, 3e-6) == pytest.approx(true, rel=3e-4)
    btpde, karger = result.exchange.axr.values[:, 0]
    assert karger == pytest.approx(filter_exchange.true_rate(result, 3e-6), rel=2e-5)
    assert 0.99 * true < btpde < karger  # Water must first diffuse to the membrane.
    assert [float(row["axr"]) for row in read_csv(tmp_path / "exchange.csv")] == pytest.approx(
        [btpde, karger]
    )
    assert f"{btpde:.4g}" in str(result)
    [legend] = sd.plot.exchange(result).legends
    assert f"AXR {btpde:.3g}" in legend.get_texts()[0].get_text()


def test_t1_weighs_the_equilibrium_of_each_mixing_time_in_a_sweep(tmp_path):
    keys = filter_exchange.FILTER | filter_exchange.BLOCK
    sequences = [
        sd.FEXI(mixing_time=time, **keys | {"filter_b": b})
        for b in (1500, 0)
        for time in (2e4, 3e5)
    ]
    case = sd.Case(
        geometry=sd.Layers(shape="cylinder", radii=[2, 6], height=1),
        tissue=sd.Tissue(diffusivity=2e-3, t1={"in": "200 ms", "out": "2 s"}),
        protocol=sd.Protocol(sequences=sequences, b=0, directions=[1, 0, 0]),
    )
    data = sd.sweep(case, {"permeability": [1e-5]}, folder=tmp_path).squeeze("model")
    [off], [adc] = data.unfiltered_adc.values, data.adc.values
    assert off[:2] == pytest.approx(adc[2:], rel=1e-4)
    assert off[1] > 1.005 * off[0]
    effect = 1 - adc[:2] / adc[2:]
    on, without = read_csv(tmp_path / "exchange.csv")
    assert float(on["axr"]) == pytest.approx(np.log(effect[0] / effect[1]) / 0.28, rel=1e-2)
    assert (without["axr"], without["permeability"]) == ("", "1e-05")
    assert "no effect" in without["note"]
    assert len(read_csv(tmp_path / "time_dependence.csv")) == 4 * 3


def test_interpolation_follows_the_filters_effect():
    """The ADC with the filter on is constant, so only the other can call for more terms."""
    ones, heads = np.ones((1, 2)), SimpleNamespace(heads=[SimpleNamespace(sequence=1)])
    estimate = Estimate(ones, ones, np.ones((1, 2, 3, 3)), 0 * ones, 0 * ones)

    def off(x):
        return 1 / (1 - 0.5 * np.exp(-np.exp(x)))

    def solve(nodes):
        summary = SimpleNamespace(volumes=np.ones(1))
        estimates = [replace(estimate, unfiltered=np.array([[off(x), 0]])) for [x] in nodes]
        return [Solution(None, summary, {}, heads, {"btpde": e}, None) for e in estimates]

    points = np.linspace(-1, 1, 50)
    solutions, _ = interpolated(solve, points[:, None], 30, 1e-3, [])
    found = [solution.estimates["btpde"].unfiltered[0, 0] for solution in solutions]
    assert found == pytest.approx(off(points), rel=3e-4)
