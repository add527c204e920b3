"""Stimulated echoes and filter exchange, in which T1 acts while the magnetization is stored."""

import numpy as np
import pytest
from helpers import EXACT, WATER, protocol, read_csv, relative, worst
from validation.test_derivatives import assert_agrees_with_differences

import spindoctor_fx as sd

pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")

STEAM = sd.STEAM(small_delta=5000, big_delta=60_000, mixing_time=50_000)
FEXI = sd.FEXI(
    small_delta=5000,
    big_delta=15_000,
    filter_b=1500,
    filter_small_delta=6000,
    filter_big_delta=12_000,
    mixing_time=60_000,
)
CORE = sd.Layers(shape="cylinder", radii=[3, 6], height=4)
RELAXING = sd.Tissue(
    diffusivity={1: 1e-3, 2: 2e-3},
    permeability=2e-5,
    relaxivity=4e-5,
    t2={1: 20_000, 2: 90_000},
    t1={1: 150_000, 2: 900_000},
)
SERIES = sd.Solver(method="analytical")


@pytest.mark.parametrize("method", ["auto", "analytical", "modal", "krylov", "ts", "local"])
@pytest.mark.parametrize("name", ["stimulated_echo", "filter_exchange"])
def test_exact_signals(name, method):
    case = sd.load_case(EXACT / f"{name}.toml", [f"solver.method={method}"])
    rows = [row for row in read_csv(EXACT / "stored_signals.csv") if row["case"] == name]
    if name == "filter_exchange" and method in ("krylov", "ts"):  # Each takes seconds in a solid.
        last = case.protocol.replace(sequences=case.protocol.sequences[1], b=[0, 1500])
        case, rows = case.replace(protocol=last), rows[3::2]
    result = sd.simulate(case)
    signals, attenuations = ([float(row[key]) for row in rows] for key in ("signal", "attenuation"))
    np.testing.assert_allclose(result.attenuation, attenuations, atol=1e-3)
    np.testing.assert_allclose(relative(result).sum(axis=1), signals, atol=1e-3 * signals[0])


def test_with_t1_equal_to_t2_a_stimulated_echo_is_half_the_spin_echo():
    times = {1: 40_000, 2: 90_000}
    tissue = sd.Tissue(diffusivity=2e-3, permeability=2e-5, t1=times, t2=times)
    both = [STEAM, sd.PGSE(small_delta=5000, big_delta=60_000)]
    measured = sd.Protocol(sequences=both, b=[0, 2000], directions=[1, 0, 1])
    solver, output = sd.Solver(models=["btpde", "karger"]), sd.Output(fields=True)
    result = sd.simulate(CORE, tissue, measured, solver=solver, output=output)
    for values in (
        result.signal,
        result.karger.signal,
        result.dataset.free_signal,
        result.magnetization,
    ):
        stimulated, spin = np.split(values.values, 2)
        np.testing.assert_allclose(2 * stimulated, spin, atol=1e-3 * np.abs(spin).max())


@pytest.mark.parametrize("method", ["modal", "krylov", "ts"])
@pytest.mark.parametrize("permeability", [0, 2e-5])
def test_walls_do_not_relax_in_storage(method, permeability):
    """Closed compartments take the half echo for the mirrored sequence, and not for the other."""
    times = np.array([0, 5, 5, 55, 55, 60]) * 1000
    early = sd.Waveform(times=times, values=[1, 1, 0, 0, -1, -1], storage=[6000, 30_000])
    tissue = RELAXING.replace(permeability=permeability)
    measured = sd.Protocol(sequences=[STEAM, early], b=[0, 3000], directions=[1, 1, 0])
    found = sd.simulate(CORE, tissue, measured, solver=sd.Solver(method=method))
    exact = sd.simulate(CORE, tissue, measured, solver=SERIES)
    assert worst(relative(found), relative(exact)) < 1e-3 * relative(exact).sum(axis=1)[2]


def test_a_wall_acts_only_outside_the_mixing_time():
    # In fast diffusion a wall adds the rate ρ A / V.
    tissue = sd.Tissue(diffusivity=2e-3, relaxivity=5e-6, t1=500_000)
    ball = sd.Layers(shape="sphere", radii=[0.5])
    result = sd.simulate(ball, tissue, protocol([0], sequence=STEAM), solver=SERIES)
    assert relative(result).item().real == pytest.approx(np.exp(-0.1 - 15_000 * 3e-5) / 2, rel=1e-3)


@pytest.mark.parametrize("method", ["modal", "ts"])
def test_periodic_tissue_in_fast_exchange_has_the_mean_rates(method):
    cells = sd.Cells(
        shape="cylinder", height=1, count=1, rmin=0.5, rmax=0.5, ecs="periodic", volume_fraction=0.4
    )
    tissue = sd.Tissue(diffusivity=2e-3, permeability=5, t2={"out": 30_000}, t1={"ecs": 200_000})
    measured = sd.Protocol(sequences=[STEAM, FEXI], b=[0, 500], directions=[1, 0.5, 0])
    result = sd.simulate(cells, tissue, measured, solver=sd.Solver(method=method))
    rests = np.exp(-0.4 * np.array([15, 38]) / 30 - 0.6 * np.array([50, 60]) / 200 - [0, 3]) / 2
    expected = np.outer(rests, [1, np.exp(-1)]).ravel()
    np.testing.assert_allclose(relative(result).sum(axis=1).real, expected, rtol=5e-3)


def test_the_adc_after_a_filter_is_that_of_what_the_filter_leaves():
    tissue = sd.Tissue(diffusivity={1: 5e-4, 2: 2e-3}, t1={1: 200_000})
    solver = sd.Solver(models=["btpde", "karger"])
    wide = sd.Cells(
        shape="cylinder", height=1, count=1, rmin=1, rmax=1, ecs="periodic", volume_fraction=0.3
    )
    result = sd.simulate(wide, tissue, protocol([0, 300], (0, 0, 1), FEXI), solver=solver)
    weights = np.array([0.3 * np.exp(-0.75 - 0.3), 0.7 * np.exp(-3)])
    np.testing.assert_allclose(result.adc, np.average([5e-4, 2e-3], weights=weights), rtol=2e-3)
    np.testing.assert_allclose(result.attenuation, result.dataset.free_attenuation, atol=1e-4)


def test_the_adc_after_a_short_mixing_time_has_no_term_in_the_root_of_b():
    quick = FEXI.replace(mixing_time=500, small_delta=2000, big_delta=3000)
    ball = sd.Layers(shape="sphere", radii=[8])
    measured = protocol([10], (1, 0, 0), quick)
    result = sd.simulate(ball, WATER, measured, solver=SERIES)
    slope = -np.log(result.attenuation.item()) / 10
    assert 0.8e-3 < result.adc.item() < 2e-3 < abs(slope - result.adc.item()) + 1e-3


@pytest.mark.parametrize("sequence", [STEAM, FEXI], ids=["steam", "fexi"])
def test_derivatives(sequence):
    measured, mesh = protocol([2000], sequence=sequence), sd.MeshOptions(degree=2, size=2)
    case = sd.Case(geometry=CORE, tissue=RELAXING, protocol=measured, mesh=mesh)
    values = {"t1.1": 150_000, "t2.1": 20_000, "relaxivity": 4e-5, "permeability": 2e-5, "scale": 1}
    assert_agrees_with_differences(case, values)


def test_a_model_of_filter_exchange_over_t1_and_permeability():
    measured = sd.Protocol(sequences=[FEXI, STEAM], b=[0, 1500], directions=[1, 0, 0])
    case = sd.Case(geometry=CORE, tissue=RELAXING, protocol=measured)
    model = sd.build_model(case, {"permeability": (1e-6, 1e-4), "t1.1": (1e5, 2e6)})
    for kappa, t1 in ((1e-6, 1e5), (3e-5, 7e5), (1e-4, 1e5)):
        tissue = RELAXING.replace(permeability=kappa, t1={1: t1, 2: 900_000})
        exact = sd.simulate(case, tissue, solver=SERIES).attenuation
        np.testing.assert_allclose(
            model.attenuation({"permeability": kappa, "t1.1": t1}), exact, atol=1e-3
        )


def test_an_imported_section_meets_the_accuracy_with_storage():
    slab = np.repeat([[1] * 6 + [2] * 10], 4, axis=0)
    image = sd.Image(file=slab, pixel_size=0.5, boundary="mirror")
    case = sd.Case(
        geometry=image,
        tissue=RELAXING.replace(relaxivity=0),
        protocol=protocol([3000], (1, 0, 0), STEAM),
    )
    found = sd.simulate(case, verify=True)
    assert found.run["error_estimate"] < 1e-3


def test_a_gradient_in_storage_does_nothing():
    times, keys = np.array([0, 5, 5, 20, 25, 30, 55, 55, 60]) * 1000, {"storage": [[5000, 55_000]]}
    spoiled = sd.Waveform(times=times, values=[1, 1, 0, 0, 3, 0, 0, -1, -1], **keys)
    both = sd.Protocol(
        sequences=[spoiled, sd.STEAM(small_delta=5000, big_delta=55_000)],
        b=2000,
        directions=[1, 0, 0],
    )
    first, second = sd.simulate(CORE, RELAXING, both, solver=SERIES).signal.values
    assert first == pytest.approx(second, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: STEAM.replace(mixing_time=56_000), "mixing_time: must fit between the lobes"),
        (lambda: sd.STEAM(small_delta=5000, big_delta=5000), "big_delta: leaves no time"),
        (lambda: FEXI.replace(filter_big_delta=1000), "filter_big_delta: for the filter"),
        (lambda: sd.Waveform(times=[0, 9], values=[1, -1], storage=[5, 10]), "storage: give"),
        (lambda: sd.Waveform(times=[0, 9], values=[1, -1], storage=[[1, 4], [3, 5]]), "in order"),
    ],
)
def test_impossible_storage(make, message):
    with pytest.raises(sd.InputError, match=message):
        make()
