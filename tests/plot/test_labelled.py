"""Figures of tissue with many compartments: by label, flat, cut open, and over its image."""

import numpy as np
import pytest
from helpers import WATER, as_geometry, box_mesh, cli, protocol, read_csv
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

import spindoctor_fx as sd
from spindoctor_fx.geometry.files import read_mesh
from spindoctor_fx.geometry.mesh.sections import crossings, wall_triangles
from spindoctor_fx.geometry.mesh.simplex import cell_volumes

ODD = r"_$\x$"
IN, ECS = to_rgb("#e0705c"), to_rgb("#9cc8e6")

pytestmark = pytest.mark.filterwarnings("ignore:.*merged 1 speck", "ignore:with mesh.degree")


def drawing():
    """A frame of 12 × 8 µm with an axon, a block to leave out, a speck and 16 small squares."""
    pixels = np.zeros((32, 48), np.uint8)
    pixels[2:10, 2:18], pixels[2:10, 30:42], pixels[13, 24] = 1, 2, 1
    for y in (17, 25):
        for x in range(1, 48, 6):
            pixels[y : y + 4, x : x + 4] = 3
    return pixels


def image(file):
    labels, only = {1: "in", 2: "out", 3: "_small", 0: "ecs"}, ["in", "_small", "ecs"]
    keys = {"pixel_size": 0.25, "height": 2, "boundary": "mirror", "smooth": False}
    return sd.Image(file=file, labels=labels, only=only, **keys)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    np.save(file := tmp_path_factory.mktemp("image") / "tissue.npy", drawing())
    return sd.Case(
        geometry=image(file),
        tissue=WATER.replace(density={"in": 0.25}),
        protocol=protocol(b=(0, 100), direction=(1, 0, 0)),
        mesh=sd.MeshOptions(degree=1),
        output=sd.Output(fields=True),
    )


@pytest.fixture(scope="module")
def result(case):
    return sd.simulate(case)


def colours_at(figure, *places):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    x, y = figure.axes[0].transData.transform(places).astype(int).T
    return np.asarray(canvas.buffer_rgba())[::-1][y, x, :3] / 255


def legend_of(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def test_check_and_the_result_give_fractions_of_the_frame(case, result):
    text = sd.describe(case)
    assert "in: 1 compartment; 16 µm³; volume fraction 0.0833; area per volume 1.5 /µm" in text
    assert "out: 1 compartment, left out" in text
    assert result.by_label.volume_fraction.values == pytest.approx(np.array([8, 16, 66]) / 96)


def test_a_section_is_flat_and_without_its_mirror_images(result):
    figure = sd.plot.surfaces(result)
    assert [*figure.axes[0].get_xlim(), *figure.axes[0].get_ylim()] == pytest.approx(
        [0, 12, 8, 0], abs=0.2
    )
    found = colours_at(figure, (2, 1.5), (6, 1.5), (9, 1.5))
    assert found == pytest.approx(np.array([IN, ECS, (1, 1, 1)]), abs=0.01)
    assert legend_of(figure) == ["in (1)", "_small (16)", "ecs (1)"]
    assert legend_of(sd.plot.mesh(result, compartments=[1])) == ["in (1)"]
    scene = sd.plot.mesh(result, flat=False)
    assert scene.meshes[0].bounds == pytest.approx((0, 12, 0, 8, -1, 1))
    scene.close()


def test_a_flat_magnetization_has_its_values_in_their_places(result):
    figure = sd.plot.magnetization(result, measurement=1)
    assert figure.axes[0].get_xlim()[1] == pytest.approx(12, abs=0.2)
    expected = figure.axes[0].collections[0].to_rgba(np.array([0.25, 1]))[:, :3]
    assert colours_at(figure, (2, 1.5), (6, 1.5)) == pytest.approx(expected, abs=0.01)
    figure.close()


def test_charts_pool_many_compartments(result, tmp_path):
    data = result.dataset.drop_dims("label_name")
    data = data.assign_coords(label=data.label.where(data.label != "_small", ODD))
    result = sd.Result(data, result.run, None)
    [axes] = sd.plot.adc(result, tmp_path / "adc.png").axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["in", ODD, "ecs", "all"]
    adc = 1e3 * result.by_label.adc.values.ravel()
    assert [bar.get_height() for bar in axes.patches[:3]] == pytest.approx(adc)
    _, bars, curves = sd.plot.labels(result, tmp_path / "labels.png").axes
    assert [bar.get_height() for bar in bars.patches] == pytest.approx(adc)
    assert curves.lines[2].get_ydata() == pytest.approx(result.by_label.attenuation[:, 2].values)


def test_outlines_lie_on_the_pixels_of_an_array(case):
    figure = sd.plot.outlines(case.replace(geometry=image(drawing())))
    assert {"out: left out", "merged specks (1 pixels)"} < set(legend_of(figure))
    axon, wall, speck = colours_at(figure, (2, 1.5), (4.5, 1.5), (6.125, 3.375))
    assert axon == pytest.approx(IN, abs=0.01)
    assert wall.max() < 0.3
    assert speck == pytest.approx([0.85, 0, 0.75], abs=0.01)


@pytest.mark.parametrize("change", ["none", "changed", "cannot be read"])
def test_a_stored_run_shows_only_its_own_image(result, tmp_path, change):
    text, file = result.dataset.attrs["case"], tmp_path / "moved.npy"
    [line] = [line for line in text.splitlines() if line.startswith("file = ")]
    result.save(tmp_path)
    stored = sd.load_result(tmp_path)
    stored.dataset.attrs["case"] = text.replace(line, f"file = '{file}'")
    if change != "cannot be read":
        np.save(file, drawing() if change == "none" else drawing()[::-1])
    if change == "none":
        assert "in (1)" in legend_of(sd.plot.outlines(stored))
    else:
        with pytest.raises(sd.InputError, match=change):
            sd.plot.outlines(stored)
    if change == "cannot be read":
        with pytest.warns(sd.SimulationWarning, match="outlines over the image are left out"):
            page = sd.plot.report(stored, tmp_path).read_text()
        assert "By label" in page
        assert "Outlines" not in page


def test_the_command_draws_a_case_without_solving(case, tmp_path):
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    cli("plot", "case.toml", "-o", "look", cwd=tmp_path)
    pictures = {file.stem for file in (tmp_path / "look" / "figures").iterdir()}
    assert pictures == {"outlines", "surfaces", "mesh"}


def test_a_section_is_written_as_prisms_within_the_frame(case, tmp_path):
    sd.write_mesh(case, tmp_path / "prisms.msh")
    mesh = read_mesh(tmp_path / "prisms.msh")
    assert cell_volumes(mesh).sum() == pytest.approx(2 * 90)
    assert len(mesh.labels) == 18


def test_endless_water_has_no_boundaries(tmp_path):
    water = sd.Image(file=np.zeros((4, 4), int), pixel_size=1, boundary="mirror")
    result = sd.simulate(water, WATER, protocol(b=(100,)), folder=tmp_path)
    assert result.attenuation.item() == pytest.approx(np.exp(-0.2), abs=1e-3)
    assert read_csv(tmp_path / "boundaries.csv") == []


def test_a_slice_of_the_walls_has_their_length():
    mesh = box_mesh((4, 2, 3), (4, 2, 3), lambda centres: 1 + (centres[:, 0] > 1))
    for level in (1, 1.3):  # Through nodes, and between them.
        segments = crossings(wall_triangles(mesh), 2, level)
        assert np.linalg.norm(np.diff(segments, axis=1), axis=2).sum() == pytest.approx(12 + 2)


def test_cells_that_fill_their_box_are_cut_open(tmp_path):
    mesh = box_mesh((3, 3, 3), (3, 3, 3), lambda centres: 1 + centres.astype(int) @ [1, 3, 9])
    mesh.labels[14] = ODD
    case = sd.Case(
        geometry=as_geometry(mesh, tmp_path / "a.msh"), tissue=WATER, protocol=protocol()
    )
    scene = sd.plot.surfaces(case)
    red, green, blue = scene.screenshot()[300:560, 500:700].astype(int).transpose(2, 0, 1)
    assert np.mean((blue > green + 20) & (red > green)) > 0.05  # The middle cell alone is violet.
    scene.close()
    with pytest.raises(sd.InputError, match="changes along z"):
        sd.plot.mesh(case, flat=True)
