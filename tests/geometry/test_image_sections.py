"""The regions of images, and the outlines and triangles of those in 2D."""

import numpy as np
import pytest

import spindoctor_fx as sd
from benchmarks.images import inspect, random_image
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.image.regions import find_regions
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness

pytestmark = pytest.mark.filterwarnings("ignore:.*speck")

Y, X = np.mgrid[:80, :80] + 0.5
Z = X - 40.3 + 1j * (Y - 39.8)


def wall(pixels, fineness=None, **keys):
    """Return the ends of each edge around the pixels that are set, as complex numbers."""
    image = sd.Image(file=pixels, only="out", **{"pixel_size": 1} | keys)
    mesh = shape_of(image).read(fineness or Fineness())
    edges = np.sort(mesh.cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    edges, uses = np.unique(edges, axis=0, return_counts=True)
    return (mesh.points @ [1, 1j])[edges[uses == 1]]


def length(edges):
    return np.abs(np.diff(edges)).sum()


@pytest.mark.parametrize("radius", [8, 15, 19.5, 24, 30])
def test_a_disk_has_its_circumference_with_few_edges(radius):
    pixels = np.abs(Z) < radius
    edges, circle = wall(pixels), 2 * np.sqrt(np.pi * pixels.sum())
    assert length(edges) == pytest.approx(circle, rel=0.01)
    assert len(edges) <= 24
    assert abs(length(wall(pixels, Fineness(1e-5))) - circle) < (length(edges) - circle) / 3
    widths = pixels.any(axis=0).sum() + pixels.any(axis=1).sum()
    assert length(wall(pixels, smooth=False)) == 2 * widths


def test_pixels_that_are_not_square():
    pixels = np.hypot(Z.real, 2 * Z.imag) < 30
    edges = wall(pixels, pixel_size=[0.1, 0.2])
    assert np.abs(edges - (4.03 + 7.96j)) == pytest.approx(3, rel=0.02)
    assert length(edges) == pytest.approx(6 * np.pi, rel=0.01)


@pytest.mark.parametrize(("turn", "tolerance"), [(0, 1e-6), (30, 0.25), (11, 0.25)])
def test_a_rectangle_keeps_its_corners(turn, tolerance):
    turning = np.exp(1j * np.radians(turn))
    z = (X - 42 + 1j * (Y - 37)) / turning
    edges = wall((np.abs(z.real) < 25) & (np.abs(z.imag) < 15))
    corners = 42 + 37j + turning * np.array([25 + 15j, 25 - 15j, -25 + 15j, -25 - 15j])
    assert np.abs(edges.ravel() - corners[:, None]).min(axis=1).max() < tolerance
    assert length(edges) == pytest.approx(160, rel=3e-3)


@pytest.mark.parametrize("thickness", [1, 1.5])
def test_a_thin_sheath_stays_between_its_axon_and_the_outside(thickness):
    pixels = np.select([np.abs(Z) < 12, np.abs(Z) < 12 + thickness], [2, 1])
    image = sd.Image(file=pixels, pixel_size=0.1, labels={2: "in"})
    graph = shape_of(image).graph()
    assert all("out" in (graph.labels[a], graph.labels[b]) for a, b in graph.interfaces)
    assert inspect(image)[0] == []


def test_regions_that_meet_at_a_corner_stay_apart():
    pixels = np.zeros((30, 30), int)
    pixels[5:15, 5:15] = pixels[15:25, 15:25] = 1
    graph = shape_of(sd.Image(file=pixels, pixel_size=1)).graph()
    assert graph.interfaces.tolist() == [[0, 2], [1, 2]]


@pytest.mark.parametrize("dimension", [2, 3])
def test_numbers_specks_and_the_periodic_frame(dimension):
    pixels = np.zeros((30, 24, 4), int)
    pixels[:4, 10:15] = pixels[-4:, 10:15] = 9
    pixels[10:20, 15:20] = pixels[10:20, 2:7] = 5
    pixels[12, 17, :2], pixels[25, 22, :2] = 0, 7
    pixels = pixels if dimension == 3 else pixels[..., 0]
    walled, periodic = find_regions(pixels, False), find_regions(pixels, True)
    assert (walled.values.tolist(), walled.specks) == ([5, 5, 9, 9, 0], 2)
    assert periodic.values.tolist() == [5, 5, 9, 0]
    places = ([12, 12, 0, 29, 25], [3, 17, 12, 12, 22])
    assert walled.numbers[places].reshape(5, -1)[:, 0].tolist() == [1, 2, 3, 4, 5]
    with pytest.warns(sd.SimulationWarning, match="merged 2 speck"):
        shape_of(sd.Image(file=pixels.T, pixel_size=1)).labels()


def test_an_image_that_does_not_tile_has_a_membrane_on_the_frame():
    pixels = np.repeat([[1, 2, 3]], 8, axis=1).repeat(10, axis=0)
    image = sd.Image(file=pixels, pixel_size=1, boundary="periodic")
    assert shape_of(image).graph().interfaces.tolist() == [[0, 1], [0, 2], [1, 2]]


@pytest.mark.parametrize("boundary", ["wall", "periodic"])
@pytest.mark.parametrize("size", [(1, 1), (1, 40), (9, 7)])
def test_an_image_of_one_value(size, boundary):
    assert inspect(sd.Image(file=np.ones(size), pixel_size=1, boundary=boundary))[0] == []


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 10, 23, 34, 53, 72, 88, 130, 235])
def test_random_images(seed):
    assert inspect(random_image(seed))[0] == []


@pytest.mark.parametrize(
    ("name", "pixel", "sheath", "most"),
    [
        ("sub-rat3_sample-data9_SEM_seg-axonmyelin-manual.png", 0.1, 127, 25_000),
        ("rgb/mask.png", 0.07, 128, 25_000),
    ],
)
def test_real_masks_keep_their_volume_fractions(data, name, pixel, sheath, most):
    labels = {255: "in", sheath: "out", 0: "ecs"}
    shape = shape_of(sd.Image(file=data / "images" / name, labels=labels))
    mesh = shape.read(Fineness())
    assert len(mesh.points) < most
    for value, label in labels.items():
        inside = np.isin(mesh.tags, [n for n in mesh.labels if mesh.labels[n] == label])
        drawn = np.sum(shape.pixels == value) * pixel**2
        assert cell_volumes(mesh)[inside].sum() == pytest.approx(drawn, rel=0.005)


def test_a_volume_keeps_its_axes():
    voxels = np.zeros((6, 10, 14), int)
    voxels[1:4, 2:6, 3:11] = 4
    mesh = shape_of(sd.Image(file=voxels, pixel_size=[0.1, 0.2, 0.5], only="out")).read(Fineness())
    assert mesh.points.min(axis=0) == pytest.approx([0.3, 0.4, 0.5])
    assert mesh.points.max(axis=0) == pytest.approx([1.1, 1.2, 2])
