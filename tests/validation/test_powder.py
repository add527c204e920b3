"""Powder averages, against closed forms, an independent solver and turned shapes."""

import numpy as np
import pytest
from helpers import PGSE, WATER, as_geometry, box_mesh, cli, read_csv
from mpi4py import MPI
from scipy.spatial.transform import Rotation
from scipy.special import dawsn, erf

import spindoctor_fx as sd
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.physics.acquisition.directions import spread

ROD = sd.Image(file=np.ones((2, 2), int), pixel_size=0.16, smooth=False)
"""An endless prism that is thin enough to be a stick."""


def stick(x):
    return np.sqrt(np.pi / 4) * erf(root := np.sqrt(np.maximum(x, 1e-14))) / root


def powder(b, sequence=PGSE):
    return sd.Protocol(sequences=sequence, b=b, directions="powder")


def test_a_thin_endless_cylinder_is_a_stick():
    b = np.array([0, 1000, 3000, 10_000])
    solver = sd.Solver(models=["btpde", "hadc", "karger"], accuracy=1e-3)
    output = sd.Output(derivatives=["diffusivity"])
    result = sd.simulate(ROD, WATER, powder(b), solver=solver, output=output, verify=True)
    x = 2e-3 * b
    for found in (result, result.karger, result.by_shell):
        assert found.attenuation.values == pytest.approx(stick(x), abs=2e-4)
    slopes = result.derivatives.values[:, 0] * 2e-3
    assert slopes == pytest.approx((np.exp(-x) - stick(x)) / 2, abs=1e-3)
    assert result.adc.values == pytest.approx(2e-3 / 3, rel=1e-3)
    assert result.kurtosis.sel(model="btpde").item() == pytest.approx(2.4, abs=0.02)
    assert result.tensor.sel(model="hadc").values[0, 2, 2] == pytest.approx(2e-3)
    assert 0 < result.run["powder_error_estimate"] < result.run["error_estimate"] < 2e-4
    assert not result.dataset.ux.any()


def test_a_filter_turns_with_the_measurement():
    block = {"small_delta": "5 ms", "big_delta": "15 ms"}
    first = {f"filter_{key}": time for key, time in block.items()}
    fexi = sd.FEXI(filter_b=1500, mixing_time="20 ms", **first, **block)
    result = sd.simulate(ROD, WATER, powder([1000], [fexi, sd.STEAM(**block)]))
    assert result.attenuation.values == pytest.approx([stick(5) / stick(3), stick(2)], abs=2e-4)
    filtered = 2e-3 * (1 - np.exp(-3) / stick(3)) / 6
    assert result.adc.values[0] == pytest.approx([filtered, 2e-3 / 3], rel=2e-3)


def test_an_oblique_tensor():
    axis = np.array([1, 2, 2]) / 3
    tissue = sd.Tissue(diffusivity=5e-4 * np.eye(3) + 1.5e-3 * np.outer(axis, axis))
    result = sd.simulate(ROD, tissue, powder([2000]))
    along = 1 / np.linalg.inv(tissue.diffusivity)[2, 2]
    assert result.attenuation.item() == pytest.approx(stick(2000 * along), abs=1e-3)
    assert result.dataset.free_attenuation.item() == pytest.approx(np.exp(-1) * stick(3), abs=2e-4)


def test_thin_periodic_sheets_are_planes():
    sheets = ROD.replace(file=np.array([[1, 0], [1, 0]]), boundary="periodic")
    found = sd.simulate(sheets, WATER, powder([2000])).attenuation.item()
    assert found == pytest.approx(dawsn(2) / 2, abs=1e-3)


def test_turning_a_box_changes_nothing(tmp_path):
    mesh, found = box_mesh((1, 3, 8), (1, 2, 4)), []
    for turn in (np.eye(3), Rotation.from_rotvec([0.4, 0.9, 0.2]).as_matrix()):
        turned = TaggedMesh(mesh.points @ turn, mesh.cells, mesh.tags, mesh.labels)
        box = as_geometry(turned, tmp_path / f"{len(found)}.msh")
        found.append(sd.simulate(box, WATER, powder([2000, 10_000])))
    assert found[0].attenuation.values == pytest.approx(found[1].attenuation.values, abs=2e-4)
    assert found[0].adc.item() == pytest.approx(found[1].adc.item(), rel=2e-3)
    assert found[0].attenuation.min() < 0.7


def test_symmetry_saves_directions():
    def count(geometry, diffusivity=2e-3):
        tissue = sd.Tissue(diffusivity=diffusivity)
        case = sd.Case(geometry=geometry, tissue=tissue, protocol=powder([3000]))
        return sum(task.b > 0 for task in Plan(case, MPI.COMM_SELF, lambda _: None).tasks)

    ball = sd.Layers(shape="sphere", radii=[10, 20])
    cylinder = sd.Layers(shape="cylinder", radii=[2, 3], height=50)
    oblique = [[1e-3, 3e-4, 3e-4], [3e-4, 1e-3, 3e-4], [3e-4, 3e-4, 1.4e-3]]
    assert count(ball) == 1
    assert count(cylinder) == count(ball, np.diag([1e-3, 1e-3, 2e-3])) == 4
    assert count(ball, np.diag([1e-3, 2e-3, 1e-3])) == 16
    assert count(ROD) == 25
    assert count(cylinder.replace(bend=0.01)) == count(ROD, oblique) == 43
    assert count(cylinder.replace(height=3, twist=0.01)) < 43


def scanner(folder):
    """Return a protocol whose b-values jitter, with shells of 24, 40 and 6 directions."""
    b = np.repeat([0.0, 800, 2000, 3000], [6, 24, 40, 6]) + np.resize([0, 5, 10], 76)
    np.savetxt(folder / "bval", b[None])
    np.savetxt(folder / "bvec", np.vstack([spread(count) for count in (6, 24, 40, 6)]).T)
    return sd.Protocol(sequences=PGSE, bval=folder / "bval", bvec=folder / "bvec")


def test_the_shells_of_a_table_in_a_sweep_on_two_ranks(tmp_path):
    case = sd.Case(geometry=ROD, tissue=WATER, protocol=scanner(tmp_path))
    (file := tmp_path / "case.toml").write_text(sd.to_toml(case))
    sd.sweep(case, {"diffusivity": [1e-3, 2e-3]}, folder=tmp_path / "shells")
    rows = [row for row in read_csv(tmp_path / "shells" / "shells.csv") if row["label"] == "all"]
    assert [(row["count"], row["is_powder"]) for row in rows[:4]] == [
        *[(count, "1") for count in ("6", "24", "40")],
        ("6", "0"),
    ]
    for row in rows:
        expected = stick(float(row["b"]) * float(row["diffusivity"]))
        assert abs(float(row["attenuation"]) - expected) < float(row["error"]) + 2e-3
    cli("run", file, "-o", tmp_path / "out", "--set", "acquisition.directions=powder", ranks=2)
    result = sd.load_result(tmp_path / "out")
    assert result.dataset.b.values == pytest.approx([5, 805, 2005, 3005], abs=0.2)
    assert result.attenuation.values == pytest.approx(stick(2e-3 * result.dataset.b), abs=2e-4)
    sd.export_nifti(result, tmp_path / "dwi.nii")
    assert np.loadtxt(tmp_path / "dwi.bvec")[:, 1].tolist() == [1, 0, 0]


@pytest.mark.filterwarnings("ignore:in .* voxel")
def test_a_fit_of_shells_needs_no_orientation(tmp_path):
    measured = scanner(tmp_path)
    case = sd.Case(geometry=ROD, tissue=WATER, protocol=measured.replace(directions="powder"))
    sd.build_model(case, {"diffusivity": (1e-3, 2.5e-3)}).save(tmp_path / "rod.model")
    model, random = sd.load_model(tmp_path / "rod.model"), np.random.default_rng(0)
    other = model.attenuation({"diffusivity": 1.2e-3}, powder([500, 2500]))
    assert other == pytest.approx(stick(np.array([0.6, 3])), abs=3e-4)
    b, directions = np.loadtxt(measured.bval), np.loadtxt(measured.bvec).T
    clean = 100 * np.exp(-1.7e-3 * b[:, None] * (directions @ spread(200).T) ** 2)
    noisy = np.abs(clean + 8 * random.normal(size=(76, 400)).view(complex))
    with pytest.warns(sd.SimulationWarning, match="1 shell.*from b = 3005"):
        exact, plain, rician = (
            sd.fit(model, data, powder=True, rician_sigma=sigma)
            for data, sigma in ((clean, None), (noisy, None), (noisy, 8))
        )
    assert exact["count"].values == pytest.approx([6, 24, 40, 6], rel=0.06)
    assert exact.value.values == pytest.approx(1.7e-3, rel=0.06)
    assert plain.value.mean() < 0.95 * 1.7e-3
    assert rician.value.mean() == pytest.approx(1.7e-3, rel=0.025)
    # With two degrees of freedom, the residuals enlarge half of the standard errors by chance.
    errors = np.quantile(rician.standard_error, 0.25)
    assert rician.value.std().item() == pytest.approx(errors, rel=0.25)
