"""Free waveforms as NOW and FWF store them."""

import tomllib

import numpy as np
import pytest

import spindoctor_fx as sd
from spindoctor_fx.io.casefile import case_from, to_toml
from spindoctor_fx.physics.acquisition.protocol import acquisition_of

NAME = "NOW_gMax-80_sMax-40_MaxNorm-0_DoMxwl-1_N-100_eta-1.00_T-{}_dur-36.48_8.36_31.16_{}.txt"
SHAPES = ["0.00_0.00_1.00", "0.00_1.00_1.00", "1.00_1.00_1.00"]
TRAPEZOID = "5\n0 0 0\n1 1 0\n1 1 0\n1 1 0\n0 0 0\n"


def row_of(**keys):
    return acquisition_of(sd.Protocol(sequences=sd.Waveform(**keys), g=0.08)).measurements[0]


def assert_same(row, other):
    times = np.linspace(0, other.unit.profile.duration, 300)
    assert row.unit.profile.duration == pytest.approx(times[-1])
    q, right = (np.array([r.encoding.q(time) for time in times]) for r in (row, other))
    assert q == pytest.approx(right, abs=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_tensor_is_that_in_the_name(data, shape):
    row = row_of(file=data / "waveforms" / NAME.format(shape, "AB"))
    named = np.array(shape.split("_"), float)
    found = np.linalg.eigvalsh(row.encoding.b_tensor) / row.b
    assert found == pytest.approx(named / named.sum(), abs=2e-3)
    assert row.unit.profile.duration == pytest.approx(76_000)
    assert row.unit.profile.refocused


def test_the_pair_is_its_effective_waveform(data):
    a, b, ab = (data / "waveforms" / NAME.format(SHAPES[2], part) for part in ("A", "B", "AB"))
    for file in (a, b, [a, b], [b, a]):
        assert_same(row_of(file=file), row_of(file=ab))


@pytest.mark.filterwarnings("ignore:tissue.permeability")
def test_free_diffusion_in_endless_tissue(data):
    cells = sd.Cells(
        shape="cylinder", ecs="periodic", count=1, rmin=2, rmax=2, height=1, volume_fraction=0.3
    )
    files = [data / "waveforms" / NAME.format(shape, "AB") for shape in SHAPES]
    protocol = sd.Protocol(sequences=[sd.Waveform(file=file) for file in files], b=1000)
    result = sd.simulate(cells, sd.Tissue(diffusivity=1e-3, permeability=0.1), protocol)
    assert result.attenuation.values == pytest.approx([np.exp(-1)] * 3, abs=1e-3)
    assert result.b_tensor.b_delta.values == pytest.approx([1, -0.5, 0], abs=2e-3)


def test_two_trapezoids_are_a_pgse_whichever_gives_the_times(tmp_path):
    for name in ("t.txt", "t_dur-8.00_5.00_8.00_A.txt", "t_dur-8.00_5.00_8.00_B.txt"):
        (tmp_path / name).write_text(TRAPEZOID)
    named, plain = tmp_path / name, [tmp_path / "t.txt"] * 2
    for keys, big_delta in (
        ({"file": named}, 13_000),
        ({"file": named, "pause": "7 ms"}, 15_000),
        ({"file": plain, "duration": "21 ms", "pause": "5 ms"}, 13_000),
    ):
        pgse = sd.PGSE(small_delta=6000, ramp=2000, big_delta=big_delta)
        protocol = sd.Protocol(sequences=pgse, g=0.08, directions=[1, 1, 0])
        assert_same(row_of(**keys), acquisition_of(protocol).measurements[0])


def test_a_case_file_names_both_parts(tmp_path):
    (tmp_path / "t.txt").write_text(TRAPEZOID)
    document = {
        "geometry": {"kind": "layers", "shape": "sphere", "radii": [3]},
        "tissue": {"diffusivity": 2e-3},
        "sequence": {"kind": "waveform", "file": ["t.txt"] * 2, "duration": 2e4, "pause": 0},
    }
    with pytest.raises(sd.InputError, match=r"b: is required.* no amplitude of its own"):
        case_from(document, [], tmp_path)
    case = case_from(document | {"acquisition": {"b": 1000}}, [], tmp_path)
    again = case_from(tomllib.loads(to_toml(case, defaults=True)), [], tmp_path / "elsewhere")
    assert again.protocol.sequences[0].file == (tmp_path / "t.txt",) * 2


@pytest.mark.parametrize(("second", "refocused"), [(-0.9999, True), (-0.99, False)])
def test_only_a_tiny_area_is_removed(tmp_path, second, refocused):
    (file := tmp_path / "w_dur-30_AB.txt").write_text(f"4\n0 0 0\n1 0 0\n{second} 0 0\n0 0 0")
    assert row_of(file=file).unit.profile.refocused == refocused


@pytest.mark.parametrize(
    ("name", "text", "keys", "words"),
    [
        ("w.txt", TRAPEZOID, {}, "duration: is required"),
        ("w.txt", TRAPEZOID, {"duration": 2e4, "pause": 1}, "pause: applies to two parts"),
        ("w.txt", TRAPEZOID, {"duration": 2e4, "interpolation": "hold"}, "interpolation: NOW"),
        ("w_dur-9_A.txt", TRAPEZOID, {}, "w_dur-9_B.txt is not beside it"),
        ("w_dur-9.txt", TRAPEZOID[:-6], {}, "announces 5 samples but has 4"),
        ("w_dur-9.txt", "0 1 1\n5 1 0\n", {}, "line 2: a sample is beyond ±1"),
        ("w.txt", "0 1\n5 -1\n", {"duration": 2e4}, "duration: does not apply"),
        ("w.txt", TRAPEZOID[2:], {}, "has 3 columns"),
    ],
)
def test_faults_are_named(tmp_path, name, text, keys, words):
    (tmp_path / name).write_text(text)
    with pytest.raises(sd.InputError, match=words):
        sd.Waveform(file=tmp_path / name, **keys)
