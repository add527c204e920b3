"""SpinDoctor's three input files."""

import numpy as np
import pytest
from helpers import as_geometry, box_mesh, cli
from hypothesis import given, settings
from hypothesis import strategies as st

import spindoctor_fx as sd
from spindoctor_fx.physics.acquisition.protocol import acquisition_of

pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
CELLS = ["2 % shape", "'my cells'", "3", "1.5", "2.5", "0.1", "0.2", "0.01 0.02", "6"]
DOMAIN = [
    "0.5",
    "2",
    "0.3",
    "0.002",
    "0.001",
    "0.003",
    "1",
    "0.5",
    "1",
    "1e-5",
    "0e-3",
    "-1",
    "'tetgen'",
]
EXPERIMENT = [
    "1",
    "1 0 0",
    "2",
    "2500 5000 9",
    "10000 20000",
    "1 3",
    "0 2",
    "1",
    "1e-4 1e-4",
    "1",
    "1e-5 1e-5",
    "3",
    "0",
    "0",
    "0 100 500 1000",
]


def write(folder, encoding="utf-8", end="\n", **changes):
    paths = []
    for name, lines in (("cells", CELLS), ("domain", DOMAIN), ("experiment", EXPERIMENT)):
        changed = dict(enumerate(lines, 1)) | changes.get(name, {})
        paths.append(folder / f"{name}.in")
        paths[-1].write_bytes(end.join(changed.values()).encode(encoding))
    return paths


def test_each_item_lands_in_its_place(tmp_path):
    case = sd.load_case(write(tmp_path))
    assert case.geometry == sd.Cells(
        shape="cylinder",
        count=3,
        rmin=1.5,
        rmax=2.5,
        bend=0.01,
        twist=0.02,
        height=6,
        inner_ratio=0.5,
        ecs="tight",
    )
    assert case.tissue.diffusivity == {"in": 2e-3, "out": 1e-3, "ecs": 3e-3}
    assert (case.tissue.density["out"], case.tissue.permeability["in-out"]) == (0.5, 1e-5)
    assert case.protocol.sequences[1] == sd.CosOGSE(small_delta=5000, big_delta=20_000, periods=2)
    assert (case.protocol.b, case.solver.models) == ((0, 100, 500), ("btpde", "hadc", "sta"))


def test_convert_prints_the_same_case(tmp_path):
    paths = write(tmp_path, domain={6: "0.003\n40e3\n40e13\n80e3", 12: "0.5"})
    (tmp_path / "case.toml").write_text(cli("convert", *paths[::-1]).stdout)
    case = sd.load_case(tmp_path / "case.toml")
    assert case == sd.load_case(paths)
    assert case.tissue.t2 == {"in": 40e3, "ecs": 80e3}
    assert case.mesh.size**3 / (6 * np.sqrt(2)) == pytest.approx(0.5, rel=1e-3)


def test_ranges_and_constant_q(tmp_path):
    def rows(changes):
        return acquisition_of(
            sd.load_case(write(tmp_path, experiment=changes)).protocol
        ).measurements

    assert [row.b for row in rows({13: "1", 15: "100 500"})[:3]] == [100, 300, 500]
    assert rows({13: "2", 15: "0 1e-4"})[2].b == pytest.approx(0.25**2 * (10_000 - 2500 / 3))
    same = rows({14: "1", 6: "1 1"})
    assert (same[2].b, same[5].g) == pytest.approx((500, same[2].g))
    assert same[5].b == pytest.approx(4000)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells": {1: "4"}}, r"cells.in, line 1: cell_shape is 4"),
        ({"cells": {1: "3"}}, r"cells.in, line 2: the mesh my cells.msh is not"),
        ({"cells": {5: "1"}}, r"cells.in, line 5: geometry.rmax"),
        ({"domain": {5: "-1"}}, r"domain.in, line 5: tissue.diffusivity.out"),
        ({"domain": {7: ""}}, r"domain.in: .* missing or a surplus line"),
        ({"experiment": {5: "10000"}}, r"experiment.in, line 5: bdeltavec needs 2"),
        ({"experiment": {5: "10 20"}}, r"experiment.in, line 5: sequence\[1\].big_delta"),
        ({"experiment": {15: "0 1OO 500"}}, r"experiment.in, line 15: .*'1OO'"),
    ],
)
def test_faults_name_their_line(tmp_path, changes, message):
    with pytest.raises(sd.InputError, match=message):
        sd.load_case(write(tmp_path, **changes))


def neuron(folder, name="meshes/#1", **domain):
    """The files of the neuron module, two folders below the toolbox's as its authors keep them."""
    (folder / "params" / "one").mkdir(parents=True, exist_ok=True)
    cells = {1: "3", 2: f"'{name}' % the neuron's mesh", 9: ""}
    changes = {1: "0", 2: "0"} | {int(key[1:]): value for key, value in domain.items()}
    return write(folder / "params" / "one", cells=cells, domain=changes)


def test_the_neuron_module(tmp_path):
    (tmp_path / "meshes").mkdir()
    box = as_geometry(box_mesh((6, 4, 3), (2, 2, 2)), tmp_path / "meshes" / "#1.msh")
    with pytest.warns(sd.SimulationWarning, match="para_deform is not applied"):
        case = sd.load_case(neuron(tmp_path))
    assert case.geometry == box
    assert case.tissue == sd.Tissue(diffusivity=1e-3, density=0.5)
    assert sd.load_case(neuron(tmp_path, "meshes\\#1.msh")) == case
    assert sd.load_case(neuron(tmp_path, "elsewhere"), [f"geometry.file={box.file}"]) == case
    for name in ("nodes", "elements"):
        (tmp_path / "meshes" / f"#1_{name}.txt").touch()
    assert sd.load_case(neuron(tmp_path)).geometry.file.name == "#1_nodes.txt"
    for item, value, message in (("1", "0.5", "Rratio"), ("5", "-1", "diffus")):
        with pytest.raises(sd.InputError, match=f"domain.in, line {item}: .*{message}"):
            sd.load_case(neuron(tmp_path, **{f"_{item}": value}))


def test_a_neuron_within_a_box(tmp_path):
    box = as_geometry(box_mesh((6, 4, 3), (2, 2, 2)), tmp_path / "box.msh")
    with pytest.warns(sd.SimulationWarning, match="kappa_OUT_ECS is not applied"):
        case = sd.load_case(neuron(tmp_path, "box", _2="1", _3="0.25", _11="1e-5"))
    assert case.geometry == box.replace(ecs="box", ecs_gap=0.25)
    assert case.tissue == sd.Tissue(
        diffusivity={"region": 1e-3, "ecs": 3e-3}, density={"region": 0.5, "ecs": 1}
    )


def test_tags_that_the_neuron_module_ignores_draw_a_warning(tmp_path):
    as_geometry(box_mesh((6, 4, 3), (2, 2, 2), lambda c: 1 + (c[:, 0] > 3)), tmp_path / "two.msh")
    with pytest.warns(sd.SimulationWarning, match="2 tags"):
        sd.load_case(neuron(tmp_path, "two"))


def test_the_authors_neuron_files(data):
    files = sorted((data / "spindoctor_neuron_inputs").glob("*.in"))
    mesh = data / "neurons" / "03b_spindle4aACC_soma_nodes.txt"
    fewer = ["acquisition.b=[1000]", "mesh.degree=1", "solver.rtol=1e-5", "solver.atol=1e-7"]
    result = sd.simulate(sd.load_case(files, [f"geometry.file={mesh}", *fewer]))
    assert result.attenuation.values.ravel()[0] == pytest.approx(0.418993, abs=1e-4)  # MATLAB's


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    end=st.sampled_from(["\r\n", "\r", "\t% µm\n\n"]),
    file=st.sampled_from(["cells", "domain", "experiment"]),
    item=st.integers(1, 15),
    junk=st.text("0123456789.,;e-' x", max_size=8),
)
def test_untidy_files_are_the_same_and_damaged_ones_are_refused_cleanly(
    tmp_path_factory, encoding, end, file, item, junk
):
    folder = tmp_path_factory.mktemp("in")
    clean = sd.load_case(write(folder))
    assert sd.load_case(write(folder, encoding, end, cells={4: "1,5"})) == clean
    try:
        outcome = str(sd.load_case(write(folder, **{file: {item: junk}})).geometry.kind)
    except sd.InputError as error:
        outcome = str(error)
    assert outcome == "cells" or outcome.startswith(str(folder))


@pytest.mark.parametrize("name", ["Ex1", "Ex2", "Ex4", "Ex4_T2", "Ex5_twist"])
def test_the_authors_examples_run(data, name):
    """Without exchange the two models must agree. The twisted one is cut short here."""
    shorter = ["geometry.height=4"] * (name == "Ex5_twist")
    case = sd.load_case(sorted((data / "spindoctor_inputs" / name).glob("*.in")), shorter)
    result = sd.simulate(case, solver=case.solver.replace(models=["hadc", *case.solver.models]))
    adc = result.adc.sel(model="hadc").values
    assert 1e-4 < adc.min() <= adc.max() < 2e-3
    if name in ("Ex2", "Ex5_twist"):
        assert result.adc.sel(model="btpde").values == pytest.approx(adc, rel=0.01)
