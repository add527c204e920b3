"""A geometry with `scale = 2` gives what one gives that is drawn twice as large."""

import re

import meshio
import numpy as np
import pytest
from helpers import as_geometry, box_mesh, protocol, read_csv

import spindoctor_fx as sd
from spindoctor_fx.plot.subject import Subject

pytestmark = pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")

SIZES = ("volume", "area", "boundary_area", "cell_centre", "cell_radius", "box")
SIZES += ("label_volume", "label_area", "label_volume_fraction")


def geometry_of(kind, s, folder):
    if kind == "layers":
        return sd.Layers(shape="cylinder", radii=[s, 2 * s], height=s)
    if kind == "periodic":
        keys = {"rmin": s, "rmax": 1.5 * s, "height": s, "box": [6 * s, 6 * s]}
        return sd.Cells(shape="cylinder", count=2, ecs="periodic", **keys)
    if kind == "image":
        y, x = np.mgrid[-8:8, -8:8] + 0.5
        return sd.Image(file=np.hypot(x, y) < 5, pixel_size=0.25 * s, height=s)
    mesh = box_mesh((4 * s, s, s), (4, 1, 1), lambda centres: 1 + (centres[:, 0] > s))
    return as_geometry(mesh, folder / f"box{s}.msh")


@pytest.fixture(params=["layers", "periodic", "image", "mesh"])
def cases(request, tmp_path):
    small, large = (geometry_of(request.param, s, tmp_path) for s in (1, 2))
    case = sd.Case(
        geometry=large,
        tissue=sd.Tissue(diffusivity=2e-3, permeability=1e-5, relaxivity=1e-5),
        protocol=protocol([2000], (1, 0, 0), sd.PGSE(small_delta=2000, big_delta=4000)),
        solver=sd.Solver(models=["btpde", "hadc", "sta", "karger"]),
    )
    return case.replace(geometry=small.replace(scale=2)), case


def extent(points):
    return np.array([points.min(axis=0), points.max(axis=0)])


def test_results_and_their_pictures(cases, tmp_path):
    sd.simulate(cases[0], output=sd.Output(fields=True), folder=tmp_path / "out")
    scaled = sd.load_result(tmp_path / "out")
    large = sd.simulate(cases[1], output=sd.Output(fields=True))
    found, expected = scaled.dataset, large.dataset
    for name in (name for name in SIZES if name in expected):
        assert found[name].values == pytest.approx(expected[name].values, rel=1e-3), name
    for name in ("compartment_signal", "karger_signal", "compartment_adc"):
        own = expected[name].values
        assert found[name].values == pytest.approx(own, rel=3e-3, abs=1e-3 * abs(own).min()), name
    for name in {"frame", "height"} & expected.attrs.keys():
        assert found.attrs[name] == pytest.approx(expected.attrs[name])
    for measure in (
        lambda result: result.dataset.position.values,
        lambda result: result.magnetization.values[0, -1].real,
        lambda result: Subject(result).solid().points,
    ):
        assert extent(measure(scaled)) == pytest.approx(extent(measure(large)), abs=0.03)
    if "box" in expected:
        radii = [float(row["r"]) for row in read_csv(tmp_path / "out" / "cells.csv")]
        assert radii == pytest.approx(expected.cell_radius.values)
    swept = sd.sweep(cases[0], {"scale": [2, 1]}, folder=tmp_path / "sweep")
    for name in (name for name in SIZES if name in expected):
        assert swept[name].values[0] == pytest.approx(expected[name].values, rel=1e-3), name
    assert swept.volume.values[0] == pytest.approx(8 * swept.volume.values[1])
    assert swept.label_volume_fraction.values.sum(axis=1) == pytest.approx(1, abs=1e-6)


def test_what_is_said_written_and_drawn_of_a_case(cases, tmp_path):
    numbers, extents, drawn = [], [], []
    for case in cases:
        labels = sd.describe(case).split("Labels")[1].split("Compartments")[0]
        numbers.append([float(word) for word in re.findall(r"\d+\.?\d*", labels)])
        sd.write_mesh(case, tmp_path / "mesh.vtu")
        extents.append(extent(meshio.read(tmp_path / "mesh.vtu").points))
        if case.geometry.kind == "image":
            drawn.append(sd.plot.outlines(case).axes[0].images[0].get_extent())
        elif case.geometry.kind == "layers":
            drawn.append(tuple((scene := sd.plot.cells(case)).meshes[0].bounds))
            scene.close()
    assert numbers[0] == pytest.approx(numbers[1], rel=2e-3)
    assert extents[0] == pytest.approx(extents[1], abs=0.03)
    assert drawn[:1] == drawn[1:]


@pytest.mark.parametrize("kind", ["layers", "mesh"])
def test_sizes_are_plausible_or_not_at_their_scale(kind, tmp_path, recwarn):
    tiny = geometry_of(kind, 0.01, tmp_path)
    case = sd.Case(geometry=tiny, tissue=sd.Tissue(diffusivity=2e-3), protocol=protocol())
    for scale, warned in ((1, True), (200, False), (2, kind == "mesh"), (0.5, True)):
        recwarn.clear()
        sd.describe(case.replace(geometry=tiny.replace(scale=scale)))
        assert any("implausible" in str(w.message) for w in recwarn) == warned
