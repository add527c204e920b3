"""Imported meshes meet the accuracy, however coarse, thin or stretched their elements are."""

import json
import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest
from helpers import PGSE, WATER, as_geometry, box_mesh, cli, protocol
from reference import radial
from scipy.spatial.transform import Rotation

import spindoctor_fx as sd
from benchmarks.imported import SHAPES, distance, random_box, random_shape, voxel_mesh
from spindoctor_fx.geometry.mesh.bisection import bisected, edge_vectors
from spindoctor_fx.geometry.mesh.facets import facet_numbers
from spindoctor_fx.geometry.mesh.refine import with_edge_nodes
from spindoctor_fx.geometry.mesh.summary import summarise

SHORT = sd.PGSE(small_delta=1000, big_delta=3000)
BOTH = sd.Solver(models=["btpde", "hadc"])


def six_elements(folder, sides):
    return as_geometry(box_mesh(sides, (1, 1, 1)), folder / "box.msh")


def exact(sides, sequence, b, direction):
    pieces = radial.pgse(sequence.small_delta, sequence.big_delta)
    return radial.box_signal(sides, pieces, b, direction, 2e-3).real


@pytest.mark.parametrize("seed", [*range(200, 207), *range(208, 213)])
def test_random_boxes_against_the_slab_series(tmp_path, seed):
    case, attenuation, adc = random_box(seed, tmp_path)
    result = sd.simulate(case)
    assert result.attenuation.values == pytest.approx(attenuation, abs=1e-3)
    assert result.adc.values == pytest.approx(adc, rel=0.01)


@pytest.mark.parametrize("name", SHAPES)
def test_necks_and_re_entrant_edges_against_a_finer_run(tmp_path, name):
    case = random_shape(100 + SHAPES.index(name), tmp_path)
    case = case.replace(protocol=case.protocol.replace(b=[2000]))
    result = sd.simulate(case, solver=sd.Solver(accuracy=2e-3))
    finer = sd.simulate(case, solver=sd.Solver(accuracy=2e-4))
    assert finer.run["unknowns"] > 1.3 * result.run["unknowns"]
    assert distance(result, finer) < 2e-3 - 2e-4


@pytest.mark.parametrize("cheap", [0, 1e9])
def test_a_sheet_that_is_one_element_thick(tmp_path, monkeypatch, cheap):
    """Degrees 1 and 2 agree on it, and both are wrong. The estimate must see that from degree 2."""
    monkeypatch.setattr("spindoctor_fx.discretization.adaptivity.request._CHEAP", cheap)
    sheet = as_geometry(box_mesh((2, 30, 30), (1, 3, 3)), tmp_path / "sheet.msh")
    result = sd.simulate(sheet, WATER, protocol([300, 1000], (1, 0, 0), SHORT), solver=BOTH)
    assert result.attenuation.values == pytest.approx([0.98808, 0.96073], abs=1e-3)
    assert result.adc.values == pytest.approx(3.9953e-5, rel=0.01)


def test_the_hadc_alone_refines_a_mesh(tmp_path):
    sides, turn = (0.3, 25, 8), Rotation.from_rotvec([0.4, 0.9, -0.5]).as_matrix()
    mesh = box_mesh(sides, (1, 1, 1))
    box = as_geometry(replace(mesh, points=mesh.points @ turn.T), tmp_path / "box.vtu")
    rows = sd.Protocol(sequences=SHORT, b=0, directions=turn.T)
    found = sd.simulate(box, WATER, rows, solver=sd.Solver(models="hadc")).adc.values[0]
    slopes = [
        -np.log(exact(sides, SHORT, [b], u)[0]) / b
        for b, u in zip([1e3, 1, 1], np.eye(3), strict=True)
    ]
    assert found == pytest.approx(slopes, rel=0.01)


@pytest.mark.parametrize("method", ["auto", "ts", "krylov"])
def test_relaxation_never_loosens_the_accuracy(tmp_path, method):
    sides, sequence = (14, 3, 3), sd.PGSE(small_delta=1e4, big_delta=4e4, echo_time=1.2e5)
    rows = protocol([1000, 3000], (1, 0, 0), sequence)
    result = sd.simulate(
        six_elements(tmp_path, sides),
        WATER.replace(t2="5 ms"),
        rows,
        solver=sd.Solver(method=method),
    )
    assert result.attenuation.values == pytest.approx(
        exact(sides, sequence, rows.b, (1, 0, 0)), abs=1e-3
    )


@pytest.mark.parametrize("seed", [33, 47])
def test_relaxation_does_not_loosen_a_modal_basis(tmp_path, seed):
    case, attenuation, adc = random_box(seed, tmp_path)
    assert case.protocol.sequences[0].big_delta > 3 * case.tissue.t2
    result = sd.simulate(case, solver=case.solver.replace(method="modal"))
    assert result.attenuation.values == pytest.approx(attenuation, abs=3e-4)
    assert result.adc.values == pytest.approx(adc, rel=2e-3)


def test_a_long_rod_is_refined_only_along_its_length(tmp_path):
    sides, rows = (200, 2, 2), protocol([1000], (1, 0, 0))
    result = sd.simulate(six_elements(tmp_path, sides), WATER, rows)
    assert result.attenuation.item() == pytest.approx(
        exact(sides, PGSE, [1000], (1, 0, 0)), abs=1e-3
    )
    assert result.run["elements"] < 1500


def test_a_twist_is_followed_however_long_the_elements_are(tmp_path):
    rod = six_elements(tmp_path, (3, 2, 20)).replace(twist=0.15)
    assert sd.simulate(rod, WATER, protocol([300])).volume.item() == pytest.approx(120, rel=1e-3)


def test_gaining_harder_measurements_gives_what_a_fresh_run_gives(tmp_path):
    box, out = six_elements(tmp_path, (20, 6, 3)), tmp_path / "out"
    easy = sd.simulate(box, WATER, protocol([200]), folder=out, solver=BOTH)
    gained = sd.simulate(box, WATER, protocol([200, 8000]), folder=out, solver=BOTH)
    fresh = sd.simulate(box, WATER, protocol([200, 8000]), solver=BOTH)
    assert easy.run["unknowns"] < gained.run["unknowns"] == fresh.run["unknowns"]
    for name in ("attenuation", "adc", "kurtosis"):
        np.testing.assert_allclose(gained.dataset[name], fresh.dataset[name], rtol=1e-9)


def test_an_earlier_releases_values_are_not_passed_on(tmp_path):
    """A folder is given a wrong final value on another mesh, and loses what that release lacked."""
    box, out = six_elements(tmp_path, (8, 6, 3)), tmp_path / "out"
    first = sd.simulate(box, WATER, protocol(), folder=out)
    old = first.dataset.drop_vars("adc_uncertainty")
    sd.Result(old, first.run, out / "mesh.h5").save(out)
    with pytest.warns(sd.SimulationWarning, match="earlier release"):
        assert sd.load_result(out).signal.item() == first.signal.item()
    from spindoctor_fx.core.storage import contents

    for path in out.glob("checkpoint/*.h5"):
        with h5py.File(path, "r+") as file:
            heads = [head | {"grid": "coarser"} for head in json.loads(file["records"][()])]
            file["records"][()], file["values"][...] = json.dumps(heads), 0.5
            file.attrs["contents"] = contents(file)
    again = sd.simulate(box, WATER, protocol(), folder=out)
    assert (again.run["reused"], again.signal.item()) == (
        0,
        pytest.approx(first.signal.item(), rel=1e-4),
    )
    with warnings.catch_warnings(action="error"):
        sd.load_result(out)


def test_verifying_sees_what_two_degrees_agree_on(tmp_path):
    sheet, rows = six_elements(tmp_path, (2, 30, 30)), protocol([1000], (1, 0, 0), SHORT)
    with pytest.warns(sd.SimulationWarning, match="the signals' error is about"):
        result = sd.simulate(
            sheet, WATER, rows, mesh=sd.MeshOptions(degree=1), solver=BOTH, verify=True
        )
    assert result.run["error_estimate"] == pytest.approx(
        result.attenuation.item() - 0.96073, rel=0.1
    )
    assert result.run["hadc_error_estimate"] >= abs(result.adc[1].item() / 3.9953e-5 - 1) * 0.95


def test_a_refinement_that_must_stop_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr("spindoctor_fx.driver.refinement.MOST_UNKNOWNS", 100)
    with pytest.warns(sd.SimulationWarning, match="accuracy may not be met.*may be"):
        sd.simulate(random_shape(SHAPES.index("neck"), tmp_path))


def test_two_ranks_refine_as_one_does(tmp_path):
    case = random_shape(SHAPES.index("membrane"), tmp_path)
    alone = sd.simulate(case)
    for ranks_per_group in (1, 2):
        (tmp_path / "case.toml").write_text(
            sd.to_toml(case.replace(solver=sd.Solver(ranks_per_group=ranks_per_group)))
        )
        cli("run", tmp_path / "case.toml", "-o", tmp_path / "out", "--force", ranks=2)
        assert distance(sd.load_result(tmp_path / "out"), alone) < 2.5e-4
        (tmp_path / "out" / "mesh.h5").unlink()


def test_check_prints_the_size_of_an_imported_problem(tmp_path):
    case = sd.Case(geometry=six_elements(tmp_path, (200, 2, 2)), tissue=WATER, protocol=protocol())
    text = sd.describe(case)
    assert "8 nodes and 6 elements; 200 × 2 × 2 µm" in text
    stated = float(text.partition("about ")[2].split()[0].replace(",", ""))
    assert 0.2 < stated / sd.simulate(case).run["unknowns"] < 5


@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_bisection_keeps_walls_and_conformity(seed, curved):
    random = np.random.default_rng(seed)
    tags = np.append([1, 2], random.integers(0, 4, 10)).reshape(3, 2, 2)
    mesh = voxel_mesh(tags, [np.array(p) for p in ([0, 40, 50, 51], [0, 1, 2], [0, 0.5, 9])])
    if curved:
        mesh = with_edge_nodes(mesh)
        mesh.points[:, 2] += 1e-3 * mesh.points[:, 0] ** 2
    before = summarise(mesh)
    for _ in range(3):
        lengths = np.linalg.norm(edge_vectors(mesh), axis=2)
        mesh = bisected(
            mesh, (lengths > 0.7 * lengths.max()) | (random.random(lengths.shape) < 0.02)
        )
    after = summarise(mesh)
    assert after.cells > 2 * before.cells
    assert np.bincount(facet_numbers(mesh).ravel()).max() == 2
    assert after.volumes == pytest.approx(before.volumes, rel=1e-9)
    assert after.normals == pytest.approx(before.normals, rel=1e-6, abs=1e-6)
