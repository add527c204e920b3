"""The export to NIfTI, as DIPY and MRtrix read it."""

import shutil
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from helpers import EXACT, PGSE, WATER, as_geometry, box_mesh, cli, launch, read_csv
from scipy.spatial.transform import Rotation

import spindoctor_fx as sd

FIBRE = np.array([1, 2, 2]) / 3
needs_mrtrix = pytest.mark.skipif(not shutil.which("dwi2tensor"), reason="MRtrix is not installed")


@pytest.fixture(scope="module")
def fibre(tmp_path_factory):
    """The folder of a run on an oblique bar, whose three sides differ, with its export."""
    folder = tmp_path_factory.mktemp("fibre")
    turn = Rotation.align_vectors([FIBRE], [[0, 0, 1]])[0].as_matrix()
    mesh = box_mesh((4, 8, 30), (1, 2, 6))
    bar = as_geometry(replace(mesh, points=mesh.points @ turn.T), folder / "bar.vtu")
    rows = sd.Protocol(sequences=PGSE, b=100, directions=15)
    sd.simulate(bar, WATER, rows, mesh=sd.MeshOptions(degree=2), folder=folder)
    cli("export", folder, "-o", folder / "dwi.nii.gz")
    return folder


def tensor_of(xx, xy, xz, yy, yz, zz):
    return np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]], float)


def assert_as_in_our_table(folder, tensor):
    [row] = [row for row in read_csv(folder / "tensors.csv") if row["compartment"] == "all"]
    ours = tensor_of(*(row[f"d{axes}"] for axes in ("xx", "xy", "xz", "yy", "yz", "zz")))
    assert tensor == pytest.approx(ours, abs=1e-5)
    assert abs(np.linalg.eigh(tensor)[1][:, -1] @ FIBRE) == pytest.approx(1, abs=1e-4)


def by_dipy(stem, suffix=".nii.gz"):
    from dipy.core.gradients import gradient_table
    from dipy.io.image import load_nifti
    from dipy.reconst.dti import TensorModel

    table = gradient_table(f"{stem}.bval", bvecs=f"{stem}.bvec")
    return TensorModel(table).fit(load_nifti(f"{stem}{suffix}")[0][0, 0, 0]).quadratic_form


def test_dipy_finds_the_fibre(fibre):
    assert_as_in_our_table(fibre, by_dipy(fibre / "dwi"))


@needs_mrtrix
def test_mrtrix_finds_the_fibre(fibre, tmp_path):
    table = ["-fslgrad", fibre / "dwi.bvec", fibre / "dwi.bval"]
    launch(["dwi2tensor", fibre / "dwi.nii.gz", *table, tmp_path / "tensor.nii"])
    xx, yy, zz, xy, xz, yz = nibabel.load(tmp_path / "tensor.nii").get_fdata().ravel()
    assert_as_in_our_table(fibre, tensor_of(xx, xy, xz, yy, yz, zz))


def test_fsl_would_not_turn_the_x_axis(fibre):
    """It does so if the determinant is positive, and it heeds both of the header's transforms."""
    header = nibabel.load(fibre / "dwi.nii.gz").header
    assert header["sizeof_hdr"] == 348
    for affine, code in (header.get_qform(coded=True), header.get_sform(coded=True)):
        assert code > 0
        assert affine[:3, :3] == pytest.approx(-np.eye(3))


def repeated(folder, count):
    result = sd.load_result(folder)
    rows = np.arange(count) % result.signal.size
    return sd.Result(result.dataset.isel(measurement=rows), result.run, None)


@pytest.mark.parametrize(("count", "header"), [(32_766, 348), (32_767, 540)])
def test_the_volume_that_is_added_may_call_for_nifti_2(fibre, tmp_path, count, header):
    sd.export_nifti(repeated(fibre, count), tmp_path / "long.nii.gz", voxels=2)
    image = nibabel.load(tmp_path / "long.nii.gz")
    assert (image.shape, image.header["sizeof_hdr"]) == ((2, 1, 1, count + 1), header)
    assert_as_in_our_table(fibre, by_dipy(tmp_path / "long"))


@needs_mrtrix
def test_mrtrix_reads_a_long_export(fibre, tmp_path):
    sd.export_nifti(repeated(fibre, 40_000), tmp_path / "long.nii")
    table = ["-fslgrad", tmp_path / "long.bvec", tmp_path / "long.bval"]
    last = ["-coord", "3", "39980:end"]
    launch(["mrconvert", tmp_path / "long.nii", *table, *last, tmp_path / "last.mif"])
    launch(["dwi2tensor", tmp_path / "last.mif", tmp_path / "tensor.nii"])
    xx, yy, zz, xy, xz, yz = nibabel.load(tmp_path / "tensor.nii").get_fdata().ravel()
    assert_as_in_our_table(fibre, tensor_of(xx, xy, xz, yy, yz, zz))


def test_an_image_too_large_is_refused_before_it_is_made(fibre, tmp_path):
    with pytest.raises(sd.InputError, match=r"40001 volumes .* at most 6710 voxels"):
        sd.export_nifti(repeated(fibre, 40_000), tmp_path / "huge.nii", voxels=30_000)
    assert list(tmp_path.iterdir()) == []


def test_the_noise_is_rician_and_seeded(tmp_path):
    result = sd.simulate(sd.load_case(EXACT / "myelin_t2.toml", ["acquisition.b=[0, 10000]"]))

    def image(seed):
        sd.export_nifti(result, tmp_path / "a.nii", snr=10, seed=seed, voxels=20_000)
        return nibabel.load(tmp_path / "a.nii", mmap=False).get_fdata()[:, 0, 0]

    clean = abs(result.signal.values) / float(result.volume @ result.dataset.density)
    assert np.mean(image(1) ** 2, axis=0) == pytest.approx(
        clean**2 + 2 * (clean[0] / 10) ** 2, rel=0.02
    )
    assert np.array_equal(image(1), image(1))
    assert not np.array_equal(image(1), image(2))
