"""The rules of each program's gradient tables."""

import shutil
import warnings
from importlib.resources import files

import nibabel
import numpy as np
import pytest
from helpers import PGSE, launch
from hypothesis import given, settings
from hypothesis import strategies as st

import spindoctor_fx as sd
from spindoctor_fx.core.units import GAMMA
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.acquisition.schemes import read_fsl, read_scheme

pytestmark = pytest.mark.filterwarnings("error::spindoctor_fx.SimulationWarning")

DIPY = files("dipy") / "data" / "files"
TABLE = np.array([[0, 0, 0, 0], [1, 0, 0, 1000], [0, 0.6, -0.8, 2000]])
DVS = """# Two shells
[directions=3]
CoordinateSystem = xyz
Normalisation = none
Comment = made (by hand), #1
Vector[0] = ( 0, 0, 0 )
vector[2]=(0.0,0.6,-0.8)  # out of order
Vector[1] = ( 0.5, 0, 0 )
"""


def as_array(rows):
    return np.array([[*row.direction, row.b] for row in rows])


@pytest.fixture
def scheme(tmp_path):
    def read(text, name="table.txt", sequences=PGSE, **more):
        (tmp_path / name).write_text(text)
        protocol = sd.Protocol(sequences=sequences, scheme=tmp_path / name, **more)
        return as_array(acquisition_of(protocol).measurements)

    return read


@pytest.fixture
def fsl(tmp_path):
    def read(bval, bvec):
        paths = {"bval": tmp_path / "d.bval", "bvec": tmp_path / "d.bvec"}
        paths["bval"].write_text(bval)
        paths["bvec"].write_text(bvec)
        return as_array(acquisition_of(sd.Protocol(sequences=PGSE, **paths)).measurements)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "nan nan nan 0\n1 0 0 1000\n0 0.6 -0.8 2000",
        "-nan,-nan,-nan,NaN\n1,0,0,1000\n0,0.6,-0.8,2000",
        "0 0 0 0\n1000 1 0 0\n2000 0 0.6 -0.8",
        "5\tNaN\tNaN\tNaN\n1000\t1\t0\t0\n2000\t0\t0.6\t-0.8",
        "weighting,z,y,x\n0,0,0,0\n1000,0,0,1\n2000,-0.8,0.6,0",
        ",bval,bvec_x,bvec_y,bvec_z\n0,0,0,0,0\n1,1000,1,0,0\n2,2000,0,0.6,-0.8",
        "shell,b,x,y,z,note\nlow,0,0,0,0,\nmid,1000,1,0,0,7\nhigh,2000,0,0.6,-0.8,see above",
        "0 0 0 0 the reference image, taken 2 times\n1 0 0 1000\n0 0.6 -0.8 2000 last",
        "VERSION: 2\n0 0 0 0\n1 0 0 1000\n0 0.6 -0.8 2000",
        "VERSION: 0\n0 0 0 0\n1 0 0 1000\n0 0.6 -0.8 2000",
    ],
)
def test_forms_of_one_table(scheme, text):
    assert scheme(text) == pytest.approx(TABLE)


@pytest.mark.parametrize(
    ("text", "b", "warning"),
    [
        ("0 0 0 0\n0.5 0 0 2800\n1 0 0 2800", [0, 700, 2800], "line 2.* b is 700 and not 2800"),
        ("1 1 0 1000\n1 0 0 1000", [2000, 1000], "squared length"),
        ("0 0 0 2800\n1 0 0 2800", [0, 2800], "line 1: there is no direction"),
        ("nan nan nan 2800\n1 0 0 2800", [0, 2800], "line 1: there is no direction"),
        ("2800 0.5 0 0\n2800 1 0 0", [2800, 2800], "lengths are ignored"),
        ("VERSION: BVECTOR\n0.5 0 0 2800", [2800], "lengths are ignored"),
        ("VERSION: 2\n0 0 0 0\n1 0 0 1e9", [0, 1000], "s/m²"),
        ("1 0.6 0.8 0\n2 0 0 1", [1, 2], "taken as b x y z"),
        ("0.6 0.8 0 1\n1 0 0 2", [1, 2], "taken as x y z b"),
        ("3\n0 0 0 0\n1 0 0 1000", [0, 1000], "announces 3 rows but has 2"),
    ],
)
def test_what_is_inferred_draws_a_warning(scheme, text, b, warning):
    with pytest.warns(sd.SimulationWarning, match=warning):
        assert scheme(text)[:, 3] == pytest.approx(b)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 0 0 1\n", "line 1: the columns may be x y z b .* or b x y z"),
        ("1 0 0 1000\n0 1 0 1000\n1000 0 0 1\n", "line 3: the columns may be"),
        ("1 0 0 1000\n0 1 0 -1000\n", "line 2: the amplitude is negative"),
        ("1 0 0 1000\n0.6 nan 0 1000\n", "line 2: NaN stands beside a direction"),
        ("1 0 0 1000\n0 1 0 nan\n", "line 2: NaN stands beside a direction"),
        ("1000 1 0 0\n1000 0 0 0\n", "line 2: .* no direction"),
        ("1 0 0 1000 ok\n0 1 0 1O00 ok\n", "line 2: '1O00'"),
        ("1 0 O 1000\n", "line 1: there are 3 columns of numbers beside the text 'O'"),
        ("x,y,z,b,TE\n1,0,0,1000,80\n", "5 columns"),
        ("0\n1000\n1000\n", "x y z b on each line"),
        ("VERSION: 1\n1 0 0 0.1 nan 0.01 0.05\n", "line 2: a time is NaN"),
        ("VERSION: 3\n1 0 0 0.1 0 0.01 0.005 0.01 0.01 0.04 0.06\n", "line 2: .* do not overlap"),
        (DVS, r"end its name with \.dvs"),
    ],
)
def test_faults_of_a_table(scheme, text, message):
    with pytest.raises(sd.InputError, match=message):
        scheme(text)


@pytest.mark.skipif(not shutil.which("mrinfo"), reason="MRtrix is not installed")
@pytest.mark.parametrize("length", [1, 1.004, 0.996, 1.006, 0.994, 0.5, 1.7])
def test_b_is_scaled_when_mrtrix_scales_it(tmp_path, length):
    """No vector is zero, since MRtrix before 3.0.4 takes that for a length to scale by."""
    warnings.simplefilter("ignore", sd.SimulationWarning)
    table = [[1, 0, 0, 0], [0.707, 0, 0.707, 1000], [0, length, 0, 3000], [0.577] * 3 + [2000]]
    np.savetxt(tmp_path / "grad.b", table)
    nibabel.Nifti1Image(np.ones((1, 1, 1, 4), "f4"), np.eye(4)).to_filename(tmp_path / "dwi.nii")
    printed = launch(["mrinfo", tmp_path / "dwi.nii", "-grad", tmp_path / "grad.b", "-dwgrad"])
    assert as_array(read_scheme(tmp_path / "grad.b").rows) == pytest.approx(
        np.loadtxt(printed.stdout.splitlines()), rel=1e-5
    )


def test_dsi_studios_table_in_dipy():
    expected = np.roll(np.loadtxt(DIPY / "dsi515_b_table.txt"), -1, axis=1)
    found = as_array(read_scheme(DIPY / "dsi515_b_table.txt").rows)
    assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("name", ["small_64D", "small_101D", "small_25", "55dir_grad"])
def test_fsl_pairs_as_dipy_reads_them(name):
    from dipy.core.gradients import gradient_table

    bval, bvec = DIPY / f"{name}.bval", DIPY / f"{name}.bvec"
    theirs, found = gradient_table(str(bval), bvecs=str(bvec)), as_array(read_fsl(bval, bvec).rows)
    assert found[:, 3] == pytest.approx(theirs.bvals)
    assert found[:, :3] == pytest.approx(theirs.bvecs, abs=1e-4)


@pytest.mark.parametrize(
    ("bval", "bvec"),
    [
        ("0 1000 2000", "nan 1 0\nnan 0 0.6\nnan 0 -0.8"),
        ("5 1000 2000", "NaN NaN NaN\n1 0 0\n0 0.6 -0.8"),
        ("nan 1000 2000", "0 1 0\n0 0 0.6\n0 0 -0.8"),
        ("bval\n0\n1000\n2000", "x y z\n0 0 0\n1 0 0\n0 0.6 -0.8"),
        ("b value (ms/um^2)\n0\n1\n2", "gz,gx,gy\n0,0,0\n0,1,0\n-0.8,0,0.6"),
        (",b\n0,0\n1,1000\n2,2000", ",x,y,z\n0,0,0,0\n1,1,0,0\n2,0,0.6,-0.8"),
        ("b,note\n0,first\n1000,\n2000,last", "# z y x\n0 0 0\n0 0 1\n-0.8 0.6 0"),
        ("b 0 1000 2000", "z 0 0 -0.8\ny 0 0 0.6\nx 0 1 0"),
        ("b,x,y,z\n0,0,0,0\n1000,1,0,0\n2000,0,0.6,-0.8",) * 2,
    ],
)
def test_forms_of_one_fsl_pair(fsl, bval, bvec):
    assert fsl(bval, bvec) == pytest.approx(TABLE)


def test_three_directions_that_fit_both_ways(fsl):
    turned = "0 1 0\n0 0 1\n1 0 0"
    assert fsl("900 900 900", turned)[0] == pytest.approx([0, 0, 1, 900])
    assert fsl("900\n900\n900", "x y z\n" + turned)[0] == pytest.approx([0, 1, 0, 900])
    with pytest.warns(sd.SimulationWarning, match="as FSL has them"):
        fsl("900\n900\n900", turned)


def test_fsl_lengths_warn_from_one_percent(fsl):
    assert fsl("1000", "0.992\n0\n0").tolist() == [[1, 0, 0, 1000]]
    with pytest.warns(sd.SimulationWarning, match="length 0.99; lengths are ignored"):
        assert fsl("1000", "0.99\n0\n0").tolist() == [[1, 0, 0, 1000]]


@pytest.mark.parametrize(
    ("bval", "bvec", "key", "message"),
    [
        ("0 1000", "0 nan\n0 nan\n0 nan", "bvec", "entry 2: there is a gradient but no direction"),
        ("0 1000", "0 1\n0 0", "bvec", "needs 3 x 2"),
        ("0 -1000", "0 1\n0 0\n0 0", "bval", "entry 2: the b-value is negative"),
        ("0\n1OOO", "0 1\n0 0\n0 0", "bval", "line 2: '1OOO'"),
        ("0 1000 x", "0 1 0\n0 0 1\n0 0 0", "bvec", "the 2 b-values"),
        ("0 1000", "0 1\n0 O\n0 0", "bvec", "line 2: 'O'"),
    ],
)
def test_faults_of_an_fsl_pair(fsl, bval, bvec, key, message):
    with pytest.raises(sd.InputError, match=message) as caught:
        fsl(bval, bvec)
    assert caught.value.key == key


def test_caminos_version_0_has_q_and_the_diffusion_time(scheme):
    q = np.sqrt(1e6 * TABLE[:, 3:] / 0.04) * TABLE[:, :3]
    with pytest.warns(sd.SimulationWarning, match="s/m²"):
        assert scheme("\n".join(map(str, [0.04, 3, *q.ravel()]))) == pytest.approx(TABLE)


def test_caminos_version_3_is_twice_refocused(scheme):
    times = "0.002 0.008 0.014 0.012 0.015 0.045 0.06"
    text = f"VERSION: 3\n0 0 0 0 0 0 0 0 0 0 0.06\n0 0.6 0.8 0.04 {times}\n1 0 0 0.02 {times}"
    t = np.arange(60_000) + 0.5
    pulses = [(2, 10, 1), (14, 26, 1), (26, 41, -1), (45, 50, -1)]
    f = sum(sign * ((1e3 * start < t) & (t < 1e3 * end)) for start, end, sign in pulses)
    b = (GAMMA * 0.04) ** 2 * np.sum(np.cumsum(f) ** 2.0)
    expected = np.array([[0, 0, 0, 0], [0, 0.6, 0.8, b], [1, 0, 0, b / 4]])
    assert scheme(text, sequences=()) == pytest.approx(expected)


def test_a_timed_scheme_may_have_nan_and_notes(scheme):
    text = "VERSION: 1\nnan nan nan 0 0.02 0.01 0.04 reference\n1 0 0 0.1 0.02 0.01 0.04"
    b = (GAMMA * 0.1 * 10_000) ** 2 * (20_000 - 10_000 / 3)
    assert scheme(text, sequences=())[:, 3] == pytest.approx([0, b])


def test_a_real_scheme_with_many_timings(data):
    file = data / "spinal_cord" / "2D_qspace.scheme"
    g, big, small = np.loadtxt(file, skiprows=3, usecols=(3, 4, 5), unpack=True)
    found = as_array(acquisition_of(sd.Protocol(scheme=file)).measurements)
    assert found[:, 3] == pytest.approx(
        (2.67513e8 * g * small) ** 2 * (big - small / 3) / 1e6, 1e-4
    )


def test_a_vector_set_is_repeated_for_each_b(scheme):
    found = scheme(DVS, "set.dvs", b=[1000, 2000])
    assert found[:, 3] == pytest.approx([0, 250, 1000, 0, 500, 2000])
    assert found[3:, :3] == pytest.approx(TABLE[:, :3])
    for word in ("Unity", "maximum"):
        assert scheme(DVS.replace("none", word), "set.dvs", b=900)[:, 3].tolist() == [0, 900, 900]
    with pytest.raises(sd.InputError, match=r"^b: is required"):
        scheme(DVS, "set.dvs")


@pytest.mark.parametrize(
    ("old", "new", "b", "warning"),
    [
        ("xyz", "prs", [0, 250, 1000], "phase, read and slice"),
        ("Normalisation = none", "", [0, 250, 1000], "no Normalisation"),
        ("0.0,0.6,-0.8", "1,1,0", [0, 125, 1000], "longest vector has the length 1.41"),
    ],
)
def test_what_a_vector_set_leaves_open_draws_a_warning(scheme, old, new, b, warning):
    with pytest.warns(sd.SimulationWarning, match=warning):
        assert scheme(DVS.replace(old, new), "set.dvs", b=1000)[:, 3] == pytest.approx(b)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("=3", "=4", r"line 2: .* Vector\[3\] is missing"),
        ("=3", "=2", r"line 7: Vector\[2\] does not belong"),
        ("[1]", "[0]", r"line 8: Vector\[0\] does not belong"),
        ("0.5", "0,5", "line 8: .* not three numbers"),
        ("0.5, 0, 0 )", "0.5, 0", "line 8: .* not understood"),
        ("none", "unit", "line 4: .* did you mean 'unity'"),
        ("[directions=3]", "", r"line 3: start with \[directions=N\]"),
        ("# Two shells", "[directions=1]\nVector[0]=(1,0,0)", r"2 sets .*1 at line 1, 3 at line 3"),
    ],
)
def test_faults_of_a_vector_set(scheme, old, new, message):
    with pytest.raises(sd.InputError, match=message):
        scheme(DVS.replace(old, new), "set.dvs", b=1000)


def test_a_real_vector_set_has_the_shells_that_its_comment_lists(data):
    rows = read_scheme(data / "waveforms" / "brain_mk2_short_LTE.dvs", (2000,)).rows
    shells, counts = np.unique(as_array(rows)[:, 3].round(-1), return_counts=True)
    assert (shells.tolist(), counts.tolist()) == ([100, 1000, 2000], [4, 10, 15])


@settings(max_examples=200, deadline=None, derandomize=True, database=None)
@given(place=st.integers(0, len(DVS)), junk=st.text("0189.,e-\n #[]()=", max_size=3))
def test_a_damaged_vector_set_never_loses_a_row(tmp_path_factory, place, junk):
    warnings.simplefilter("ignore", sd.SimulationWarning)
    file = tmp_path_factory.getbasetemp() / "damaged.dvs"
    file.write_text(DVS[:place] + junk + DVS[place + 1 :])
    try:
        count = len(read_scheme(file, (1000,)).rows)
    except sd.InputError:
        count = 3
    assert count == 3
