"""Sweeps over the geometry, samples, and the pictures and images of sweeps."""

import json
import shutil

import nibabel
import numpy as np
import pytest
import xarray as xr
from helpers import ROOT, cli, protocol, read_csv
from reference import radial

import spindoctor_fx as sd
from spindoctor_fx.case.geometry_keys import GeometryKey, with_keys
from spindoctor_fx.driver import geometries
from spindoctor_fx.driver.axes import Sampling, corner_values, read_axes, values_of
from spindoctor_fx.result import load_output

B, DIRECTION = [0, 1000, 4000], (1, 0, 0)
AXON = sd.Case(
    geometry=sd.Layers(shape="cylinder", radii=[2, 3], height=4),
    tissue=sd.Tissue(diffusivity=2e-3, permeability=1e-5),
    protocol=protocol(B, DIRECTION),
)
SERIES = AXON.replace(solver=sd.Solver(method="analytical"))
CELLS = AXON.replace(
    geometry=sd.Cells(shape="cylinder", count=2, rmin=1, rmax=2, height=1, ecs="box")
)


def exact(radii, kappa, sigma=2e-3):
    physics = {"diffusivity": sigma, "permeability": [kappa]}
    pulses = radial.pgse(10_000, 13_000)
    return radial.signal("cylinder", radii, pulses, B, DIRECTION, **physics).sum(axis=1).real


def facts(data):
    return json.loads(data.attrs["run"])


def test_a_grid_with_the_geometry_between_other_axes(tmp_path):
    vary = {"permeability": [1e-5, 1e-4], "geometry.radii[2]": "3,5000nm", "scale": [1, 2]}
    data = sd.sweep(AXON, vary, folder=tmp_path)
    assert data.volume.dims == ("permeability", "radii_2", "scale", "compartment")
    assert data.label.values.tolist() == ["in", "out"]
    for kappa, radius, scale in values_of(read_axes(vary, AXON.geometry)):
        point = data.sel(permeability=kappa, radii_2=radius, scale=scale)
        expected = exact([2 * scale, radius * scale], kappa)
        assert point.attenuation.values == pytest.approx(expected, abs=1e-3)
        assert point.volume.sum() == pytest.approx(np.pi * radius**2 * 4 * scale**3, rel=1e-3)
    xr.testing.assert_identical(sd.load_sweep(tmp_path), data)
    assert len(read_csv(tmp_path / "label_volumes.csv")) == 16


def test_compartments_are_padded_and_an_interrupted_sweep_goes_on(tmp_path, monkeypatch):
    vary, solved, original = {"count": [3, 2], "seed": [1]}, [], geometries.run

    def dying(case, *arguments, **how):
        solved.append(case.geometry.count)
        if len(solved) == 2:
            raise KeyboardInterrupt
        return original(case, *arguments, **how)

    monkeypatch.setattr(geometries, "run", dying)
    with pytest.raises(KeyboardInterrupt):
        sd.sweep(CELLS, vary, folder=tmp_path)
    with pytest.raises(sd.InputError, match="--force"):
        sd.sweep(CELLS, {"count": [2, 3]}, folder=tmp_path)
    data = sd.sweep(CELLS, vary, folder=tmp_path)
    assert (solved, facts(data)["geometries_reused"]) == ([3, 2, 2], 1)
    xr.testing.assert_identical(sd.load_sweep(tmp_path), data)
    single = sd.simulate(CELLS.replace(geometry=CELLS.geometry.replace(seed=1))).dataset
    point = data.sel(count=2, seed=1)
    assert point.label.values.tolist() == ["out", "out", "ecs", ""]
    assert np.isnan(point.compartment_signal[:, 3]).all()
    assert point.compartment_signal.values[:, :3] == pytest.approx(single.compartment_signal.values)
    for name in ("label_attenuation", "label_volume_fraction", "label_adc", "signal"):
        assert point[name].values == pytest.approx(single[name].values, rel=1e-3)
    assert len(read_csv(tmp_path / "signals.csv")) == 3 * (5 + 4)
    sd.export_nifti(data, tmp_path / "dwi.nii")
    image = nibabel.load(tmp_path / "dwi.nii").get_fdata()
    assert image[1, 0, 0] == pytest.approx(abs(single.signal.values) / single.volume.values.sum())


def test_the_frame_of_an_image_varies_with_its_pixels(tmp_path):
    y, x = np.mgrid[-8:8, -8:8] + 0.5
    case = AXON.replace(geometry=sd.Image(file=np.hypot(x, y) < 5, pixel_size=1))
    case = case.replace(solver=sd.Solver(models="hadc"))
    data = sd.sweep(case, {"pixel_size": "200nm,400nm"}, folder=tmp_path)
    assert data.frame.values[:, 1] == pytest.approx(np.array([[3.2, 3.2], [6.4, 6.4]]))
    assert data.label_volume.sum("label_name").values == pytest.approx([3.2**2, 6.4**2])
    assert data.label_volume_fraction.values[:, 0] == pytest.approx(80 / 256, rel=0.03)
    assert len(sd.plot.sweep(data).axes) == 1


def test_every_geometry_is_checked_before_any_is_solved(monkeypatch):
    monkeypatch.setattr(geometries, "run", None)
    with pytest.raises(sd.InputError, match=r"at geometry.radii\[2\] = 1\)"):
        sd.sweep(AXON, {"radii[2]": [3, 1]})
    with pytest.raises(sd.InputError, match=r"at geometry.count = 1\)"):
        sd.sweep(CELLS, {"count": [2, 1], "t2.3": [1e4]})


def test_keys_are_spelled_as_for_set_and_change_together():
    def changed(geometry, **values):
        keys = [GeometryKey.of(key, geometry) for key in values]
        return with_keys(geometry, keys, list(values.values()))

    assert changed(AXON.geometry, **{"radii[1]": 5, "geometry.radii.2": 6}).radii == (5, 6)
    balls = sd.Shapes(shape=[{"kind": "sphere", "radius": r} for r in (1, 3)])
    moved = changed(balls, **{"shape[2].radius": 4, "shape.centre[3]": 1})
    assert [(s.radius, s.centre) for s in moved.shape] == [((1,), (0, 0, 1)), ((4,), (0, 0, 1))]
    image = sd.Image(file=np.eye(4, dtype=int), pixel_size=1)
    axes = read_axes({"pixel_size": "100nm,200nm", "bend": "1/mm"}, image)
    assert values_of(axes).tolist() == [[0.1, 1e-3], [0.2, 1e-3]]


@pytest.mark.parametrize("method", ["sobol", "random"])
def test_samples_fill_their_ranges(method):
    vary = {"permeability": "1e-6:1e-4:log", "t2": ("20 ms", "80 ms"), "seed": "1:4"}
    axes = read_axes(vary | {"density": [1, 3]}, CELLS.geometry, Sampling(1000, method, 0))
    kappa, t2, seed, density = (axis.values for axis in axes)
    assert (np.median(kappa), np.median(t2)) == pytest.approx((1e-5, 5e4), rel=0.2)
    assert np.bincount(seed) == pytest.approx([0, 250, 250, 250, 250], rel=0.2)
    assert set(density) == {1, 3}
    assert corner_values(axes[:2]).tolist() == [[k, t] for k in (1e-6, 1e-4) for t in (2e4, 8e4)]
    other = read_axes(vary, CELLS.geometry, Sampling(1000, method, 1))
    assert not np.array_equal(other[0].values, kappa)


def test_samples_of_the_geometry_and_the_tissue():
    data = sd.sweep(SERIES, {"radii[2]": [3, 4], "permeability": (1e-6, 1e-4, "log")}, samples=5)
    assert (data.attenuation.dims, facts(data)["geometries"]) == (("point", "measurement"), 2)
    for _, point in data.groupby("point"):
        expected = exact([2, point.radii_2.item()], point.permeability.item())
        assert point.attenuation.values[0] == pytest.approx(expected, abs=1e-3)


def test_two_ranks_share_geometries_and_interpolate_samples(tmp_path):
    vary = ["--vary", "permeability=1e-6:1e-4:log", "--samples", "300", "--force"]
    for given, more in ((AXON, []), (AXON, ["--vary", "radii[2]=3,4"])):
        (case := tmp_path / "case.toml").write_text(sd.to_toml(given))
        cli("sweep", case, "-o", tmp_path / "out", *vary, *more, ranks=2)
        data = sd.load_sweep(tmp_path / "out")
        assert "interpolation" in facts(data)["points_found"]
        assert (facts(data)["points"], facts(data)["groups"]) == (300, 2)
        for point in (data.isel(point=index) for index in (0, 1, 150, 299)):
            expected = exact([2, float(point.get("radii_2", 3))], point.permeability.item())
            assert point.attenuation.values == pytest.approx(expected, abs=1e-3)
    rows = read_csv(tmp_path / "out" / "signals.csv")[::9]
    assert [float(row["permeability"]) for row in rows] == data.permeability.values.tolist()


def test_the_image_of_a_sweep_and_its_true_values(tmp_path):
    data = sd.sweep(SERIES, {"scale": [1, 2], "diffusivity": [1e-3, 2e-3, 3e-3]})
    sd.export_nifti(data, tmp_path / "dwi.nii.gz", snr=50, voxels=400)
    image, scale, sigma = (
        nibabel.load(tmp_path / f"dwi{name}.nii.gz").get_fdata()
        for name in ("", "_true_scale", "_true_diffusivity")
    )
    assert (image.shape, scale.shape) == ((6, 400, 1, 3), (6, 400, 1))
    assert image[..., 0].std(axis=1) == pytest.approx(1 / 50, rel=0.15)
    assert (scale[3, 7, 0], sigma[3, 7, 0]) == (2, 1e-3)
    assert image[3, :, 0].mean(axis=0) == pytest.approx(exact([4, 6], 1e-5, 1e-3), abs=5e-3)
    assert read_csv(tmp_path / "dwi_true.csv")[3] == {
        "x": "3",
        "scale": "2",
        "diffusivity": "0.001",
    }
    means = sd.plot.sweep(data).axes[1].lines[0].get_ydata()
    assert means.tolist() == pytest.approx(data.attenuation.values[..., 2].mean(axis=0))
    curves = np.array(sd.plot.signal(data).axes[0].collections[0].get_segments())
    assert curves[..., 1] == pytest.approx(data.attenuation.values.reshape(6, 3))
    with pytest.raises(sd.InputError, match="select with lists"):
        sd.plot.sweep(data.isel(scale=0))


def test_a_stored_sweep_is_drawn_and_exported(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "sweep_1", tmp_path / "out")
    sd.plot.report(load_output(folder), folder)
    assert (folder / "report.html").read_text().count("<img") == 3
    sd.export_nifti(data := sd.load_sweep(folder), tmp_path / "dwi.nii")
    image = nibabel.load(tmp_path / "dwi.nii").get_fdata()
    assert image[:, 0, 0] == pytest.approx(data.attenuation.values, abs=1e-5)


@pytest.mark.parametrize(
    ("vary", "how", "message"),
    [
        ({"geometry.rmx": [1]}, {}, "did you mean 'rmax'"),
        ({"ecs": ["box"]}, {}, "not a number"),
        ({"box[1]": [5]}, {}, "no list here"),
        ({"seed": "1:4:3"}, {}, "not whole"),
        ({"rmax": ["3 ms"]}, {}, "converts to µm"),
        ({"seed": [1], "geometry.seed": [2]}, {}, "remove one"),
        ({"t2": "1e4:2e4:log"}, {}, "number of samples"),
        ({"t2": [1e4]}, {"seed": 3}, "apply to samples"),
        ({"t2": "2e4:1e4"}, {"samples": 4}, "must rise"),
        ({"t2": "1e4:2e4"}, {"samples": 0}, "from 1 to"),
        ({"t2": "1e4:2e4"}, {"samples": 4, "sampling": "sobel"}, "did you mean 'sobol'"),
        ({"rmax": "2:3"}, {"samples": 20_000}, "geometries are more"),
    ],
)
def test_bad_sweeps(vary, how, message):
    with pytest.raises(sd.InputError, match=message):
        sd.sweep(CELLS, vary, **how)
