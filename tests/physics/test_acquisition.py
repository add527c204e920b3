"""Waveforms, b-values and directions."""

import numpy as np
import pytest
from helpers import PGSE

import spindoctor_fx as sd
from spindoctor_fx.physics.acquisition.directions import spread
from spindoctor_fx.physics.acquisition.encoding import distinct
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.acquisition.sequences import time_course

GAMMA = 2.67513e8 * 1e-12
TIMING = {"small_delta": 10_000, "big_delta": 13_000}
PULSED = 10_000**2 * (13_000 - 10_000 / 3)
COSINE = 10_000**3 / (4 * 3**2 * np.pi**2)


def rows(sequence, **acquisition):
    return acquisition_of(sd.Protocol(sequences=sequence, **acquisition)).measurements


def b_of(sequence, **acquisition):
    return rows(sequence, directions=[[0, 3, 4]], **acquisition)[0].b


@pytest.mark.parametrize(
    ("sequence", "integral"),
    [
        (PGSE, PULSED),
        (PGSE.replace(echo_time=50_000), PULSED),
        (sd.DoublePGSE(**TIMING, pause=700), 2 * PULSED),
        (sd.CosOGSE(**TIMING, periods=3), COSINE),
        (sd.SinOGSE(**TIMING, periods=3), 3 * COSINE),
    ],
)
def test_b_and_g_follow_the_textbook(sequence, integral):
    b = (GAMMA * 0.08) ** 2 * integral
    assert b_of(sequence, g="80 mT/m") == pytest.approx(b, rel=1e-9)
    [row] = rows(sequence, b=b, directions=[[0, 3, 4]])
    assert row.g == pytest.approx(0.08, rel=1e-9)
    assert row.encoding.b_tensor == pytest.approx(b * np.outer([0, 0.6, 0.8], [0, 0.6, 0.8]))


def test_the_pause_lies_between_the_blocks():
    profile = time_course(sd.DoublePGSE(**TIMING, pause=700)).given
    assert profile.knots.tolist() == [0, 10_000, 13_000, 23_000, 23_700, 33_700, 36_700, 46_700]


def test_the_jumps_of_a_function_are_found():
    waveform = sd.Waveform(function=lambda t: 0.1 * ((t < 10_000) - (t > 13_000)), duration=23_000)
    assert time_course(waveform).given.knots == pytest.approx(
        time_course(PGSE).given.knots, abs=1e-5
    )
    assert time_course(waveform).given.constant.all()
    assert b_of(waveform) == pytest.approx((GAMMA * 0.1) ** 2 * PULSED, rel=1e-8)


def test_a_listed_blip_is_not_missed():
    def blips(t):
        return (100.2 <= t < 100.3) - (9000.2 <= t < 9000.3)

    waveform = sd.Waveform(
        function=blips, duration=10_000, breakpoints=[100.2, 100.3, 9000.2, 9000.3]
    )
    assert b_of(waveform) == pytest.approx((GAMMA * 0.1) ** 2 * (8900 - 0.1 / 3), rel=1e-6)


def test_sampled_trapezoids_have_the_textbook_b_value():
    corners, ramp = [0, 500, 10_000, 10_500, 13_000, 13_500, 23_000, 23_500], 500
    times = np.arange(0, 23_501, 50.0)
    waveform = sd.Waveform(
        times=times, values=np.interp(times, corners, [0, 1, 1, 0, 0, -1, -1, 0])
    )
    assert time_course(waveform).given.knots.tolist() == corners
    expected = GAMMA**2 * (PULSED + ramp**3 / 30 - 10_000 * ramp**2 / 6)
    assert b_of(waveform) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "interpolation"),
    [
        ("t,g\n0,0.1\n10000,0.1\n10000,0\n13000,0\n13000,-0.1\n23000,-0.1\n", "linear"),
        (
            "t [ms];gz [mT/m];gx [mT/m];gy [mT/m]\n"
            "0;0;60;80\n10;0;0;0\n13;0;-60;-80\n18;0;-60;-80\n",
            "hold",
        ),
        ("time_s g_mT/m\n0 100\n0.01 0\n0.013 -100\n0.018 -100\n", "hold"),
    ],
)
def test_waveform_files(tmp_path, text, interpolation):
    (tmp_path / "g.csv").write_text(text)
    waveform = sd.Waveform(file=tmp_path / "g.csv", interpolation=interpolation)
    assert b_of(waveform) == pytest.approx((GAMMA * 0.1) ** 2 * PULSED, rel=1e-12)
    if "gz" in text:
        assert rows(waveform)[0].direction == pytest.approx([0.6, 0.8, 0])


def test_a_time_that_goes_back_is_refused_by_line(tmp_path):
    (tmp_path / "g.csv").write_text("t,g\n0,1\n20,1\n10,0\n")
    with pytest.raises(sd.InputError, match=r"g\.csv, line 4"):
        sd.Waveform(file=tmp_path / "g.csv")


@pytest.mark.parametrize("direction", [(0, 0, 1), (0, 0, -1), (1, 2, 2)])
def test_planar_encoding_is_turned_by_its_normal(direction):
    times = np.arange(5) * 1000
    values = [(1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 0)]
    waveform = sd.Waveform(times=times, values=values, interpolation="hold")
    [row] = rows(waveform, b=900, directions=[direction])
    normal = np.array(direction) / np.linalg.norm(direction)
    assert row.encoding.b_tensor == pytest.approx(450 * (np.eye(3) - np.outer(normal, normal)))


@pytest.mark.parametrize("count", [6, 7, 12, 13, 20, 30, 64, 180, 500])
def test_directions_are_spread_evenly(count):
    vectors = spread(count)
    cosines = (vectors @ vectors.T)[np.triu_indices(count, 1)]
    assert np.arccos(cosines.max()) > 0.6 * np.sqrt(4 * np.pi / count)
    assert np.arccos(np.abs(cosines).max()) > 0.6 * np.sqrt(2 * np.pi / count)
    assert vectors.T @ vectors / count == pytest.approx(np.eye(3) / 3, abs=0.03)
    assert np.linalg.norm(vectors.mean(axis=0)) < 1 / np.sqrt(count)


def test_opposite_and_repeated_gradients_are_solved_once():
    directions = [[1, 1, 0], [-2, -2, 0], [1, -1, 0], [3, 3, 0]]
    unique, sources = distinct(
        [row.encoding for row in rows(PGSE, b=[0, 50], directions=directions)]
    )
    assert len(unique) == 3
    assert sources[1::2] == [(1, False), (1, True), (2, False), (1, False)]


def test_a_waveforms_columns_go_by_their_names(tmp_path):
    (tmp_path / "g.csv").write_text("g [mT/m],Time (ms)\n0,0\n50,1\n-50,3\n0,4\n")
    profile = time_course(sd.Waveform(file=tmp_path / "g.csv")).given
    assert (profile.duration, profile(1000.0).item()) == pytest.approx((4000, 0.05))
