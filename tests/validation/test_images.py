"""Signals of 2D images, against exact answers and finite volumes on the pixels."""

import numpy as np
import pytest
from helpers import WATER, cli, protocol
from reference import radial

import spindoctor_fx as sd

RAT = "images/sub-rat3_sample-data9_SEM_seg-axonmyelin-manual.png"
LEAKY = sd.Tissue(diffusivity=2e-3, permeability=5e-5)
B = (500, 1500, 4000)


def plane(count, turn=0):
    y, x = np.mgrid[:count, :count] + 0.5 - count / 2
    return (x + 1j * y) * np.exp(-1j * np.radians(turn))


def drawn_disk(radius):
    """A disk of 4 µm in a ring of 6 µm; and the radii that the pixels' areas give."""
    away = np.abs(plane(3 * radius + 6) - (0.2 + 0.3j))
    pixels = np.select([away < radius, away < 1.5 * radius], [2, 1])
    image = sd.Image(file=pixels, pixel_size=4 / radius, labels={2: "in"}, only=["in", "out"])
    return image, [4 / radius * np.sqrt(np.sum(pixels > n) / np.pi) for n in (1, 0)]


def exact_disk(radii):
    layers = sd.Layers(shape="cylinder", radii=radii, height=1)
    return sd.simulate(layers, LEAKY, protocol(B), solver=sd.Solver(method="analytical"))


@pytest.mark.parametrize("radius", [15, 30])
def test_a_permeable_disk(radius):
    image, radii = drawn_disk(radius)
    found, exact = sd.simulate(image, LEAKY, protocol(B)), exact_disk(radii)
    assert found.attenuation.values == pytest.approx(exact.attenuation.values, abs=3e-3)
    assert found.volume.values == pytest.approx(exact.volume.values[::-1], rel=1e-6)


@pytest.mark.parametrize("turn", [0, 30])
def test_a_rectangle_turned_with_the_gradient(turn):
    z = plane(70, turn)
    pixels = (np.abs(z.real) < 25) & (np.abs(z.imag) < 15)
    image = sd.Image(file=pixels, pixel_size=0.2, only="out")
    direction = (np.cos(np.radians(turn + 20)), np.sin(np.radians(turn + 20)), 0)
    unturned = (np.cos(np.radians(20)), np.sin(np.radians(20)), 0)
    exact = radial.box_signal((10, 6, 1), radial.pgse(10_000, 13_000), B, unturned, 2e-3)
    found = sd.simulate(image, WATER, protocol(B, direction)).attenuation.values
    assert found == pytest.approx(exact.real, abs=3e-3)


@pytest.mark.filterwarnings("ignore:tissue.permeability")
def test_a_mirrored_image_with_transparent_membranes_is_free_water():
    z = plane(40)
    pixels = (np.abs(z - 5) < 9) + 2 * (np.abs(z + 18 + 9j) < 10)
    image = sd.Image(file=pixels, pixel_size=0.2, boundary="mirror")
    tissue, b = sd.Tissue(diffusivity=2e-3, permeability=10), np.array([300, 1000])
    found = sd.simulate(image, tissue, protocol(b, (1, 2, 1))).attenuation.values
    assert found == pytest.approx(np.exp(-2e-3 * b), abs=1e-3)


@pytest.mark.parametrize("shift", [0, 21])
def test_a_square_array_has_rayleighs_adc(shift):
    """The frame may cut the cylinder anywhere."""
    pixels = np.roll(np.abs(plane(60)) < 22, (shift, -shift), axis=(0, 1))
    image = sd.Image(file=pixels, pixel_size=1 / 30, boundary="periodic", only="ecs")
    long = sd.PGSE(small_delta="20 ms", big_delta="200 ms")
    result = sd.simulate(
        image, WATER, protocol([0], (1, 0, 0), long), solver=sd.Solver(models=["hadc"])
    )
    f = pixels.mean()
    conductivity = 1 - 2 * f / (1 + f - 0.305827 * f**4 - 0.013362 * f**8)
    assert result.adc.item() == pytest.approx(2e-3 * conductivity / (1 - f), rel=0.01)


def test_the_axons_of_the_rat(data):
    """The reference is from finite volumes on the pixels."""
    image = sd.Image(file=data / RAT, labels={255: "in", 127: "out", 0: "ecs"}, only="in")
    sequence = sd.PGSE(small_delta="5 ms", big_delta="20 ms")
    scan = sd.Protocol(sequences=sequence, b=[4000, 20_000], directions=np.eye(3)[:2])
    with pytest.warns(sd.SimulationWarning, match="21 speck"):
        result = sd.simulate(image, WATER, scan)
    assert len(result.volume) == 580
    assert result.volume.sum() == pytest.approx(1257, abs=0.5)
    assert result.attenuation.values == pytest.approx([0.9763, 0.9033, 0.9814, 0.9227], abs=0.01)


def test_an_array_on_two_ranks(tmp_path):
    image, radii = drawn_disk(15)
    case = sd.Case(geometry=image, tissue=LEAKY, protocol=protocol(B))
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    cli("run", tmp_path / "case.toml", "-o", tmp_path / "out", ranks=2)
    found = sd.load_result(tmp_path / "out").attenuation.values
    assert found == pytest.approx(exact_disk(radii).attenuation.values, abs=3e-3)
