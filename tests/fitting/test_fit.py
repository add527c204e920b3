"""Fits against independent signals, SciPy's optimizer, and the scatter of seeded noise."""

import numpy as np
import pytest
from scipy import optimize, stats

import spindoctor_fx as sd
from spindoctor_fx.fitting.interpolation import interpolate
from spindoctor_fx.fitting.least_squares import minimize
from spindoctor_fx.fitting.signals import rician_mean, rician_variance
from spindoctor_fx.fitting.store import Contents
from spindoctor_fx.fitting.surface import Surface, Table, check_points
from spindoctor_fx.physics.ranges import Ranges

pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")

TRUTH = {"scale": 1.1, "permeability": 2e-5, "diffusivity": 1.6e-3}


def formula_model(formula, ranges, b, reference=0):
    """A model whose attenuations, and then logarithms of references, are a formula's."""
    box, b = Ranges.of(ranges), np.array(b, float)
    reference = np.broadcast_to(reference, b.shape)

    def sample(points):
        values = box.values(points)
        shifted = (values + 1e-30j * box.stretch(values) * unit for unit in np.eye(len(box)))
        slopes = (formula(*v.T[..., None]).imag / 1e-30 for v in shifted)
        return np.hstack([formula(*values.T[..., None]), *slopes])

    found = interpolate(
        sample, lambda e: np.abs(e).max(axis=1) / 1e-5, check_points(len(box)), 4000
    )
    table = Table(reference + 1, b, np.zeros((len(b), 3)), 1e4 * (reference + 1), reference, "")
    return sd.ReducedModel(Contents("", 1e-3, box, Surface(table, found[0]), None))


def decay(b):
    return lambda d, *_: np.exp(-d * np.append(b, 0))


@pytest.mark.parametrize("truth", [(1.1, 2e-5, 1.6e-3), (0.8, 6e-5, 2.2e-3), (1.4, 8e-6, 1.1e-3)])
def test_size_permeability_and_diffusivity_come_back(axon, axon_model, truth):
    scale, permeability, diffusivity = truth
    exact = sd.simulate(
        sd.Layers(shape="cylinder", radii=[3 * scale, 6 * scale], height=1),
        sd.Tissue(diffusivity=diffusivity, permeability=permeability),
        axon.protocol,
        solver=sd.Solver(method="analytical", accuracy=1e-5),
    ).attenuation.values
    found = sd.fit(axon_model, exact * np.repeat([900, 400], 8))
    assert found.value.values[0] == pytest.approx(truth, rel=0.02)
    assert found.signal_b0.values[0] == pytest.approx([900, 400], rel=1e-3)
    assert not (found.at_bound | found.undetermined).any()


def test_the_optimizer_ends_where_scipys_does():
    random, t = np.random.default_rng(0), np.linspace(0, 2, 12)

    def curve(x):
        return np.exp(x[..., :1] - np.exp(x[..., 1:2]) * t) + x[..., 2:] * t**2

    def residuals(x, problems):
        slopes = [curve(x + 1e-30j * unit).imag / 1e-30 for unit in np.eye(3)]
        return curve(x) - data[problems], np.stack(slopes, axis=1)

    data = curve(random.uniform(-1.3, 1.3, (30, 3))) + 0.02 * random.normal(size=(30, 12))
    ends, costs, converged = minimize(residuals, np.zeros((30, 3)))
    assert converged.all()
    assert 5 < np.sum((np.abs(ends) == 1).any(axis=1)) < 25
    for end, cost, y in zip(ends, costs, data, strict=True):
        how = {"bounds": (-1, 1), "ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13}
        other = optimize.least_squares(lambda x, y=y: curve(x) - y, np.zeros(3), **how)
        assert cost == pytest.approx(2 * other.cost, rel=1e-6)
        assert end == pytest.approx(other.x, abs=2e-3)


def test_a_rician_fit_with_its_amplitudes_is_scipys(axon_model):
    noise = 0.03 * np.random.default_rng(1).normal(size=32).view(complex)
    data, (low, high) = (
        abs(axon_model.attenuation(TRUTH) + noise),
        np.transpose([*axon_model.ranges.values()]),
    )

    def residuals(x):
        clean = axon_model.attenuation(dict(zip(TRUTH, x, strict=False))) * np.repeat(x[3:], 8)
        return rician_mean(clean, 0.03)[0] - data

    start, bounds = [*TRUTH.values(), 1, 1], ([*low, 0, 0], [*high, 2, 2])
    other = optimize.least_squares(residuals, start, "3-point", bounds, x_scale=start, gtol=1e-14)
    found = sd.fit(axon_model, data, rician_sigma=0.03)
    assert np.sum(found.residual.values**2) == pytest.approx(2 * other.cost, rel=1e-4)
    assert (abs(found.value - other.x[:3]) < 0.02 * found.standard_error).all()


def test_rician_moments():
    ratios = np.array([0, 0.5, 2, 10])
    mean, slope = rician_mean(3 * ratios, 3)
    assert mean == pytest.approx(stats.rice.mean(ratios, scale=3))
    assert rician_variance(3 * ratios, 3) == pytest.approx(stats.rice.var(ratios, scale=3))
    assert slope == pytest.approx(
        (rician_mean(np.sqrt(9 * ratios**2 + 1e-6), 3)[0] - mean) / 1e-6, rel=1e-5
    )
    assert rician_variance(np.array(1e9), 3) == pytest.approx(9)


def test_standard_errors_match_the_scatter(axon_model):
    noise = 2 * np.random.default_rng(0).normal(size=(16, 600))
    found = sd.fit(axon_model, 1000 * axon_model.attenuation(TRUTH)[:, None] + noise)
    stated = np.sqrt((found.standard_error**2).mean("voxel")).values
    assert stated == pytest.approx(found.value.std("voxel").values, rel=0.1)
    assert (abs(found.value.mean("voxel") - list(TRUTH.values())) < 0.2 * stated).all()


def test_a_noise_floor_biases_a_fit_unless_it_is_allowed_for():
    b = np.linspace(0, 5000, 80)
    model = formula_model(decay(b), {"diffusivity": (5e-4, 3e-3)}, b)
    noise = 5 * np.random.default_rng(0).normal(size=(80, 1600)).view(complex)
    data = abs(100 * np.exp(-1.5e-3 * b)[:, None] + noise)
    plain, found = sd.fit(model, data), sd.fit(model, data, rician_sigma=5)
    assert plain.value.mean() < 0.93 * 1.5e-3
    assert found.value.mean() == pytest.approx(1.5e-3, rel=0.01)
    assert found.standard_error.values.mean() == pytest.approx(found.value.values.std(), rel=0.08)
    assert abs(found.residual.mean()) < 0.1


def test_a_value_beyond_its_range_stops_at_the_bound():
    b = np.linspace(0, 2000, 9)
    model = formula_model(decay(b), {"diffusivity": (1e-3, 2e-3)}, b)
    with pytest.warns(sd.SimulationWarning, match="in 2 of 3 voxel.*diffusivity is at a bound"):
        found = sd.fit(model, np.exp(-np.outer(b, [0.9e-3, 1.5e-3, 2.2e-3])))
    assert found.value.values.ravel() == pytest.approx([1e-3, 1.5e-3, 2e-3], rel=1e-4)
    assert found.at_bound.values.ravel().tolist() == [True, False, True]


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (lambda d, s, b: d + 0 * s, [False, True]),
        (lambda d, s, b: d * s, [True, True]),
        (lambda d, s, b: d * (1 + 1e-7 * b * s), [False, True]),
        (lambda d, s, b: d * (1 + 1e-4 * b * s), [False, False]),
        (lambda d, s, b: d * (1 + 1e-3 * b * np.log(s) ** 2), [False, True]),
    ],
    ids=["no effect", "only a product", "below the accuracy", "determined", "two minima"],
)
def test_what_cannot_be_determined_is_flagged_even_without_noise(rate, expected):
    b = np.append(np.linspace(0, 2000, 9), 0)
    ranges = {"diffusivity": (5e-4, 2e-3), "scale": (0.5, 2)}
    model = formula_model(lambda d, s: np.exp(-b * rate(d, s, b)), ranges, b[:-1])
    found = sd.fit(model, np.exp(-b * rate(1e-3, 1.5, b))[:-1])
    assert found.undetermined.values[0].tolist() == expected
    assert found.rms_residual.item() < 1e-4


def test_noise_can_leave_a_parameter_undetermined(axon_model):
    noise = np.random.default_rng(0).normal(size=(16, 1)) * [0.001, 0.1]
    with pytest.warns(sd.SimulationWarning, match="in 1 of 2 .* cannot determine permeability"):
        sd.fit(axon_model, axon_model.attenuation(TRUTH)[:, None] + noise)


def test_the_deeper_of_two_minima_is_found():
    b = np.linspace(0, 2000, 12)

    def formula(s):
        return np.exp(
            -np.append(b, 0) * 1e-3 * (1 + 0.5 * np.sin(7 * s) + s * np.append(b, 0) / 2e4)
        )

    truth = np.linspace(0.55, 1.95, 40)
    found = sd.fit(
        formula_model(formula, {"scale": (0.5, 2)}, b), formula(truth[:, None])[:, :-1].T
    )
    assert found.value.values[:, 0] == pytest.approx(truth, rel=2e-3)


def test_references_come_from_the_model_if_relaxation_is_free_or_they_are_too_few():
    times = np.array([4e4, 9e4])

    def formula(d, t2, b):
        return np.hstack([np.exp(-d * b), -times / t2 + 0 * d])

    b, reference = np.array([0, 500, 1000, 0, 500, 1000]), np.repeat([0, 1], 3)
    ranges = {"diffusivity": (5e-4, 2e-3), "t2": (3e4, 2e5)}
    model = formula_model(lambda d, t2: formula(d, t2, b), ranges, b, reference)
    found = sd.fit(model, 50 * np.exp(-1e-3 * b - times[reference] / 7e4))
    assert found.value.values[0] == pytest.approx([1e-3, 7e4], rel=1e-3)
    assert found.signal_b0.values[0] == pytest.approx(50 * np.exp(-times / 7e4), rel=1e-3)

    b, reference = np.array([0, 1000]), np.array([0, 1])
    model = formula_model(lambda d: formula(d, 7e4, b), {"diffusivity": (5e-4, 2e-3)}, b, reference)
    with pytest.warns(sd.SimulationWarning, match="no standard errors"):
        found = sd.fit(model, np.exp(-1.2e-3 * b - times / 7e4))
    assert found.value.item() == pytest.approx(1.2e-3, rel=1e-3)
    assert np.isnan(found.standard_error.item())


def test_gaps_in_the_data_and_their_units(axon_model):
    data = axon_model.attenuation(TRUTH)[:, None] * [1e-200, 1e150, 1, 1, 0, np.nan, -1]
    data[[3, 12], 2], data[:8, 3] = [np.nan, np.inf], np.nan
    with pytest.warns(sd.SimulationWarning) as caught:
        found = sd.fit(axon_model, data)
    assert "in 3 of 7 voxel(s), all signals are NaN" in str(caught[0].message)
    assert "in 2 of 7 voxel(s), some signals are NaN" in str(caught[1].message)
    assert found.skipped.values.tolist() == [False] * 4 + [True] * 3
    assert found.value.values[:3] / list(TRUTH.values()) == pytest.approx(1, rel=1e-4)
    assert found.degrees_of_freedom.values[:4].tolist() == [11, 11, 9, 4]
    assert np.isnan(found.value[4:]).all()
    assert np.isnan(found.signal_b0[3, 0])


def test_data_in_the_wrong_order_draw_a_warning(axon_model):
    with pytest.warns(sd.SimulationWarning, match="in the protocol's order"):
        sd.fit(axon_model, axon_model.attenuation(TRUTH)[::-1])


def test_another_protocol(axon, axon_model):
    protocol = axon.protocol.replace(b=[0, 1000, 3000])
    tissue = sd.Tissue(diffusivity=1.5e-3, permeability=3e-5)
    exact = sd.simulate(axon, tissue, protocol, solver=sd.Solver(method="analytical"))
    found = sd.fit(axon_model, exact.attenuation, protocol=protocol)
    assert found.value.values[0] == pytest.approx([1, 3e-5, 1.5e-3], rel=0.02)
