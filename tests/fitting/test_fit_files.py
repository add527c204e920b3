"""The data, the folder and the command of a fit."""

import shutil
import sys

import nibabel
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, cli, launch, read_csv

import spindoctor_fx as sd
from spindoctor_fx.fitting import command
from spindoctor_fx.fitting.data import read_data
from spindoctor_fx.fitting.estimator import Estimator

pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")

B = np.array([0, 1000, 2000.0])
AFFINE = np.array([[0, -2, 0, 9], [1.5, 0, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1]])


def signals(model, scales, noise=0):
    clean = 1000 * model.attenuation({"scale": scales, "permeability": 2e-5, "diffusivity": 2e-3})
    return clean + noise * np.random.default_rng(0).normal(size=clean.shape)


def saved(path, values, affine=AFFINE, dtype=None):
    nibabel.save(nibabel.Nifti1Image(values, affine, dtype=dtype), path)
    return path


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("9 8\n5 4\n3 nan\n", [1, 2]),
        ("left;right\n9,0;8\n5;4\n3;NaN\n", ["left", "right"]),
        ("N,S\n9,8\n5,4\n3,1\n", ["N", "S"]),
        (",a,a\n0,9,8\n1,5,4\n2,3,1\n", ["a (1)", "a (2)"]),
        ("measurement,b,A,B\n1,0,9,8\n2,995,5,4\n3,2010,3,1\n", ["A", "B"]),
    ],
)
def test_tables(tmp_path, text, names):
    (tmp_path / "data.csv").write_text(text)
    data = read_data(tmp_path / "data.csv", B)
    assert (data.names.tolist(), data.values[0].tolist()) == (names, [9, 5, 3])


@pytest.mark.parametrize(
    ("given", "how", "message"),
    [
        (np.ones((2, 3)), {}, "transpose it"),
        (np.ones(4), {}, "4 rows, but the protocol has 3"),
        (np.ones((2, 2, 3)), {}, "give a 4D image"),
        (np.ones((2, 2, 1, 3, 2)), {}, "give a 4D image"),
        (np.zeros(3), {}, "no voxel"),
        (np.ones(3, complex), {}, "complex"),
        (None, {}, "rows"),
        ([[1, 2], [3]], {}, "not an array of numbers"),
        ("absent.nii", {}, "does not exist"),
        (np.ones(3), {"mask": [1]}, "a mask is for an image"),
        (np.ones((2, 2, 1, 3)), {"mask": np.ones((2, 3, 1))}, "resample"),
        (np.ones((2, 2, 1, 3)), {"mask": np.zeros((2, 2))}, "is empty"),
        (np.ones(3), {"sigma": 0}, "not a positive number"),
        (np.ones(3), {"sigma": [1, 2]}, "2 values for 1 voxels"),
    ],
)
def test_what_does_not_match_is_refused(given, how, message):
    with pytest.raises(sd.InputError, match=message):
        read_data(given, B, **how)


def test_files_that_do_not_match_are_refused(tmp_path):
    image = saved(tmp_path / "dwi.nii.gz", np.ones((2, 2, 2, 1, 3)))
    assert read_data(image, B).values.shape == (8, 3)
    with pytest.raises(sd.InputError, match="another affine"):
        read_data(image, B, saved(tmp_path / "mask.nii", np.ones((2, 2, 2)), np.eye(4)))
    (tmp_path / "dwi.bval").write_text("0 2000 1000\n")
    with pytest.raises(sd.InputError, match="b = 2000 s/mm² for measurement 2"):
        read_data(image, B)
    image.write_bytes(image.read_bytes()[:-30])
    with pytest.raises(sd.InputError, match="damaged"):
        read_data(image, B)


def test_a_scaled_integer_image_gives_maps_in_its_place(axon_model, tmp_path):
    scales = np.linspace(0.8, 1.4, 12).reshape(3, 2, 2)
    values, mask = signals(axon_model, scales), scales < 1.3
    values[0, 1, 0] = 0
    found = sd.fit(
        axon_model,
        saved(tmp_path / "dwi.nii.gz", values, dtype="u2"),
        mask=saved(tmp_path / "mask.nii", mask.astype("u1")),
        rician_sigma=saved(tmp_path / "sigma.nii", 0.1 * mask),
        folder=tmp_path,
    )
    image = nibabel.load(tmp_path / "fit_maps" / "scale.nii.gz")
    expected = np.where(mask & values.any(axis=3), scales, np.nan)
    assert image.affine == pytest.approx(AFFINE)
    assert image.header.get_zooms() == pytest.approx([1.5, 2, 3])
    assert image.get_fdata() == pytest.approx(expected, rel=1e-3, nan_ok=True)
    assert found.value_map.values[..., 0] == pytest.approx(expected, rel=1e-3, nan_ok=True)
    assert nibabel.load(tmp_path / "fit_maps" / "residual.nii.gz").shape == values.shape
    rows = {row["voxel"]: row for row in read_csv(tmp_path / "fit.csv")[::3]}
    assert len(rows) == 9
    assert float(rows["1_0_1"]["value"]) == pytest.approx(scales[1, 0, 1], rel=1e-3)
    stored = xr.load_dataset(tmp_path / "fit.nc", engine="h5netcdf")
    xr.testing.assert_equal(stored, found)


def test_a_fit_goes_on_where_it_stopped(axon_model, tmp_path, monkeypatch):
    data, sizes, estimate = signals(axon_model, np.ones(300), 2).T, [], Estimator.__call__
    whole = sd.fit(axon_model, data)

    def counting(self, values, sigma):
        sizes.append(len(values))
        if len(sizes) == 2:
            raise KeyboardInterrupt
        return estimate(self, values, sigma)

    monkeypatch.setattr(Estimator, "__call__", counting)
    with pytest.raises(KeyboardInterrupt):
        sd.fit(axon_model, data, folder=tmp_path)
    xr.testing.assert_identical(sd.fit(axon_model, data, folder=tmp_path), whole)
    (tmp_path / "fit_checkpoint" / "256.h5").write_bytes(b"cut")
    with pytest.warns(sd.SimulationWarning, match="damaged"):
        xr.testing.assert_identical(sd.fit(axon_model, data, folder=tmp_path), whole)
    assert sizes == [256, 44, 44, 44]
    with pytest.raises(sd.InputError, match="holds a fit with other data"):
        sd.fit(axon_model, data[:, :2], folder=tmp_path)
    assert len(read_csv(tmp_path / "fit.csv")) == 900
    sd.fit(axon_model, data[:, :2], folder=tmp_path, force=True)
    assert len(read_csv(tmp_path / "fit.csv")) == 6


def test_a_kept_model_is_built_again_only_for_another_case(axon, axon_model, tmp_path):
    cells, built = tmp_path / "cells.csv", []
    cells.write_text("x,y,r\n0,0,2\n")

    def keep(ranges="1:2", force=False):
        case = axon.replace(geometry=sd.Cells(shape="cylinder", file=cells, height=1))
        build = lambda: built.append(ranges) or axon_model  # noqa: E731
        return command.kept_model(case, {"scale": ranges}, tmp_path / "out", force, build)

    keep()
    assert keep(force=True).ranges == keep().ranges == axon_model.ranges
    with pytest.raises(sd.InputError, match="another choice of ranges"):
        keep("1:3")
    cells.write_text("x,y,r\n0,0,3\n")
    with pytest.raises(sd.InputError, match="another geometry"):
        keep()
    keep("1:3", force=True)
    assert built == ["1:2", "1:3"]


def test_the_command_checks_the_data_and_then_builds_its_model_once(axon, axon_model, tmp_path):
    case = axon.replace(tissue=axon.tissue.replace(diffusivity=2e-3))
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    data = signals(axon_model, [0.9, 1.1])
    words = ("fit", "case.toml", "data.csv", "-o", "out", "--free", "scale=0.8:1.2")
    np.savetxt(tmp_path / "data.csv", data, delimiter=",")
    assert "transpose" in cli(*words, cwd=tmp_path, status=2).stderr
    assert not (tmp_path / "out").exists()
    np.savetxt(tmp_path / "data.csv", data.T, delimiter=",", header="=A1,cortex", comments="")
    assert "the model is made" in cli(*words, cwd=tmp_path).stderr
    again = cli(*words, cwd=tmp_path)
    assert "the model is made" not in again.stderr
    assert "2 are done already" in again.stderr
    rows = read_csv(tmp_path / "out" / "fit.csv")
    assert list(rows[0]) == ["voxel", "parameter", "value", "standard_error"]
    found = {row["voxel"]: float(row["value"]) for row in rows}
    assert found == pytest.approx({"'=A1": 0.9, "cortex": 1.1}, rel=2e-3)


def test_a_stored_model_and_fit_are_reused(tmp_path, monkeypatch):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "fit_1", tmp_path / "out")
    case = sd.load_case(folder / "case.toml")
    model = command.kept_model(case, {"scale": "0.8:1.2"}, folder, False, None)
    other = case.protocol.replace(b=[1500])
    exact = sd.simulate(case, protocol=other, solver=sd.Solver(method="analytical"))
    assert model.attenuation({"scale": 1}, other) == pytest.approx(
        exact.attenuation.values, abs=5e-3
    )
    monkeypatch.delattr(Estimator, "__call__")
    found = sd.fit(model, folder / "data.csv", folder=folder)
    assert found.value.values[:, 0] == pytest.approx([0.9, 1.1], rel=0.02)


BLOCKED = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "petsc4py", "mpi4py", "gmsh", "ufl", "basix"]))
import spindoctor_fx as sd
from spindoctor_fx.cli import main
model = sd.load_model("axon.model")
point = {"scale": 1.2, "permeability": 2e-5, "diffusivity": 2e-3}
print(sd.fit(model, model.attenuation(point)).value.values[0, 0].round(3))
main()
"""


def test_two_ranks_give_what_a_machine_without_the_solvers_does(axon_model, tmp_path):
    axon_model.save(tmp_path / "axon.model")
    saved(tmp_path / "dwi.nii", signals(axon_model, np.ones((10, 10, 3)), 2))
    words = ("fit", "axon.model", "dwi.nii", "-o")
    alone = launch([sys.executable, "-c", BLOCKED, *words, "one"], cwd=tmp_path)
    both = cli(*words, "two", ranks=2, cwd=tmp_path)
    assert "300 voxel(s) fitted" in both.stdout
    assert alone.stdout == "1.2\n" + both.stdout
    for name in ("fit.csv", "fit_flags.csv", "fit_maps/residual.nii.gz", "fit.png"):
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "two" / name).read_bytes()


def test_the_figure_draws_the_voxels_that_are_named(axon_model):
    found = sd.fit(axon_model, data := signals(axon_model, np.ones(5), 2).T)
    dots, line = sd.plot.fit(found, voxels=4).axes[0].lines[:2]
    assert dots.get_ydata().tolist() == data[:8, 3].tolist()
    assert line.get_ydata().tolist() == found.fitted.values[3, :8].tolist()
    assert len(sd.plot.fit(found).axes) == 6
    with pytest.raises(sd.InputError, match="'9' was not fitted"):
        sd.plot.fit(found, voxels=9)
