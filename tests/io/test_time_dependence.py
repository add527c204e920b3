"""The times and families of sequences, and the table and the chart that are made of them."""

import numpy as np
import pytest
import time_dependence
from helpers import ROOT, WATER, read_csv

import spindoctor_fx as sd

CELL = sd.Layers(shape="cylinder", radii=[2, 3], height=4)


def simulate(sequences, directions=(1, 0, 0), **keys):
    keys = keys or {"sequences": sequences, "b": 100, "directions": directions}
    return sd.simulate(CELL, WATER, sd.Protocol(**keys), solver=sd.Solver(models="sta"))


def pgse(small, big, **keys):
    return sd.PGSE(small_delta=1e3 * small, big_delta=1e3 * big, **keys)


def families(result):
    rows = result.time_dependence
    return {name: rows.sequence.values[rows.family == name].tolist() for name in rows.family.values}


pytestmark = pytest.mark.filterwarnings("ignore:STA is outside", "ignore:.*implausible")


def test_each_kind_has_its_time_and_its_family():
    lobes = {"small_delta": 6000, "big_delta": 12_000}
    kinds = [
        sd.STEAM(**lobes),
        sd.SinOGSE(periods=3, **lobes),
        sd.BTensor(shape="planar", **lobes),
        sd.Waveform(function=lambda t: np.cos(2 * np.pi * t / 5000), duration=10_000),
        sd.Waveform(times=[0, 3000, 6000], values=[1, 0, -1], interpolation="hold"),
    ]
    result = simulate([pgse(3, 20), pgse(3, 10), pgse(1, 1), pgse(2, 2), *kinds])
    assert families(result) == {
        "pgse, delta 3 ms": [9, 2, 1],
        "pgse, delta varies": [3, 4],
        "steam, delta 6 ms": [5],
        "sin_ogse, delta 6 ms": [6],
        "b_tensor, planar, delta 6 ms": [7],
        "waveform, linear b-tensor": [8],
    }
    rows = result.time_dependence.sortby("sequence")
    times = [19, 9, 2 / 3, 4 / 3, 10, np.nan, 10, np.nan, 5]
    assert rows.diffusion_time.values / 1e3 == pytest.approx(times, nan_ok=True)
    assert rows.frequency.values[[5, 7]] == pytest.approx([500, 200], rel=2e-3)
    assert rows.adc.values == pytest.approx(result.adc.values)
    assert rows.label_adc.values == pytest.approx(result.by_label.adc.values)
    figure = sd.plot.time_dependence(result, label="in")
    assert sum(len(line.get_xdata()) for axes in figure.axes for line in axes.lines) == 9
    with pytest.raises(sd.InputError, match="label"):
        sd.plot.time_dependence(result, label="myelin")


def test_a_readout_changes_no_time():
    readout = 0.5 * (-1.0) ** np.arange(40)
    times = [0, 3000, 12_000, *(15_000 + 100 * np.arange(40))]
    pulses = sd.Waveform(times=times, values=[1, 0, -1, *readout], interpolation="hold")
    assert simulate([pulses]).time_dependence.diffusion_time.item() == pytest.approx(11_000)


def test_repeated_times_are_split_by_their_echo_times():
    result = simulate([pgse(1, big, echo_time=echo) for echo in (2e4, 4e4) for big in (2, 5, 9)])
    assert list(families(result).values()) == [[1, 2, 3], [4, 5, 6]]


def test_few_directions_stay_apart_and_many_are_averaged_without_bias():
    times = [pgse(0.1, 0.1), pgse(0.1, 0.2)]
    few = simulate(times, [[1, 0, 0], [0, 0, 1]])
    assert few.time_dependence.direction.values.tolist() == ["(1 0 0)"] * 2 + ["(0 0 1)"] * 2
    uneven = simulate(times, [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, 2, 0]])
    rows, (across, along) = uneven.time_dependence, few.adc.values.reshape(2, 2).T
    assert rows.adc.values[0] == pytest.approx((2 * across + along) / 3, rel=1e-4)
    assert rows.adc_max.values[0] == pytest.approx(along)


def test_the_chart_says_what_it_leaves_out():
    many = [pgse(small, big) for small in (1, 2, 3, 4) for big in (5, 9)]
    figure = sd.plot.time_dependence(simulate(many, np.eye(3).tolist()))
    assert "2 more curves" in figure.get_supxlabel()


def test_a_scheme_gives_its_times_even_without_its_stored_keys(tmp_path):
    rows = [f"1 0 0 0.1 {big} 0.003 0.05" for big in (0.02, 0.01)]
    (file := tmp_path / "a.scheme").write_text("\n".join(["VERSION: STEJSKALTANNER", *rows]))
    result = simulate(None, scheme=file)
    keyed = result.time_dependence
    del result.dataset.attrs["sequences"]
    assert keyed.diffusion_time.values == pytest.approx([9000, 19_000])
    assert result.time_dependence.identical(keyed)


def test_an_earlier_result_has_it_and_one_time_gives_no_table(tmp_path):
    result = sd.load_result(ROOT / "tests" / "stored" / "version_1")
    assert np.isin(result.time_dependence.adc.values, result.adc.values).all()
    (tmp_path / "time_dependence.csv").write_text("of another case")
    simulate([pgse(1, 2)]).save(tmp_path)
    assert not (tmp_path / "time_dependence.csv").exists()


def test_the_demo(tmp_path):
    result = time_dependence.simulate(1, (3, 30))
    result.save(tmp_path)
    rows = [row for row in read_csv(tmp_path / "time_dependence.csv") if row["label"] == "all"]
    early, late, oscillating = (float(row["adc"]) for row in rows)
    assert late < oscillating < early < 2e-3
    assert [float(row["kurtosis"]) for row in rows] == pytest.approx(result.kurtosis.values[0])
    assert len(read_csv(tmp_path / "eigenvalues.csv")) == 13
