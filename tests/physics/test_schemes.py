"""Protocols from files, and more kinds of encoding."""

import numpy as np
import pytest
import scanner
from helpers import PGSE, WATER, cli, protocol, read_csv
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import radial

import spindoctor_fx as sd
from spindoctor_fx.core.units import GAMMA
from spindoctor_fx.physics.acquisition.protocol import acquisition_of

CYLINDER = sd.Layers(shape="cylinder", radii=[4], height=10)
CAMINO = """# three timings
VERSION: STEJSKALTANNER
0.707 0 0.707 0.2 0.02 0.005 0.04
0 0 0 0 0 0 0.04
0 1 0 0.1 0.013 0.01 0.023
0.707 0 0.707 0.1 0.02 0.005 0.04
"""


def b_of(g, small, big, ramp=0):
    return (GAMMA * g) ** 2 * (small**2 * (big - small / 3) + ramp**3 / 30 - small * ramp**2 / 6)


def rows_of(folder, text, name="dwi.scheme", encoding="utf-8", **more):
    (folder / name).write_bytes(text.encode(encoding))
    return acquisition_of(sd.Protocol(scheme=folder / name, **more)).measurements


def exact(pieces, b, direction):
    return (
        radial.signal("cylinder", [4], pieces, [b], direction, diffusivity=2e-3, height=10)
        .item()
        .real
    )


def test_a_camino_scheme_keeps_its_order_on_two_ranks(tmp_path):
    (tmp_path / "dwi.scheme").write_text(CAMINO)
    case = sd.Case(
        geometry=CYLINDER,
        tissue=WATER.replace(t2=50_000),
        protocol=sd.Protocol(scheme=tmp_path / "dwi.scheme"),
    )
    (tmp_path / "case.toml").write_text(sd.to_toml(case).replace(f"{tmp_path}/", ""))
    assert "echo at 40000 µs; 3 measurements" in cli("check", tmp_path / "case.toml").stdout
    cli("run", tmp_path / "case.toml", "-o", tmp_path / "out", ranks=2)
    result = sd.load_result(tmp_path / "out")
    b = [b_of(0.2, 5000, 20_000), 0, b_of(0.1, 10_000, 13_000), b_of(0.1, 5000, 20_000)]
    long, short = radial.pgse(5000, 20_000), radial.pgse(10_000, 13_000)
    expected = [
        exact(long, b[0], (1, 0, 1)),
        1,
        exact(short, b[2], (0, 1, 0)),
        exact(long, b[3], (1, 0, 1)),
    ]
    assert result.dataset.b.values == pytest.approx(b)
    assert result.attenuation.values == pytest.approx(expected, abs=3e-4)
    assert (result.signal[1] / result.volume).item() == pytest.approx(np.exp(-0.8))
    assert [row["ux"][:5] for row in read_csv(tmp_path / "out" / "adc.csv")][::2] == ["0.707", "0"]


def test_the_sample_scheme(data):
    rows = sd.Protocol(scheme=data / "schemes" / "PGSE_sample_scheme.scheme")
    result = sd.simulate(CYLINDER, WATER, rows)
    assert result.signal.size == 270
    expected = exact(radial.pgse(2000, 20_000), b_of(0.08, 2000, 20_000), (0.049, -0.919, -0.391))
    assert result.attenuation[0].item() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "text",
    [
        "VERSION: BVECTOR\n0 0 0 0\n1 0 0 1e9\n0 0.6 0.8 2e9\n",
        "# command_history: mrinfo\n3\n0 0 0 5\n1 0 0 1000\n0 0.6 0.8 2000\n",
        "x;y;z;b\r\n0;0;0;0\r\n\r\n1;0;0;1000\r\n0;0,6;0,8;2000\r\n",
        "b_value (ms/um^2),z,y,x\n0,0,0,0\n1,0,0,1\n2,0.8,0.6,0\n",
        "# b gx gy gz\n0 0 0 0\n1000 1 0 0\n2000 0 0.6 0.8\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*taken to be in s/m")
def test_tables_without_timing(tmp_path, text):
    rows = rows_of(
        tmp_path, text, encoding="utf-16", sequences=[PGSE, PGSE.replace(big_delta=20_000)]
    )
    assert [(row.sequence, row.b) for row in rows] == [
        (s, b) for s in (1, 2) for b in (0, 1000, 2000)
    ]
    assert rows[2].encoding.b_tensor == pytest.approx(2000 * np.outer([0, 0.6, 0.8], [0, 0.6, 0.8]))
    with pytest.raises(sd.InputError, match="has no timing"):
        rows_of(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    [
        "delta [ms],Delta [ms],TE [ms],|G| [mT/m],x,y,z\n5,20,40,200,0,0.6,0.8\n",
        "# g_x g_y g_z |G| DELTA delta TE\nVERSION: 1\n0 0.6 0.8 0.2 0.02 0.005 0.04\n",
        "x,y,z,G,delta,delta,TE\n0,0.6,0.8,0.2,0.02,0.005,0.04\n",
    ],
)
def test_headings_give_the_order_and_the_units(tmp_path, text):
    [row] = rows_of(tmp_path, text)
    assert (row.b, *row.direction) == pytest.approx((b_of(0.2, 5000, 20_000), 0, 0.6, 0.8))
    assert row.encoding.profile.duration == pytest.approx(40_000)


@pytest.mark.parametrize("transposed", [False, True])
def test_fsl(tmp_path, transposed):
    table = np.array([[0, 1000, 1000, 3000], [0, 1, 0, 0.6], [0, 0, 1, 0], [0, 0, 0, -0.8]])
    for name, values in (("bval", table[:1]), ("bvec", table[1:])):
        np.savetxt(tmp_path / name, values.T if transposed else values)
    rows = acquisition_of(
        sd.Protocol(sequences=PGSE, bval=tmp_path / "bval", bvec=tmp_path / "bvec")
    ).measurements
    assert pytest.approx(table) == np.array([[row.b, *row.direction] for row in rows]).T


def test_camino_waveforms_last_k_steps(tmp_path):
    lobes = np.array([1, 1, 0, -1, -1])[:, None]
    turning = 0.1 * np.array([[1, 0, 0], [-1, 0, 0], [0, 0, 0], [0, 1, 0], [0, -1, 0]])
    waves = [lobes * [0.1, 0, 0], lobes * [0, 0, 0], turning, lobes * [0, -0.12, 0.16]]
    lines = [" ".join(map(str, [5, 0.002, *wave.ravel()])) for wave in waves]
    rows = rows_of(tmp_path, "\n".join(["VERSION: GRADIENT_WAVEFORM", *lines]))
    assert [row.sequence for row in rows] == [1, 1, 2, 1]
    assert [row.b for row in rows] == pytest.approx(
        [b_of(0.1, 4000, 6000), 0, 2 * b_of(0.1, 2000, 2000), b_of(0.2, 4000, 6000)]
    )
    assert rows[3].direction == pytest.approx([0, -0.6, 0.8])
    assert rows[2].encoding.q(2000) == pytest.approx([GAMMA * 200, 0, 0])
    assert {row.encoding.profile.duration for row in rows} == {10_000}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.013 0.01", "0.01 0.013", "line 5: the times must be Delta, then delta"),
        ("0.013 0.01 0.023", "13 10 23", "line 5: .* in seconds"),
        ("0 1 0 0.1", "0 0 0 0.1", "line 5: .* no direction"),
        ("0 1 0 0.1", "0 1 O 0.1", "line 5: 'O' is not"),
        ("0 1 0 0.1", "0 1 0.1", "line 5: .* 6 values"),
        ("TANNER", "TANER", "did you mean 'stejskaltanner'"),
    ],
)
def test_faults_name_their_line(tmp_path, old, new, message):
    with pytest.raises(sd.InputError, match=message):
        rows_of(tmp_path, CAMINO.replace(old, new))


@settings(max_examples=150, deadline=None, derandomize=True)
@given(place=st.integers(40, len(CAMINO)), junk=st.text("0123456789.,;e-\n x", max_size=3))
@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
def test_a_damaged_scheme_never_loses_a_row(tmp_path_factory, place, junk):
    try:
        count = len(
            rows_of(tmp_path_factory.mktemp("scheme"), CAMINO[:place] + junk + CAMINO[place + 1 :])
        )
    except sd.InputError:
        count = 4
    assert count == 4


@pytest.mark.parametrize("method", ["ts", "modal"])
def test_ramps(method):
    sequence = sd.PGSE(small_delta=5000, big_delta=9000, ramp=2000)
    result = sd.simulate(
        CYLINDER,
        WATER,
        sd.Protocol(sequences=sequence, g=0.3, directions=[1, 0, 1]),
        solver=sd.Solver(method=method),
    )
    up, down = (2000, lambda t: t / 2000), (2000, lambda t: 1 - t / 2000)
    pieces = [
        up,
        (3000, 1),
        down,
        (2000, 0),
        (2000, lambda t: -t / 2000),
        (3000, -1),
        (2000, lambda t: t / 2000 - 1),
    ]
    assert result.dataset.b.item() == pytest.approx(b_of(0.3, 5000, 9000, 2000))
    assert result.attenuation.item() == pytest.approx(
        exact(pieces, result.dataset.b.item(), (1, 0, 1)), abs=2e-4
    )


@pytest.mark.parametrize("method", ["ts", "krylov", "modal"])
def test_two_directions_across_and_along_a_cylinder_multiply(method):
    sequence = sd.DoublePGSE(
        small_delta=4000, big_delta=7000, pause=1000, second_direction=[0, 0, 2]
    )
    solver = sd.Solver(method=method, models=["btpde", "hadc"])
    result = sd.simulate(CYLINDER, WATER, protocol([40, 3000], (1, 0, 0), sequence), solver=solver)
    block = radial.pgse(4000, 7000)
    assert result.attenuation[1].item() == pytest.approx(
        exact(block, 1500, (1, 0, 0)) * exact(block, 1500, (0, 0, 1)), abs=2e-4
    )
    assert result.adc[0].item() == pytest.approx(result.adc[1].item(), rel=2e-3)


@pytest.mark.parametrize(("shape", "along"), [("linear", 1), ("planar", 0), ("spherical", 1 / 3)])
def test_the_shapes_of_b_tensors(shape, along):
    axis = np.array([2, -1, 2]) / 3
    [row] = acquisition_of(
        protocol([900], axis, sd.BTensor(shape=shape, small_delta=3000, big_delta=5000, ramp=200))
    ).measurements
    stick = np.outer(axis, axis)
    assert row.encoding.b_tensor == pytest.approx(
        900 * (along * stick + (1 - along) / 2 * (np.eye(3) - stick)), abs=1e-8
    )
    assert row.b == pytest.approx(3 * b_of(row.g, 3000, 5000, 200))


def test_the_scanner_demo(tmp_path):
    """The signal is that of a slab times that of a disk, by the independent spectral method.

    The disk forgets in 0.6 ms, so the signals of its blocks multiply, to about 1e-4.
    """
    lobe = [(250, 0.25), (250, 0.75), (7500, 1), (250, 0.75), (250, 0.25)]  # Ramps as steps.
    block = [*lobe, (3500, 0), *((time, -value) for time, value in lobe)]
    disk = radial.signal("cylinder", [2], block, [1000 / 3], (1, 0, 0), diffusivity=2e-3).item()
    one, three = (
        radial.box_signal([100], n * block, [n * 1000 / 3], [1], 2e-3).item() for n in (1, 3)
    )
    expected = np.real([three, disk**3, one * disk**2])
    assert scanner.shapes().attenuation.values == pytest.approx(expected, abs=1e-3)
    assert (
        scanner.simulate(scanner.write_table(tmp_path / "t.b")).fractional_anisotropy.item() > 0.97
    )
