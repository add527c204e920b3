"""Stimulated echoes in Pulseq files: against a Bloch simulation, and against `sd.STEAM`."""

import numpy as np
import pytest
from pulseq_files import ADC, Q_RATE, lobe, pause, pulse, spin_echo, text_of

import spindoctor_fx as sd
from spindoctor_fx.physics.acquisition.protocol import acquisition_of

UNDEPHASED = "no gradient dephases"


@pytest.fixture
def read(tmp_path):
    def rows(blocks, **keys):
        (tmp_path / "a.seq").write_text(text_of(blocks, 5))
        return acquisition_of(sd.Protocol(scheme=tmp_path / "a.seq", **keys)).measurements

    return rows


def area(x=0, y=0, z=0):
    """A lobe of 2 ms. Whole multiples of one area let a small grid of spins dephase exactly."""
    return lobe(2000, (x / 4, y / 4, z / 4))


UNIT = Q_RATE * 1500 / 4
MIXING = [area(z=3), pause(48_000)]


def steam(x=4, uses="uuu", mixing=MIXING, crusher=1, **more):
    first, storing, recalling = (pulse(90, use=use, **more) for use in uses)
    lobes = [area(x), area(y=crusher)]
    return [first, *lobes, storing, *mixing, recalling, *lobes, ADC]


def pgse(x):
    return [area(x), pulse(180), area(x)]


def fexi(first=2, second=3, crusher=1, rewinder=1, recall=90):
    filtering = [pulse(90), pause(2000), *pgse(first), area(y=crusher), pulse(90)]
    return [*filtering, *MIXING, pulse(recall), area(y=rewinder), *pgse(second), pause(2000), ADC]


SHOTS = {
    "steam": steam(),
    "opposite lobes": [*steam()[:-3], area(-4), area(y=-1), ADC],
    "refocused before": [pulse(90), pause(2000), pulse(180), pause(2200), *steam()[1:]],
    "refocused after": [*steam()[:-1], pause(2100), pulse(180), pause(1900), ADC],
    "refocused within a lobe": [
        *[pulse(90), area(2), pulse(90), *MIXING, pulse(90), pause(2200), area(1)],
        *[pulse(180), area(-1), ADC],
    ],
    "inverted in storage": steam(mixing=[*MIXING, pulse(180), pause(1000)]),
    "fexi": fexi(),
    "fexi with the opposite crusher": fexi(rewinder=-1),
    "two storages": [
        *[*steam()[:-1], pause(200), area(2), pulse(90), area(z=7), pause(9000), pulse(90)],
        *[area(2), pause(200), ADC],
    ],
    "three storages": [
        *[pulse(90), area(1), pulse(90), *MIXING, pulse(90), area(1), area(y=1), pulse(90)],
        *[area(z=7), pause(9000), pulse(90), area(y=1), area(3), pulse(90), area(z=-1)],
        *[pause(7000), pulse(90), area(3), ADC],
    ],
}


def bloch(blocks, end, path, t1, t2):
    """Return the mean Mx + i My of spins that all move along a path, at the time `end`.

    It knows no pathways: pulses turn vectors about x, gradients turn them about z, and T1 regrows.
    """
    x, y, z = (2 * np.pi / UNIT * np.arange(count) / count for count in (23, 7, 29))
    places = np.stack(np.meshgrid(x, y, z), axis=-1).reshape(-1, 3)
    across, along, now = np.zeros(len(places), complex), np.ones(len(places)), -100
    for block in blocks:
        for half, time in enumerate(
            [block["time"] / 2] * 2 if "flip" in block else [block["time"]]
        ):
            if half:
                turned = (across.imag + 1j * along) * np.exp(1j * np.radians(block["flip"]))
                across, along = across.real + 1j * turned.real, turned.imag
            time = min(time, end - now)
            if "g" in block:
                t = np.arange(time) + 0.5
                g = 2e-12 * np.pi * np.outer(np.minimum(t, time - t).clip(0, 500) / 500, block["g"])
                across = across * np.exp(-1j * (places @ g.sum(axis=0) + np.sum(g * path(now + t))))
            across, along = across * np.exp(-time / t2), 1 + (along - 1) * np.exp(-time / t1)
            now += time
    return across.mean()


@pytest.mark.filterwarnings("ignore:.*is not read at the spin echo")
@pytest.mark.parametrize("name", SHOTS)
def test_the_pathway_is_the_one_that_spins_take(read, name):
    (row,) = read(SHOTS[name])
    profile, t1, t2 = row.unit.profile, 3e5, 4e4

    def path(times):
        return 60 * np.sin(np.outer(times, [1 / 23_000, 1 / 7000, 1 / 11_000]) + 1)

    paths = (lambda times: 0 * path(times), path)
    resting, moving = (bloch(SHOTS[name], profile.duration, p, t1, t2) for p in paths)
    stored = profile.stored_until(profile.duration)
    decay = np.exp(-stored / t1 - (profile.duration - stored) / t2)
    assert abs(resting) == pytest.approx(decay / 2 ** len(profile.stored))
    times = np.arange(profile.duration) + 0.5
    phase = np.sum(profile(times) @ row.encoding.axes.T * path(times))
    assert abs(np.sin(phase)) > 0.01
    assert moving / resting == pytest.approx(np.exp(-1j * phase), abs=1e-4)


def test_steam_gives_the_signal_of_the_named_sequence(tmp_path):
    mixing = [lobe(2000, (0, 0, 1)), pause(100_000)]
    blocks = [pulse(90), lobe(4000), pulse(90), *mixing, pulse(90), lobe(4000), ADC]
    (tmp_path / "a.seq").write_text(text_of(blocks))
    named = sd.STEAM(
        small_delta=3500, ramp=500, big_delta=106_400, mixing_time=102_200, echo_time=110_600
    )
    cell = sd.Layers(shape="cylinder", radii=[3, 5], height=2)
    tissue = sd.Tissue(
        diffusivity=2e-3, permeability=1e-5, t1={1: 3e5, 2: 1e6}, t2={1: 2e4, 2: 6e4}
    )
    found = sd.simulate(cell, tissue, sd.Protocol(scheme=tmp_path / "a.seq"))
    protocol = sd.Protocol(sequences=named, g=found.dataset.g.item(), directions=[-1, 0, 0])
    right = sd.simulate(cell, tissue, protocol)
    assert found.dataset.b.item() == pytest.approx(right.dataset.b.item())
    assert found.compartment_signal.values == pytest.approx(right.compartment_signal.values, 1e-4)


@pytest.mark.parametrize("uses", ["uuu", "eee", "err", "eoo", "epe", "ppe"])
def test_any_labels_dummy_scans_and_fat_saturation(read, uses):
    fat, rest = [pulse(110, 8000, freq=-420), area(z=9)], [pause(900_000)]
    shots = [fat + steam(x, uses, [*MIXING, *fat], 8) + rest for x in (40, 0, 20, 40)]
    rows = read([b for n, shot in enumerate(shots) for b in shot if n or b is not ADC])
    assert [row.sequence for row in rows] == [1] * 3
    assert rows[0].unit.profile.timing == (68_600, ((4200, 64_400),))
    # The crushers are 64.4 ms apart, and alone weigh the first measurement.
    assert rows[0].b == pytest.approx(64 * UNIT**2 * (64_400 - 500), rel=2e-3)
    assert rows[0].b > 50


def test_shots_without_gradients_follow_the_others(read):
    with pytest.warns(sd.SimulationWarning, match=UNDEPHASED):
        rows = read(steam(0, crusher=0) + steam(0, "err", [pause(9000)], 0) + steam(4, "err"))
    assert [row.unit.profile.stored[0][1] for row in rows] == [54_400, 13_400, 54_400]
    assert all(row.unit.profile.refocused for row in rows)
    with pytest.warns(sd.SimulationWarning, match=UNDEPHASED):
        rows = read([*fexi(0, 3, 0, 0), pause(900_000), *fexi(60, 3, 0, 0)])
    assert [row.unit.profile.stored for row in rows] == [((8400, 58_600),)] * 2


def test_mixing_times_of_one_echo_time_are_different_sequences(read):
    shorter = steam(mixing=[area(z=3), pause(46_000)])
    shorter[1:1], shorter[-1:-1] = [pause(1000)], [pause(1000)]
    first, second = read(steam() + shorter)
    assert first.unit.profile.duration == second.unit.profile.duration
    assert (first.sequence, second.sequence) == (1, 2)


def test_slices_may_share_their_mixing_times(read):
    slices = [steam(x, g=[0, 0, 2e5], ramp=10, freq=f) for x, f in ((4, 0), (2, 20_000))]
    alone = [read(shot)[0] for shot in slices]
    (a, b), wait = slices, pause(50_000 - 4400 - 2000)
    rows = read([*a[:4], area(z=3), *b[:4], wait, *a[-4:], pause(2000), *b[-4:]])
    for row, right in zip(rows, alone, strict=True):
        assert row.unit.profile.timing == right.unit.profile.timing
        assert row.encoding.b_tensor == pytest.approx(right.encoding.b_tensor, abs=1e-3 * right.b)


def test_each_pulse_of_a_train_recalls(read):
    line = [pulse(10), area(4), ADC, area(z=5)]
    rows = read([pulse(90), area(4), pulse(90), *MIXING, *line * 8])
    assert [row.unit.profile.stored for row in rows] == [
        ((2200, 52_400 + 4400 * n),) for n in range(8)
    ]


def test_a_spin_echo_may_be_stored_for_a_gradient_echo(read):
    prepared = [pulse(90), pause(2000), *pgse(4), area(y=1), pulse(90), area(z=3)]
    with pytest.warns(sd.SimulationWarning, match="not read at the spin echo"):
        (row,) = read([*prepared, pulse(10), area(y=-1), ADC])
    assert row.unit.profile.timing == (12_800, ((8400, 10_600),))


def test_a_train_of_weak_refocusing_pulses_stays_a_spin_echo(read):
    flip = [area(z=1), pulse(100, use="r"), area(z=1)]
    with pytest.warns(sd.SimulationWarning, match="also makes stimulated echoes"):
        (row,) = read([pulse(90, use="e"), *flip, pause(200), *flip, ADC])
    assert not row.unit.profile.stored


def test_the_case_settles_doubts(read):
    blocks = steam(uses="eoe", mixing=[*MIXING, ADC])
    with pytest.raises(sd.InputError, match=r"RF pulse 2 "):
        read(blocks)
    with pytest.warns(sd.SimulationWarning, match="read during storage"):
        (row,) = read(blocks, pulses={2: "storage"})
    assert row.unit.profile.stored == ((4200, 54_600),)
    prepared = [*spin_echo()[:-2], pulse(90, use="p"), *MIXING, pulse(10), ADC]
    with pytest.raises(sd.InputError, match=r'RF pulse 3 .* pulses = \{ 3 = "storage"'):
        read(prepared)
    with pytest.warns(sd.SimulationWarning, match=UNDEPHASED):
        assert read(prepared, pulses={3: "storage"})[0].b > 100
    (row,) = read(steam(uses="eop"), pulses={3: "excitation"})
    assert not row.unit.profile.stored
    for role in ("excitation", "storage"):  # One id serves all three pulses.
        assert [len(r.unit.profile.stored) for r in read(steam() * 2, pulses={1: role})] == [1, 1]
    with pytest.raises(sd.InputError, match="lacks an excitation or a recall"):
        read(spin_echo(), pulses={2: "storage"})
