"""What `check` and a notebook say of a case, a result and a model."""

import numpy as np
import pytest
from helpers import PGSE, WATER, protocol

import spindoctor_fx as sd
from spindoctor_fx.case.keys import settings
from spindoctor_fx.driver.plan import Plan

BALL = sd.Layers(shape="sphere", radii=[5])
SERIES = sd.Solver(method="analytical")
SPHERES = {"shape": "sphere", "count": 3, "rmin": 1, "rmax": 2}
PACKED = "kind cells; shape sphere; count 3; rmin 1 µm; rmax 2 µm; dmin 0.1"


@pytest.mark.parametrize(
    ("spec", "line"),
    [
        (BALL, "kind layers; shape sphere; radii 5 µm"),
        (BALL.replace(bend=0.1), "kind layers; bend 0.1 1/µm; shape sphere; radii 5 µm"),
        (sd.Cells(shape="sphere", file="a.csv"), "kind cells; shape sphere; file a.csv"),
        (sd.Cells(**SPHERES), f"{PACKED}; dmax 0.2; seed 0"),
        (sd.Cells(**SPHERES, ecs="box"), f"{PACKED}; dmax 0.2; seed 0; ecs box; ecs_gap 0.3"),
        (
            sd.Cells(**SPHERES, ecs="periodic", volume_fraction=0.3),
            f"{PACKED}; seed 0; ecs periodic; volume_fraction 0.3",
        ),
        (sd.SWC(file="a.swc"), "kind swc; file a.swc; unit um"),
        (
            sd.Image(file="a.png", pixel_size="70 nm", labels={255: "in"}),
            "kind image; boundary wall; file a.png; pixel_size 0.07 µm; labels 255 = in; "
            "smooth true",
        ),
        (SERIES, "models btpde; accuracy 0.001; method analytical"),
        (sd.Output(), ""),
    ],
)
def test_only_the_keys_that_apply_are_listed(spec, line):
    assert settings(dict(spec)) == line


def test_storage_and_filters_have_units_and_many_sequences_a_line_each():
    block = {"small_delta": "5 ms", "big_delta": "15 ms"}
    first = {f"filter_{key}": time for key, time in block.items()}
    sequences = [sd.FEXI(filter_b=900, mixing_time=f"{t} ms", **first, **block) for t in (20, 90)]
    sequences += [sd.STEAM(**block), PGSE]
    rows = sd.Protocol(sequences=sequences, b=[0, 500], directions=3)
    text = sd.describe(sd.Case(geometry=BALL, tissue=WATER.replace(t1="1 s"), protocol=rows))
    lines = text.split("Sequences\n")[1].split("\nMesh")[0].splitlines()
    assert len(lines) == 4
    assert "filter_b 900 s/mm²; filter_small_delta 5000 µs" in lines[0]
    assert "mixing_time 90000 µs" in lines[1]
    assert "storage 5000 to 15000 µs" in lines[2]
    assert lines[3].endswith("6 measurements; b 0 and 500 s/mm²; 3 directions")
    assert "T1 1e+06 µs" in text
    assert "reduce" not in text


def test_a_notebook_shows_a_case_without_planning_it(monkeypatch):
    monkeypatch.delattr(Plan, "__init__")
    image = sd.Image(file=np.eye(300, dtype=int), pixel_size=1)
    tissue = sd.Tissue(diffusivity={"<b>x": 1e-3, "ecs": 2e-3}, t2="80 ms")
    case = sd.Case(geometry=image, tissue=tissue, protocol=protocol())
    shown = case._repr_html_()
    assert "diffusivity 1 µm²/ms (&lt;b&gt;x) and 2 µm²/ms (ecs); T2 80 ms" in shown
    assert "PGSE (δ = 10 ms; Δ = 13 ms)" in shown
    assert len(shown) < 2000
    assert len(repr(case)) < 200


def test_a_notebook_shows_the_first_numbers_of_a_result_and_the_ranges_of_a_model():
    result = sd.simulate(BALL, WATER, protocol(range(0, 2000, 100)), solver=SERIES)
    shown = result._repr_html_()
    assert f"<td>{result.attenuation.values[7]:.5g}</td>" in shown
    assert "The first 8 of 20 measurements" in shown
    assert repr(result) == "<Result of 20 measurements in 1 compartment>"
    disk, coarse = sd.Layers(shape="cylinder", radii=[2], height=1), sd.Solver(accuracy=0.05)
    case = sd.Case(geometry=disk, tissue=WATER, protocol=protocol([100], (1, 0, 0)), solver=coarse)
    assert "0.9 to 1.1" in sd.build_model(case, {"scale": (0.9, 1.1)})._repr_html_()
