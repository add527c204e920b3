"""The volumes and areas by label that `check` reports."""

import re

import numpy as np
import pytest
from helpers import WATER, as_geometry, box_mesh, protocol

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.measures import Measures
from spindoctor_fx.geometry.mesh.summary import summarise
from spindoctor_fx.geometry.sizing import Sizing

AXONS = {"shape": "cylinder", "count": 4, "rmin": 1, "rmax": 2, "height": 4}
BALLS = {"shape": "sphere", "count": 2, "rmin": 1, "rmax": 2}


def described(geometry):
    text = sd.describe(sd.Case(geometry=geometry, tissue=WATER, protocol=protocol()))
    return re.search(r"(?s)Labels\n(.*?)\nCompartments", text)[1].replace("  ", "").splitlines()


def test_check_gives_the_formulas_for_layers():
    assert described(sd.Layers(shape="sphere", radii=[1, 2])) == [
        "2 compartments and 1 membrane; 33.51 µm³ in all",
        "in: 1 compartment; 4.1888 µm³; volume fraction 0.1250; area per volume 3 /µm",
        "out: 1 compartment; 29.322 µm³; volume fraction 0.8750; area per volume 2.143 /µm",
    ]
    [_, line] = described(sd.Layers(shape="cylinder", radii=[4], height=10))
    assert line.endswith("area per volume 0.7 /µm, or 0.5 /µm without the ends")


def test_fractions_are_of_the_periodic_box_even_if_labels_are_left_out():
    cells = sd.Cells(**AXONS, ecs="periodic", volume_fraction=0.5, inner_ratio=0.6, only="in")
    [whole, axons] = described(cells)
    assert whole.endswith("in the box")
    assert re.match(r"in: 4 compartments; .* fraction 0.1800; area per volume [\d.]+ /µm$", axons)


def test_nested_spheres_take_their_space_from_the_one_around():
    spheres = [(4, 0, "cell"), (1, -2, "part"), (2, 1.5, "part")]
    tables = [
        {"kind": "sphere", "radius": r, "centre": (x, 0, 0), "label": n} for r, x, n in spheres
    ]
    assert described(sd.Shapes(shape=tables))[1].endswith(
        f"volume fraction {55 / 64:.4f}; area per volume {3 * 21 / 55:.4g} /µm"
    )


def test_check_measures_an_imported_mesh(tmp_path):
    mesh = box_mesh((4, 1, 1), (4, 1, 1), lambda centres: 1 + centres[:, 0].astype(int))
    mesh.labels.update({1: "end", 4: "end"})
    assert described(as_geometry(mesh, tmp_path / "bar.msh"))[:2] == [
        "4 compartments and 3 membranes; 4 µm³ in all",
        "end: 2 compartments; 2 µm³; volume fraction 0.5000; area per volume 6 /µm",
    ]


@pytest.mark.parametrize(
    "geometry",
    [
        sd.Cells(**AXONS, ecs="tight", inner_ratio=0.7),
        sd.Cells(**AXONS, ecs="periodic", volume_fraction=0.4),
        sd.Cells(**AXONS | {"count": 2}, ecs="box", twist=0.1, bend=0.1),
        sd.Cells(**BALLS, ecs="box", twist=0.15),
        sd.Cells(**BALLS, ecs="tight"),
        sd.Cells(**BALLS, ecs="convex_hull", only="ecs"),
        sd.Layers(shape="sphere", radii=[1, 2], bend=0.15, twist=0.2),
    ],
    ids=lambda geometry: f"{geometry.shape}-{getattr(geometry, 'ecs', 'layers')}",
)
def test_integrals_over_the_walls_agree_with_a_mesh(geometry):
    shape, sizing = shape_of(geometry), Sizing(3, 3, 0.6)
    if shape.straight:
        summary = summarise(shape.section(sizing)).extruded(shape.height, shape.capped)
    else:
        summary = summarise(shape.solid(sizing))
    found, meshed = shape.measures(), Measures.of_mesh(summary, shape.graph().labels)
    for label, volume in meshed.volumes.items():
        ends = 2 * volume / shape.height if shape.capped else 0
        assert np.array([found.volumes[label], found.areas[label] + ends]) == pytest.approx(
            [volume, meshed.areas[label]], rel=3e-3
        )
