"""Packings, their wraps and their numbering."""

import numpy as np
import pytest
import shapely
from helpers import WATER, protocol, relative, worst
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist, squareform

import spindoctor_fx as sd
from benchmarks.meshing import random_cells, volume_error
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.compartments import compartment_graph
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Sizing

AXONS = sd.Cells(shape="cylinder", height=3, count=3, rmin=2, rmax=4, ecs="tight")
SPHERES = AXONS.replace(shape="sphere", height=None)
COARSE = Sizing(20, 20, 0.5)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    shape=st.sampled_from([AXONS, SPHERES]),
    count=st.integers(2, 150),
    spread=st.sampled_from([1, 1.01, 2, 10]),
    dmin=st.sampled_from([0, 0.1, 2]),
    width=st.sampled_from([0, 0.01, 1]),
    seed=st.integers(0, 10**6),
)
def test_radii_and_gaps_stay_in_range(shape, count, spread, dmin, width, seed):
    cells = shape.replace(
        count=count, rmin=2, rmax=2 * spread, dmin=dmin, dmax=dmin + width, seed=seed
    )
    centres, radii = shape_of(cells).packing.centres, shape_of(cells).packing.radii
    gaps = squareform(pdist(centres)) - radii - radii[:, None] + np.diag(np.full(count, np.inf))
    nearest = gaps.min(axis=1) / (1 + spread)
    assert len(radii) == count
    assert 2 <= radii.min() <= radii.max() <= 2 * spread
    assert dmin - 1e-9 <= nearest.min() <= nearest.max() <= dmin + width + 1e-9


def test_the_seed_decides_the_packing():
    again, other = AXONS.replace(), AXONS.replace(seed=1)
    assert np.array_equal(shape_of(again).packing.centres, shape_of(AXONS).packing.centres)
    assert not np.allclose(shape_of(other).packing.centres, shape_of(AXONS).packing.centres)


@pytest.mark.parametrize("seed", [*range(20), 140])
def test_random_packings_have_sound_elements_and_true_volumes(seed):
    assert volume_error(random_cells(seed)) < 6e-4


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("wrap", ["tight", "convex_hull"])
def test_wraps_of_cylinders_against_shapely(seed, wrap):
    cells = AXONS.replace(count=30, seed=seed, ecs=wrap, dmax=0.2 + seed)
    enlarged = shape_of(cells).layout.enlarged
    ball = enlarged.rolling_radius() if wrap == "tight" else 0
    disks = shapely.buffer(shapely.points(enlarged.centres), enlarged.radii + ball, quad_segs=200)
    union = shapely.union_all(disks)
    closed = (
        shapely.Polygon(union.exterior).buffer(-ball, quad_segs=200) if ball else union.convex_hull
    )
    assert cell_volumes(shape_of(cells).section(COARSE)).sum() == pytest.approx(
        closed.area, rel=2e-4
    )


@pytest.mark.parametrize("wrap", ["tight", "convex_hull", "box"])
def test_equal_cells_in_rows(tmp_path, wrap):
    rows = [(x, y, 1) for x in (0, 2.5, 5) for y in (0, 2.5)]
    np.savetxt(tmp_path / "cells.csv", rows, delimiter=",")
    cells = sd.Cells(shape="cylinder", height=1, file=tmp_path / "cells.csv", ecs=wrap)
    area, hull = (
        cell_volumes(shape_of(cells).section(COARSE)).sum(),
        12.5 + 15 * 1.3 + np.pi * 1.3**2,
    )
    if wrap == "tight":
        assert 0.9 * hull < area < 0.99 * hull
    else:
        assert area == pytest.approx(11.2 * 8.7 if wrap == "box" else hull, rel=1e-4)


def test_the_hull_of_two_spheres_is_a_capsule():
    cells = SPHERES.replace(count=2, rmin=2, rmax=2, dmin=1, dmax=1, ecs="convex_hull", ecs_gap=0.5)
    assert cell_volumes(shape_of(cells).solid(COARSE)).sum() == pytest.approx(
        np.pi * (36 + 54), rel=1e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_wrap_of_spheres_keeps_its_gap_and_is_tight(seed):
    from spindoctor_fx.geometry.mesh.facets import facet_corners, find_walls

    cells = SPHERES.replace(count=8, seed=seed, dmax=0.2 + seed / 2)
    mesh = shape_of(cells).solid(COARSE)
    walls = find_walls(mesh)
    outer = walls.beyond < 0
    nodes = np.take_along_axis(mesh.corners[walls.cell], facet_corners(3)[walls.facet], 1)[outer]
    assert set(mesh.tags[walls.cell[outer]]) == {9}
    assert shape_of(cells).packing.nearest(mesh.points[nodes.ravel()])[0].min() == pytest.approx(
        0.9
    )
    hull = shape_of(cells.replace(ecs="convex_hull")).solid(COARSE)
    assert cell_volumes(mesh).sum() < 0.95 * cell_volumes(hull).sum()
    assert np.array_equal(compartment_graph(mesh).interfaces, shape_of(cells).graph().interfaces)


@pytest.mark.parametrize(
    ("cells", "labels", "boundaries"),
    [
        (AXONS, "out out ecs", "out-ecs cap out-ecs cap wall"),
        (
            AXONS.replace(inner_ratio=0.5),
            "in in out out ecs",
            "in-out cap out-ecs cap " * 2 + "wall",
        ),
        (
            SPHERES.replace(inner_ratio=0.5),
            "out out in in ecs",
            "out-ecs out-ecs in-out in-out wall",
        ),
    ],
)
def test_the_papers_numbering(cells, labels, boundaries):
    data = sd.simulate(cells.replace(count=2), WATER, protocol([0])).dataset
    assert data.label.values.tolist() == labels.split()
    assert data.boundary_label.values.tolist() == boundaries.split()
    assert data.boundary.values.tolist() == list(range(1, len(boundaries.split()) + 1))
    radius = data.cell_radius[1].item()
    area = 2 * np.pi * radius * (cells.height or 2 * radius)
    outer = data.boundary_area.values[data.boundary_label.values == "out-ecs"]
    assert outer[1] == pytest.approx(area, rel=5e-4)


def test_only_keeps_numbers_and_signals():
    whole = sd.simulate(AXONS.replace(inner_ratio=0.6), WATER, protocol())
    part = sd.simulate(AXONS.replace(inner_ratio=0.6, only=["in", "ecs"]), WATER, protocol())
    assert part.dataset.compartment.values.tolist() == [1, 2, 3, 7]
    assert abs(part.compartment_attenuation - whole.compartment_attenuation).max() < 3e-4


def test_narrow_gaps_are_resolved():
    cells = AXONS.replace(count=12, dmin=0.004, dmax=0.008, only="ecs")
    plain, fine = (
        sd.simulate(cells, WATER, protocol(), solver=sd.Solver(accuracy=a)) for a in (1e-3, 1e-6)
    )
    assert worst(relative(plain), relative(fine)) < 1e-3


def test_two_permeabilities_in_one_packing():
    tissue = sd.Tissue(
        diffusivity=2e-3, density={"ecs": 0}, permeability={"out-ecs": 1e-4, "2-4": 0}
    )
    result = sd.simulate(AXONS, tissue, protocol([0]))
    left = (result.compartment_signal[0].real / result.volume).values
    assert left[1] == pytest.approx(1)
    assert max(left[0], left[2]) < 0.8


def test_the_stored_cells_give_the_same_packing(tmp_path):
    first = sd.simulate(AXONS, WATER, protocol(), folder=tmp_path)
    again = sd.simulate(AXONS.replace(count=None, file=tmp_path / "cells.csv"), WATER, protocol())
    assert worst(relative(first), relative(again)) < 2e-5


@pytest.mark.parametrize(
    ("shape", "text"),
    [
        ("cylinder", "Radius [nm];Y;X\n1500;2,5;1\n\n500;0;7\n"),
        ("cylinder", "Number of cells:\n2\nDimension:\n2\nn x y r\n1 1 2.5 1.5\n2 7 0 0.5\n"),
        (
            "sphere",
            "Total number of ellipsoids:\n2\n\nEllipsoid 1:\nCenter, Normal, Radius\n"
            "1 2.5 0 0 0 1 1.5 1.5 1.5\n"
            "Ellipsoid 2:\nCenter, Normal, Radius\n7 0 0 0 0 1 .5 .5 .5\n",
        ),
    ],
)
def test_cell_files(tmp_path, shape, text):
    (tmp_path / "cells").write_text(text, encoding="utf-16")
    height = 1 if shape == "cylinder" else None
    packing = shape_of(sd.Cells(shape=shape, height=height, file=tmp_path / "cells")).packing
    assert packing.centres[:, :2].tolist() == [[1, 2.5], [7, 0]]
    assert packing.radii.tolist() == [1.5, 0.5]


def test_spindoctors_stored_description(data):
    file = data / "spindoctor_inputs" / "current_geometry"
    packing = shape_of(sd.Cells(shape="cylinder", height=10, file=file)).packing
    assert len(packing.radii) == 5
    assert [*packing.centres[0], packing.radii[0]] == pytest.approx(
        [-0.436002, -4.517705, 3], abs=1e-6
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,r\n0,0,1\n5,5,1\n1.5,0,1\n", "lines 2 and 4: these cells overlap by 0.5"),
        ("0 0 1\n3 0 -1\n", "line 2: the radius"),
        ("0 0 0 1\n", "x, y, r for cylinders"),
        ("a,b,c\n0,0,1\n", "name the columns"),
    ],
)
def test_bad_cell_files(tmp_path, text, message):
    (tmp_path / "cells.csv").write_text(text)
    with pytest.raises(sd.InputError, match=message):
        sd.simulate(
            sd.Cells(shape="cylinder", height=1, file=tmp_path / "cells.csv"), WATER, protocol()
        )


@pytest.mark.parametrize(
    "changes",
    [{"rmax": 1}, {"dmax": 0}, {"ecs_gap": 0}, {"only": "in"}, {"count": None}, {"inner_ratio": 1}],
)
def test_what_cannot_be_built_is_refused(changes):
    with pytest.raises(sd.InputError) as caught:
        AXONS.replace(**changes)
    assert caught.value.key in changes


def test_touching_cells_are_parted_with_a_warning():
    with pytest.warns(sd.SimulationWarning, match="cells touch"):
        result = sd.simulate(AXONS.replace(dmin=0, dmax=0, ecs="box", ecs_gap=0), WATER, protocol())
    assert result.volume.values[:3] == pytest.approx(
        3 * np.pi * result.dataset.cell_radius.values**2, rel=2e-4
    )
