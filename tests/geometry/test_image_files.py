"""Label images in every format, their pixel sizes and labels, and what is refused."""

import json
import pickle
import struct
import zlib

import h5py
import nibabel
import numpy as np
import PIL.Image
import pytest
import scipy.io
import tifffile
from helpers import WATER, protocol
from scipy import ndimage

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of

pytestmark = pytest.mark.filterwarnings("error::spindoctor_fx.SimulationWarning")

MASK = np.zeros((20, 30), np.uint8)
MASK[2:12, 4:20], MASK[4:9, 7:15] = 127, 255
STACK = np.array([MASK] * 5 + [0 * MASK] * 2)
Y, X = np.mgrid[:60, :60]
DISK = 255.0 * (np.hypot(X - 30, Y - 28) < 17)


def read(file, **keys):
    return shape_of(sd.Image(file=file, **keys))


def refusal(file, **keys):
    with pytest.raises(sd.InputError) as error:
        read(file, **keys).labels()
    return str(error.value)


def picture(path, values, mode=None, **how):
    image = PIL.Image.fromarray(values)
    (image.convert(mode) if mode else image).save(path, **how)
    return path


def pages(path, values, **how):
    first, *rest = map(PIL.Image.fromarray, values)
    first.save(path, save_all=True, append_images=rest, **how)


def hdf5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)
    return path


def matlab_73(path, values):
    with h5py.File(path, "w", userblock_size=512) as file:
        file["cells"] = values.T.astype(float)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def appended(path, values):
    for layer in values:
        tifffile.imwrite(path, layer, append=True)


WRITERS = {
    "grey.png": (MASK, picture),
    "rgb.png": (MASK, lambda p, a: picture(p, a, "RGB")),
    "rgba.png": (MASK, lambda p, a: picture(p, a, "RGBA")),
    "alpha.png": (MASK, lambda p, a: picture(p, a, "LA")),
    "palette.png": (MASK, lambda p, a: PIL.Image.fromarray(a).quantize(3).save(p)),
    "deep.png": (MASK.astype(np.uint16) * 257, picture),
    "bits.png": (MASK > 0, picture),
    "bits.tif": (MASK > 0, lambda p, a: picture(p, a, compression="group4")),
    "white.tif": (MASK > 0, tifffile.imwrite),
    "inverted.tif": (MASK, lambda p, a: picture(p, ~a, compression="tiff_lzw", tiffinfo={262: 0})),
    "rgb.tif": (MASK, lambda p, a: picture(p, a, "RGB", compression="tiff_lzw")),
    "planar.tif": (MASK, lambda p, a: tifffile.imwrite(p, np.array([a] * 3), photometric="rgb")),
    "lzw.tif": (STACK.astype(np.uint16) * 3, lambda p, a: pages(p, a, compression="tiff_lzw")),
    "packed.tif": (STACK, lambda p, a: pages(p, a, compression="packbits")),
    "appended.tif": (STACK, appended),
    "imagej.tif": (STACK, lambda p, a: tifffile.imwrite(p, a, imagej=True)),
    "floats.npy": (STACK, lambda p, a: np.save(p, a.astype(">f4"))),
    "singletons.npy": (MASK, lambda p, a: np.save(p, a[None, ..., None])),
    "own_order.nii.gz": (STACK, lambda p, a: nibabel.save(nibabel.Nifti1Image(a.T, np.eye(4)), p)),
    "two.h5": (STACK, lambda p, a: hdf5(p, raw=a + 1, **{"volumes/labels": a})),
    "old.mat": (STACK, lambda p, a: scipy.io.savemat(p, {"cells": a, "step": 1, "note": "a"})),
    "new.mat": (STACK, matlab_73),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_pixels(name, tmp_path):
    values, write = WRITERS[name]
    write(tmp_path / name, values)
    assert np.array_equal(read(tmp_path / name, pixel_size=0.1).pixels, values.T)


def test_colours_are_labels(tmp_path):
    colours = np.array([[0, 0, 0], [255, 0, 0], [0, 128, 0]], np.uint8)[MASK // 127]
    labels = {"#FF0000": "Myelin", "#008000": "in"}
    shape = read(picture(tmp_path / "a.png", colours), pixel_size=1, labels=labels)
    assert shape.labels() == {1: "in", 2: "myelin", 3: "ecs"}
    with pytest.warns(sd.SimulationWarning, match="colour channels"):
        assert np.array_equal(read(colours, pixel_size=1).pixels, shape.pixels)
    assert read(colours, pixel_size=[1, 1, 1]).pixels.shape == (3, 30, 20)


def test_sizes_in_the_file(tmp_path):
    sizes = {"PhysicalSizeX": 0.1, "PhysicalSizeY": 200, "PhysicalSizeYUnit": "nm"}
    tifffile.imwrite(
        tmp_path / "a.ome.tif", STACK, metadata={"axes": "ZYX", "PhysicalSizeZ": 0.5, **sizes}
    )
    notes = {"axes": "ZYX", "unit": "\\u00B5m", "spacing": 0.5}
    tifffile.imwrite(tmp_path / "b.tif", STACK, imagej=True, resolution=(10, 5), metadata=notes)
    volume = nibabel.Nifti1Image(STACK.T, np.diag([1e-4, 2e-4, 5e-4, 1]))
    volume.header.set_xyzt_units("mm", "sec")
    nibabel.save(volume, tmp_path / "c.nii")
    with h5py.File(hdf5(tmp_path / "d.h5", cells=STACK), "a") as file:
        file["cells"].attrs["element_size_um"] = np.float32([0.5, 0.2, 0.1])
    for file in tmp_path.iterdir():
        assert read(file).spacing.tolist() == [0.1, 0.2, 0.5]
        assert read(file, pixel_size="2 um").spacing.tolist() == [2, 2, 2]
    (tmp_path / "pixel_size_in_micrometer.txt").write_text("0.3")
    assert "but" in refusal(tmp_path / "b.tif")


def test_sizes_beside_the_file(tmp_path):
    folder = tmp_path / "derivatives/labels/sub-1/micr"
    raw = tmp_path / "sub-1/micr"
    for made in (folder, raw):
        made.mkdir(parents=True)
    file = picture(folder / "sub-1_sample-2_SEM_seg-manual.png", MASK, dpi=(72, 72))
    assert "is a default" in refusal(file)
    (folder / "pixel_size_in_micrometer.txt").write_text("0,07\r\n")
    assert read(file).spacing.tolist() == [0.07, 0.07]
    (tmp_path / "dataset_description.json").write_text("{}")
    (tmp_path / "SEM.json").write_text(json.dumps({"PixelSize": [1, 1], "PixelSizeUnits": "nm"}))
    (raw / "sub-1_SEM.json").write_text(json.dumps({"PixelSize": [50, 80]}))
    (raw / "sub-1_sample-3_SEM.json").write_text(json.dumps({"PixelSize": [9, 9]}))
    assert read(file).spacing.tolist() == [0.05, 0.08]
    assert raw / "sub-1_SEM.json" in read(file).sources()
    (raw / "sub-1_SEM.json").write_text("{")
    assert "sub-1_SEM.json is not valid JSON" in refusal(file)
    assert read(file, pixel_size=1).sources() == [file]


def test_a_missing_size_is_refused(tmp_path):
    nibabel.save(nibabel.Nifti1Image(STACK, np.eye(4)), tmp_path / "a.nii")
    for file in (MASK, picture(tmp_path / "a.png", MASK), tmp_path / "a.nii"):
        assert refusal(file).startswith("geometry.pixel_size: is required")
    assert "three" in refusal(STACK, pixel_size=[1, 1])
    assert refusal(STACK, pixel_size=1, height=2).startswith("geometry.height")
    with pytest.warns(sd.SimulationWarning, match="implausible"):
        read(MASK, pixel_size=1e-7).labels()


def test_what_is_not_labels_is_refused(tmp_path):
    blurred = np.array(PIL.Image.open(picture(tmp_path / "a.jpg", DISK.astype(np.uint8))))
    shades = {
        "photograph": DISK / 2 + np.random.default_rng(0).integers(0, 30, DISK.shape),
        "once a JPEG": blurred,
        "anti-aliased": DISK.reshape(30, 2, 30, 2).mean(axis=(1, 3)).round(),
        "smoothed": ndimage.gaussian_filter(DISK, 2).round(),
        "gradient": np.repeat(X, 4, axis=1),
    }
    for values in shades.values():
        assert "threshold it" in refusal(values, pixel_size=1)
    assert "JPEG" in refusal(tmp_path / "a.jpg", pixel_size=1)
    assert "probability map" in refusal(DISK / 300, pixel_size=1)
    assert "NaN" in refusal(DISK * np.nan, pixel_size=1)
    assert "equally long" in refusal([[1, 2], [1]], pixel_size=1)
    assert "2D or 3D" in refusal(np.zeros((2, 2, 2, 2)), pixel_size=1)


def test_damaged_and_oversized_files_are_refused(tmp_path):
    for name, (values, write) in WRITERS.items():
        write(file := tmp_path / name, values)
        content = file.read_bytes()
        for kept in (30, len(content) // 2):
            file.write_bytes(content[:kept])
            assert name in refusal(file, pixel_size=1)
    assert "does not exist" in refusal(tmp_path / "none.png")
    content = bytearray(picture(file := tmp_path / "huge.png", MASK).read_bytes())
    for side in (10_000, 100_000):
        content[16:24] = struct.pack(">II", side, side)
        content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
        file.write_bytes(content)
        assert "crop it" in refusal(file)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("cells", (9000, 9000, 9000), "u1", chunks=True)
    assert "crop it" in refusal(tmp_path / "huge.h5")


def test_choosing_a_dataset(tmp_path):
    file = hdf5(tmp_path / "a.h5", cells=MASK, nuclei=MASK // 255)
    assert "geometry.dataset: is required" in refusal(file)
    assert "did you mean 'nuclei'" in refusal(file, dataset="nucleii")
    assert read(file, dataset="/nuclei", pixel_size=1).pixels.max() == 1


def test_labels():
    def labels(values, given):
        return list(read(values, pixel_size=1, labels=given).labels().values())

    assert labels(MASK, {}) == ["out", "out", "ecs"]
    assert labels(MASK, {"255": "in"}) == ["out", "in", "ecs"]
    with pytest.warns(sd.SimulationWarning, match="127, not 128"):
        assert labels(MASK, {128: "myelin"}) == ["myelin", "out", "ecs"]
    with pytest.warns(sd.SimulationWarning, match="1, not 255"):
        assert labels(MASK > 0, {255: "in"}) == ["in", "ecs"]
    with pytest.warns(sd.SimulationWarning, match="no pixel of value 3"):
        labels(MASK, {127: "out", 255: "in", 3: "glia"})
    with pytest.warns(sd.SimulationWarning, match='"out": 255'):
        labels(MASK, {127: "out"})
    assert "use its values: 0, 127, 255" in refusal(MASK, pixel_size=1, labels={2: "in"})
    assert "value = label" in refusal(MASK, labels={"in": 255})
    assert "cannot be a label" in refusal(MASK, labels={255: "1"})


def test_a_large_array_travels_with_its_case(tmp_path):
    values = np.zeros((128,) * 3)
    values[10:90, 20:50, 30:100] = 7
    image = sd.Image(file=values, pixel_size=0.2, labels={7: "in"})
    case = sd.Case(geometry=image, tissue=WATER, protocol=protocol())
    (tmp_path / "case.toml").write_text(text := sd.to_toml(case))
    assert len(text) < 20_000
    assert len(repr(image)) < 300
    assert sd.load_case(tmp_path / "case.toml") == case == pickle.loads(pickle.dumps(case))
    assert np.array_equal(image.replace(smooth=False).file, values)


def test_a_folder_is_resumed_only_for_the_same_array(tmp_path):
    case = sd.Case(
        geometry=sd.Image(file=MASK.tolist(), pixel_size=0.2), tissue=WATER, protocol=protocol()
    )
    assert "<array of 20 × 30 labels>" in sd.describe(case)
    first, again = (sd.simulate(case, folder=tmp_path) for _ in range(2))
    assert np.array_equal(first.attenuation, again.attenuation)
    (tmp_path / "again.toml").write_text(sd.load_result(tmp_path).dataset.case)
    assert sd.load_case(tmp_path / "again.toml").geometry == case.geometry
    with pytest.raises(sd.InputError, match="geometry"):
        sd.simulate(case.replace(geometry=case.geometry.replace(file=MASK[::-1])), folder=tmp_path)
