"""Pulseq files: against closed forms, against PyPulseq, and whatever is done to their text."""

import contextlib
import itertools
import re
import tomllib
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pulseq_files import ADC, HERTZ, Q_RATE, compressed, lobe, pause, pulse, spin_echo, text_of

import spindoctor_fx as sd
from spindoctor_fx.core.units import GAMMA
from spindoctor_fx.io.casefile import case_from, read_toml, to_toml
from spindoctor_fx.physics.acquisition.encoding import distinct
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.acquisition.pulseq import read_echoes
from spindoctor_fx.physics.acquisition.pulseq.sections import decompress

WATER = sd.Tissue(diffusivity=2e-3)
CYLINDER = sd.Layers(shape="cylinder", radii=[3], height=2)
PERIODIC = sd.Cells(
    shape="cylinder", ecs="periodic", count=1, rmin=2, rmax=2, height=1, volume_fraction=0.3
)
LARGE = "pulseq/signleecho_mb1_18sli_2p5mm_R3_multib_te1_a.seq"


def b_of(small=10_000, gap=2000, ramp=500):
    big = small + ramp + gap
    return Q_RATE**2 * (small**2 * (big - small / 3) + ramp**3 / 30 - small * ramp**2 / 6)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder, count = tmp_path_factory.mktemp("pulseq"), itertools.count()

    def written(content, minor=4):
        path = folder / f"{next(count)}.seq"
        path.write_text(content if isinstance(content, str) else text_of(content, minor))
        return path

    return written


def rows_of(path, **keys):
    return acquisition_of(sd.Protocol(scheme=path, **keys)).measurements


def b_values(path, **keys):
    return [row.b for row in rows_of(path, **keys)]


@settings(max_examples=40, deadline=None)
@given(
    minor=st.integers(2, 5),
    vector=st.tuples(*[st.integers(-9, 9)] * 3).filter(any),
    small=st.integers(1, 150),
    gap=st.integers(2, 40),
    flips=st.tuples(st.integers(5, 130), st.integers(105, 220)),
)
def test_every_version_gives_the_stejskal_tanner_tensor(write, minor, vector, small, gap, flips):
    vector, timing = np.divide(vector, 9), {"small": 500 + 100 * small, "gap": 200 * gap}
    blocks = spin_echo(vector, *map(pulse, flips), echo=50_000, **timing)
    (row,) = rows_of(write(blocks, minor))
    b = b_of(**timing)
    assert row.encoding.b_tensor == pytest.approx(b * np.outer(vector, vector), abs=1e-4 * b)
    assert row.unit.profile.duration == pytest.approx(50_000)
    assert row.g == pytest.approx(Q_RATE / GAMMA * np.linalg.norm(vector))
    assert row.direction == pytest.approx(-vector / np.linalg.norm(vector))


@given(st.lists(st.tuples(st.integers(-3, 3), st.integers(1, 5)), min_size=1))
def test_compression_is_undone(runs):
    samples = np.cumsum(np.repeat(*np.transpose(runs))) / 8
    assert decompress(compressed(samples), len(samples)).tolist() == samples.tolist()
    assert decompress(compressed(samples), len(samples) + 1) is None


@settings(max_examples=300, deadline=None)
@given(data=st.data(), minor=st.integers(2, 5))
def test_damaged_text_is_read_or_refused(write, data, minor):
    words = re.split(r"(\s+)", text_of(spin_echo(), minor))
    junk = st.sampled_from(["", "0", "1", "2", "-1", "0.5", "1e-9", "1e9", "nan", "x", "[", "\n"])
    for _ in range(data.draw(st.integers(1, 2))):
        words[2 * data.draw(st.integers(0, len(words) // 2))] = data.draw(junk)
    end = data.draw(st.none() | st.integers(0, len(words)))
    with contextlib.suppress(sd.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", sd.SimulationWarning)
        for row in rows_of(write("".join(words[:end]))):
            assert row.encoding.b == pytest.approx(row.b)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("minor 4", "minor 6", "its version is 1.6"),
        ("minor 4", "", r"no \[VERSION\]"),
        ("num_samples 200", "num_samples 201", "does not have its 201 samples"),
        ("num_samples 200", "num_samples 1e12", "exceed 20,000,000 samples"),
        ("\n3 1050 0 1", "\n3 1050 0 7", r"line 14: there is no event 7"),
        ("\n3 1050", "\n3 1000", "lasts 10000 µs, but its events take 10500"),
        ("[BLOCKS]", "RequiredExtensions WARP\n[BLOCKS]", "unknown extension WARP"),
        ("BlockDurationRaster 1e-05", "", "lacks BlockDurationRaster"),
    ],
)
def test_faults_are_named(write, old, new, words):
    with pytest.raises(sd.InputError, match=f"cannot be read as Pulseq: .*{words}"):
        rows_of(write(text_of(spin_echo()).replace(old, new)))


def test_a_file_may_end_within_its_last_shape(write):
    assert b_values(write(text_of(spin_echo()).rstrip())) == pytest.approx([b_of()])


def test_rotations_turn_a_block_and_their_list_must_end(write):
    text = re.sub(r"(?m)^(\d+ 1050 0 1 0 0 0) 0$", r"\1 1", text_of(spin_echo(), 5))
    text += "\n[EXTENSIONS]\n1 2 1 2\n2 1 1 0\nextension LABELSET 2\n1 0 LIN\n"
    text += "extension ROTATIONS 1\n1 0.9659258 0 0 0.2588190"  # 30° about z
    (row,) = rows_of(write(text))
    assert (row.b, *row.direction) == pytest.approx([b_of(), -np.sqrt(0.75), -0.5, 0])
    with pytest.raises(sd.InputError, match="has no end"):
        rows_of(write(text.replace("\n1 2 1 2\n", "\n1 2 1 1\n")))


@pytest.mark.parametrize(
    ("minor", "row", "samples"),
    [
        (3, "3 0", compressed(np.interp(np.arange(1050) + 0.5, [0, 50, 1000, 1050], [0, 1, 1, 0]))),
        (4, "3 0 0", np.interp(np.arange(1050) + 0.5, [0, 50, 1000, 1050], [0, 1, 1, 0])),
        (5, "0 0 3 -1 0", np.interp(np.arange(1, 2100) / 2, [0, 50, 1000, 1050], [0, 1, 1, 0])),
    ],
)
def test_shaped_gradients_are_their_trapezoid(write, minor, row, samples):
    text = text_of(spin_echo(), minor)
    text = re.sub(r"\[TRAP]\n.*", f"[GRADIENTS]\n1 {HERTZ} {row}\n9 5 {row}", text)
    text += f"\nshape_id 3\nnum_samples {2099 if minor == 5 else 1050}\n"
    (found,) = rows_of(write(text + "\n".join(map(str, samples))))
    assert found.b == pytest.approx(b_of(), rel=1e-4)
    assert len(found.unit.profile.knots) < 16


X = np.linspace(-1, 1, 1600)
SINC = np.sinc(2 * X) * np.cos(np.pi * X / 2) ** 2
SINC /= SINC.mean()
BANDS = SINC * sum(np.exp(1j * (40 * k * X + p)) for k, p in [(-3, 0), (-1, 3), (1, 2), (3, 0.5)])
SECH = np.cosh(5.3 * X) ** (-1 + 4.9j)


@pytest.mark.parametrize(
    ("before", "first", "second"),
    [
        ([], pulse(90, 1600, envelope=BANDS), pulse(180, 1600, envelope=BANDS)),
        ([], None, pulse(5000, 1600, envelope=SECH)),
        ([pulse(5000, 1600, envelope=SECH), pause(50_000)], None, None),
        ([pulse(110, 8000, freq=-420), lobe(3000)], None, None),
        ([pulse(90, 2000, freq=9000, g=[0, 1e5, 0]), lobe(3000)], None, None),
        ([block for block in spin_echo() if block is not ADC] * 2, None, None),
        ([ADC], None, pulse(120)),
        ([], None, pulse(90)),
    ],
    ids=["multiband", "adiabatic", "inversion", "fat", "slab", "dummies", "noise", "hahn"],
)
def test_roles_are_found_without_labels(write, before, first, second):
    rows = rows_of(write((before + spin_echo(first=first, second=second)) * 2))
    assert [row.b for row in rows] == pytest.approx([b_of()] * 2)
    assert rows[0].unit.profile.duration == pytest.approx(40_000, abs=40)


@pytest.mark.parametrize(
    "blocks",
    [
        spin_echo((0, 0, 0), second=pulse(80)) + spin_echo(second=pulse(80)),
        spin_echo(second=pulse(180, use="e")),
        spin_echo(second=pulse(180, use="i")),
    ],
)
def test_an_ambiguous_pulse_is_named_and_the_case_settles_it(write, blocks):
    with pytest.raises(sd.InputError, match=r"RF pulse 2 .* ambiguous.*pulses = \{ 2 ="):
        rows_of(write(blocks, 5))
    assert b_values(write(blocks, 5), pulses={2: "Refocusing"})[-1] == pytest.approx(b_of())


def test_a_pulse_for_another_slice_is_not_taken_to_refocus(write):
    here, there = ({"g": [0, 0, 2e5], "ramp": 10, "freq": freq} for freq in (0, 20_000))
    blocks = spin_echo(first=pulse(90, **here), second=pulse(180, **here))
    blocks[-3:-2] = [pulse(180, **there), pause(blocks[-3]["time"] - 200)]
    with pytest.raises(sd.InputError, match=r"RF pulse 3 .* selects another slice"):
        rows_of(write(blocks))
    stated = {2: "refocusing", 3: "ignore"}
    assert b_values(write(blocks), pulses=stated) == pytest.approx([b_of()], rel=1e-4)


TWO_ECHOES = [*spin_echo()[:-1], pause(4800), pulse(180), pause(4800), ADC]


def test_the_case_chooses_among_echoes(write, tmp_path):
    path = write(TWO_ECHOES)
    with pytest.raises(sd.InputError, match=r"1 at 40000 µs, after RF pulse 2 .* 2 at 50000"):
        rows_of(path)
    (tmp_path / "case.toml").write_text(
        '[geometry]\nkind = "layers"\nshape = "sphere"\nradii = [3]\n[tissue]\ndiffusivity = 2e-3\n'
        f'[acquisition]\nscheme = "{path}"\necho = [1, 2]\npulses = {{ 1 = "excitation" }}'
    )
    case = read_toml(tmp_path / "case.toml", ["acquisition.pulses.2=refocusing"])
    again = case_from(tomllib.loads(to_toml(case, defaults=True)), [], tmp_path).protocol
    assert again.pulses == {"1": "excitation", "2": "refocusing"}
    rows = acquisition_of(again).measurements
    assert [(row.sequence, row.unit.profile.duration) for row in rows] == [(1, 4e4), (2, 5e4)]
    assert [row.b for row in rows] == pytest.approx([b_of()] * 2)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"echo": 3}, r"echo: .* use one of \[1, 2\]"),
        ({"pulses": {7: "ignore"}}, "pulses: .* no RF pulse 7"),
        ({"pulses": {1: "spoiling"}}, r"pulses\.1: must be"),
        ({"pulses": ["refocusing"]}, "pulses: give roles by the ids"),
        ({"echo": 1, "sequences": sd.PGSE(small_delta=1e3, big_delta=2e3)}, "its own timing"),
        ({"echo": 1, "scheme": None}, "echo: applies only to a Pulseq scheme"),
    ],
)
def test_wrong_keys_are_refused(write, keys, words):
    with pytest.raises(sd.InputError, match=words):
        sd.Protocol(**{"scheme": write(TWO_ECHOES)} | keys)


def test_a_turbo_spin_echo_is_taken_at_its_central_line(write):
    blocks = [pulse(90), lobe(1000, (0.1, 0, 0), ramp=100), pause(1000)]
    for line in (2, 1, 0, -1):
        encode, rewind = (lobe(1100, (0, 0.005 * line * sign, 0)) for sign in (1, -1))
        blocks += [pulse(180), encode, lobe(2000, (0.1, 0, 0), ramp=200, adc=True), rewind]
    (row,) = rows_of(write(blocks))
    assert row.unit.profile.duration == 3 * 4400


def test_warnings_of_what_is_left_out(write):
    with pytest.warns(sd.SimulationWarning, match="also makes stimulated echoes"):
        rows_of(write([b | {"flip": 140} if b == pulse(180) else b for b in TWO_ECHOES]), echo=2)
    with pytest.warns(sd.SimulationWarning, match="1 excitations are left out"):
        assert len(rows_of(write(TWO_ECHOES + spin_echo()), echo=2)) == 1
    with pytest.warns(sd.SimulationWarning, match="3 readouts pass .* taken 4400 µs"):
        rows_of(write([pulse(30), lobe(2000), lobe(2000, (-1, 0, 0)), ADC, ADC, ADC]))


def test_a_readout_away_from_the_spin_echo_is_warned_of(write):
    blocks = spin_echo()
    with pytest.warns(sd.SimulationWarning, match="not read at the spin echo .* taken 45000 µs"):
        rows_of(write([*blocks[:-2], pause(5000), ADC]))


def test_one_timing_is_one_sequence_and_one_direction_one_unit(write):
    vectors = [(0, 0, 0), (0.3, 0.4, 0), (0.6, 0.8, 0), (-0.6, -0.8, 0), (0, 0, 1), (0, 0, 1)]
    blocks = [block for vector in vectors for block in spin_echo(vector)]
    rows = rows_of(write(blocks + spin_echo(gap=4000) + spin_echo(echo=50_000)))
    assert [row.sequence for row in rows] == [1] * 6 + [2, 3]
    assert rows[0].b == 0
    assert rows[1].unit is rows[2].unit
    assert rows[1].unit.profile.channels == 1
    assert len(distinct([row.encoding for row in rows[:6]])[0]) == 4


def with_residue(part):
    blocks = spin_echo()
    blocks[-3:-2] = [lobe(1500, (0, 10 * part, 0)), pause(blocks[-3]["time"] - 1500)]
    return blocks


def test_a_small_residue_is_rewound(write):
    protocol = sd.Protocol(scheme=write(with_residue(0.008)))
    pgse = sd.PGSE(small_delta=10_000, big_delta=12_500, ramp=500, echo_time=40_000)
    plain = sd.Protocol(sequences=pgse, b=b_of(), directions=[1, 0, 0])
    # Left as it is, the residue would dephase this long cylinder by 4%.
    rod = sd.Layers(shape="cylinder", radii=[3], height=1200)
    along = [
        b | {"g": [b["g"][i] for i in (0, 2, 1)]} if "g" in b else b for b in with_residue(8e-3)
    ]
    for geometry, played in ((PERIODIC, protocol), (rod, sd.Protocol(scheme=write(along)))):
        found, right = (sd.simulate(geometry, WATER, p).attenuation.item() for p in (played, plain))
        assert found == pytest.approx(right, abs=1e-3)


def test_a_large_residue_is_not_hidden_among_good_measurements(write):
    protocol = sd.Protocol(scheme=write(spin_echo() * 50 + with_residue(0.05)))
    with pytest.raises(sd.InputError, match=r"sequence 2 leaves 5\.0%"):
        sd.simulate(PERIODIC, WATER, protocol)
    with pytest.warns(sd.SimulationWarning, match="sequence 2 does not refocus"):
        sd.simulate(CYLINDER, WATER, protocol)


def assert_within_the_stated_bounds(path):
    rows, echoes = rows_of(path), read_echoes(path, {}, None)
    greatest = max(row.b for row in rows)
    for echo, row in {
        echo.gradient: (echo, row) for echo, row in zip(echoes, rows, strict=True)
    }.values():
        times = np.linspace(0, echo.gradient.duration, 20_001)
        exact = echo.gradient.integral(times)
        exact -= np.clip((times[:, None] - times[-1]) / 100 + 1, 0, 1) * exact[-1]
        error = row.unit.profile.integral(times) @ row.encoding.axes.T - exact
        allowed = 1e-4 * row.b + min(0.01, 1e-5 * greatest)
        assert np.linalg.norm(row.encoding.b_tensor - times[1] * exact.T @ exact, 2) <= allowed
        assert times[1] * np.sum(error**2) <= allowed
        assert row.unit.profile.refocused
    return rows


@settings(max_examples=8, deadline=None)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([0.003, 0.1, 1]))
def test_simplification_keeps_its_bounds(write, seed, size):
    random, blocks = np.random.default_rng(seed), []
    shared = size * random.uniform(-1, 1, (20, 3))
    for _ in range(4):
        train = shared + size * random.choice([0, 1e-3, 0.1]) * random.normal(size=(20, 3))
        train = [lobe(200, vector, ramp=50) for vector in (*train, *-train)]
        shot = spin_echo(random.uniform(-1, 1, 3))
        blocks += [*shot[:-3], *train, pause(shot[-3]["time"] - 8000), ADC]
    assert_within_the_stated_bounds(write(blocks))


def diffusion_epi(twice_refocused):
    """Two slices in seven directions, with inversion, fat saturation, navigators and crushers."""
    import pypulseq as pp

    system = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=150, slew_unit="T/m/s")
    sequence = pp.Sequence(system)
    sinc = {"duration": 2e-3, "slice_thickness": 4e-3, "apodization": 0.5, "return_gz": True}
    excite, select, rephase = pp.make_sinc_pulse(np.pi / 2, system=system, use="excitation", **sinc)
    refocus, reselect, _ = pp.make_sinc_pulse(np.pi, system=system, use="refocusing", **sinc)
    invert = pp.make_adiabatic_pulse("hypsec", duration=0.01, system=system, use="inversion")
    fat = pp.make_gauss_pulse(
        1.92, duration=8e-3, bandwidth=424, freq_offset=-424, use="saturation"
    )

    def trapezoid(axis, **keys):
        return pp.make_trapezoid(axis, system=system, **keys)

    read = trapezoid("x", flat_area=300, flat_time=4e-4)
    adc = pp.make_adc(40, duration=4e-4, delay=read.rise_time)
    crusher, blip = trapezoid("z", area=1500), trapezoid("y", area=10, duration=1e-4)

    def lines(count, blips):
        start = trapezoid("x", area=-read.area / 2, duration=1e-3)
        sequence.add_block(start, pp.scale_grad(blip, -blips * (count // 2)))
        for line in range(count):
            sequence.add_block(pp.scale_grad(read, (-1) ** line), adc)
            sequence.add_block(pp.scale_grad(blip, blips))
        sequence.add_block(pp.scale_grad(start, -((-1) ** count)))

    def weigh(vector, time):
        keys = {"amplitude": 2e6, "rise_time": 1e-3, "flat_time": time}
        sequence.add_block(*map(pp.scale_grad, (trapezoid(x, **keys) for x in "xyz"), vector))

    def flip():
        for events in ((crusher,), (refocus, reselect), (crusher,)):
            sequence.add_block(*events)

    vectors = [(0, 0, 0), *np.eye(3), *(1 - np.eye(3)) / np.sqrt(2)]
    for vector, place in itertools.product(np.array(vectors), (0, 0.02)):
        excite.freq_offset = refocus.freq_offset = place * select.amplitude
        for event in (invert, pp.make_delay(0.1), fat, crusher):
            sequence.add_block(event)
        sequence.add_block(excite, select)
        sequence.add_block(rephase)
        lines(3, 0)
        weigh(vector, 0.012)
        flip()
        if twice_refocused:
            weigh(-vector, 0.016)
            weigh(vector, 0.016)
            sequence.add_block(pp.make_delay(0.004))
            flip()
        weigh(-vector if twice_refocused else vector, 0.012)
        lines(15, 1)
    return sequence


@pytest.mark.filterwarnings("ignore::UserWarning:pypulseq")
@pytest.mark.parametrize("twice_refocused", [False, True])
def test_diffusion_epi_agrees_with_pypulseq(write, tmp_path, twice_refocused):
    pytest.importorskip("pypulseq")
    sequence = diffusion_epi(twice_refocused)
    sequence.write(str(tmp_path / "epi.seq"))
    unlabelled, count = re.subn(r"(?m) [eris]$", " u", (tmp_path / "epi.seq").read_text())
    assert count == 6
    rows = assert_within_the_stated_bounds(write(unlabelled))
    assert b_values(tmp_path / "epi.seq") == [row.b for row in rows]
    assert {row.sequence for row in rows} == {1}
    assert len(distinct([row.encoding for row in rows])[0]) == 7
    axes, excitations, refocusings = sequence.waveforms_and_times()[:3]
    for row, start, flips in zip(rows, excitations[0], refocusings[0].reshape(14, -1), strict=True):
        echo = start
        for time in flips:
            echo = 2 * time - echo
        assert row.unit.profile.duration == pytest.approx(1e6 * (echo - start))
        times = np.arange(start + 5e-7, echo, 1e-6)
        g = np.array([np.interp(times, *axis) for axis in axes]) * (-1) ** flips.searchsorted(times)
        q = 2e-12 * np.pi * (g.cumsum(axis=1) - g / 2)
        assert row.encoding.b_tensor == pytest.approx(q @ q.T, abs=1e-4 * row.b + 0.01)


@pytest.mark.filterwarnings("ignore:tissue.permeability")
def test_slice_gradients_leave_a_tensor(write):
    selective = pulse(90, 2000, g=[0, 0, 1e6], ramp=10)
    blocks = []
    for vector in [(0, 0, 0), *np.eye(3), *(1 - np.eye(3)) / np.sqrt(2)]:
        first, wait, *rest = spin_echo(vector, selective)
        blocks += [first, {"time": 1500, "g": [0, 0, -995e3]}, pause(wait["time"] - 1500), *rest]
    # The membranes are no obstacle, so this is free water.
    tissue = sd.Tissue(diffusivity=1e-3, permeability=0.1)
    result = sd.simulate(PERIODIC, tissue, sd.Protocol(scheme=write(blocks)))
    assert result.attenuation.values == pytest.approx(np.exp(-1e-3 * result.dataset.b), abs=1e-3)
    tensor = result.tensor.values.reshape(3, 3)
    assert tensor == pytest.approx(1e-3 * np.eye(3), abs=1e-5)


def test_peaks_along_axes_are_those_of_the_measurement(write):
    rows = rows_of(write(spin_echo((0, 0, 0.1)) + with_residue(0.008)))
    peaks = [row.unit.profile.integral.peak_along(row.encoding.axes) for row in rows]
    assert peaks == pytest.approx([1e3 * Q_RATE, 1e4 * Q_RATE])


def test_real_diffusion_epi(data):
    rows = assert_within_the_stated_bounds(data / LARGE)
    weighted = [row.b for row in rows if row.b > 50]
    assert (min(weighted), max(weighted)) == pytest.approx((1028, 3094), abs=0.5)
    (profile,) = {row.unit.profile for row in rows}
    assert profile.duration == 70_020
    assert len(profile.knots) < 30
    assert (len(rows), len(distinct([row.encoding for row in rows])[0])) == (756, 78)


def test_real_spirals_start_at_their_echo(data):
    # The ADC's block starts 1590 µs after the pulse's centre, and the ADC 790 or 979 µs later.
    for name, count, echo in (("spiral_v13", 1, 2380), ("spiral_v15", 4, 2569)):
        rows = rows_of(data / f"pulseq/{name}.seq")
        assert [row.unit.profile.duration for row in rows] == [echo] * count


def test_gradients_alone_are_the_effective_gradient(data):
    with pytest.warns(sd.SimulationWarning, match="no RF pulse and no ADC"):
        (row,) = rows_of(data / "pulseq/gr-time-shaped.seq")
    assert row.unit.profile.duration == 180
    assert row.g == pytest.approx(2e-12 * np.pi * 1257918.64134 / GAMMA)
