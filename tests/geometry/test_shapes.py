"""Free shapes: their keys, how they lie to each other, and their meshes."""

import numpy as np
import pytest
from helpers import ROOT, WATER, protocol
from scipy.spatial.transform import Rotation
from scipy.special import ellipe, elliprg

import spindoctor_fx as sd
from spindoctor_fx.driver.description import solid_mesh
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.compartments import compartment_graph
from spindoctor_fx.geometry.mesh.simplex import cell_volumes, distortion
from spindoctor_fx.geometry.mesh.summary import slanted_normals

BALL = 4 * np.pi / 3
TURN = [20, 35, 50]


def sphere(radius, centre=(0, 0, 0), **keys):
    return {"kind": "sphere", "radius": radius, "centre": centre, **keys}


def box(size, centre=(0, 0, 0), **keys):
    return {"kind": "box", "size": size, "centre": centre, **keys}


def cylinder(radius, height, centre=(0, 0, 0), **keys):
    return {"kind": "cylinder", "radius": radius, "height": height, "centre": centre, **keys}


def case_of(*shapes, tissue=WATER, **keys):
    return sd.Case(geometry=sd.Shapes(shape=shapes, **keys), tissue=tissue, protocol=protocol())


def meshed(*shapes, **keys):
    mesh = solid_mesh(case_of(*shapes, **keys))
    assert distortion(mesh).min() > 0
    return mesh


def volumes(mesh):
    return np.bincount(mesh.tags, cell_volumes(mesh))[sorted(mesh.labels)]


def areas(mesh):
    tensors = np.tile(np.eye(3), (len(mesh.labels), 1, 1))
    return np.trace(slanted_normals(mesh, tensors), axis1=1, axis2=2)


def membranes(mesh):
    graph = compartment_graph(mesh)
    return graph.numbers[graph.interfaces].tolist()


@pytest.mark.parametrize(
    ("keys", "volume", "area"),
    [
        (
            {"kind": "ellipsoid", "radius": [3, 1, 2]},
            6 * BALL,
            24 * np.pi * elliprg(1 / 9, 1, 0.25),
        ),
        ({"kind": "ellipsoid", "size": [1, 12, 1]}, 1.5 * BALL, 6 * np.pi * elliprg(4, 4, 1 / 36)),
        ({"kind": "cylinder", "radius": 1, "height": 3}, 3 * np.pi, 8 * np.pi),
        ({"kind": "cylinder", "size": [2, 4, 3]}, 6 * np.pi, 4 * np.pi + 24 * ellipe(0.75)),
        ({"kind": "box", "size": [1, 2, 3]}, 6, 22),
    ],
)
def test_turned_shapes_have_their_volume_area_and_axes(keys, volume, area):
    mesh = meshed(keys | {"centre": [5, -7, 9], "rotation": TURN})
    assert volumes(mesh) == pytest.approx(volume, rel=1e-4)
    assert areas(mesh) == pytest.approx(area, rel=2e-4)
    own = Rotation.from_euler("xyz", TURN, degrees=True).inv().apply(mesh.points - [5, -7, 9])
    size = keys.get("size") or ([2, 2, 3] if "height" in keys else [6, 2, 4])
    assert np.ptp(own, axis=0) == pytest.approx(size, rel=0.01)


def test_an_overlap_belongs_to_the_smaller_shape_in_either_order():
    lens = np.pi * (2 + 1 - 2) ** 2 * (2**2 + 2 * 2 * (2 + 1) - 3 * (2 - 1) ** 2) / (12 * 2)
    large, small, expected = sphere(2), sphere(1, [2, 0, 0]), [8 * BALL - lens, BALL]
    assert volumes(meshed(large, small)) == pytest.approx(expected, rel=1e-4)
    assert volumes(meshed(small, large)) == pytest.approx(expected[::-1], rel=1e-4)
    assert volumes(meshed(box(2), box(2, [1, 1, 0]))) == pytest.approx([6, 8])


def test_shared_faces_are_membranes_and_shared_edges_are_not():
    mesh = meshed(box(2), box(2, [2, 0, 0]), box(2, [2, 2, 0]), cylinder(0.5, 1, [0, 0, 1.5]))
    assert membranes(mesh) == [[1, 2], [1, 4], [2, 3]]
    assert volumes(mesh) == pytest.approx([8, 8, 8, np.pi / 4], rel=1e-4)


@pytest.mark.parametrize(
    ("shapes", "shared"),
    [
        ([sphere(2), sphere(1, [3, 0, 0])], []),
        ([sphere(2), sphere(1, [0, 1, 0])], [[1, 2]]),
        ([box([4, 6, 1]), cylinder(1, 1, [1, 0, 0])], [[1, 2]]),
    ],
)
def test_tangent_shapes_are_parted(shapes, shared):
    with pytest.warns(sd.SimulationWarning, match=r"shape\(s\) 2 touch"):
        mesh = meshed(*shapes)
    assert membranes(mesh) == shared
    radius, power = 0.999, 3 - ("height" in shapes[1])
    assert volumes(mesh)[1] == pytest.approx((BALL if power == 3 else np.pi) * radius**power, 3e-4)


def test_three_surfaces_that_cross_leave_the_volumes_that_points_count():
    shapes = [box([5, 4, 4], rotation=TURN), sphere(2, [1.5, 1, 0]), cylinder(1, 5, [1, -0.4, 1])]
    points = np.random.default_rng(0).uniform(-4, 4, (1_000_000, 3))
    own = Rotation.from_euler("xyz", TURN, degrees=True).inv().apply(points)
    tags = (np.abs(own) < [2.5, 2, 2]).all(axis=1).astype(int)
    tags[np.linalg.norm(points - [1.5, 1, 0], axis=1) < 2] = 2
    tags[
        (np.linalg.norm(points[:, :2] - [1, -0.4], axis=1) < 1) & (abs(points[:, 2] - 1) < 2.5)
    ] = 3
    assert volumes(meshed(*shapes)) == pytest.approx(np.bincount(tags)[1:] * 512e-6, rel=0.015)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_default_labels_are_those_of_layers(count):
    radii = range(1, count + 1)
    layers = shape_of(sd.Layers(shape="sphere", radii=list(radii))).graph()
    graph = shape_of(sd.Shapes(shape=[sphere(radius) for radius in radii])).graph()
    assert graph.labels == layers.labels
    assert graph.interfaces.tolist() == layers.interfaces.tolist()


def test_a_cell_without_a_nucleus_is_labelled_like_one_with_it():
    shapes = [sphere(1, [3, 0, 0]), sphere(9), sphere(2, [3, 0, 0]), sphere(2, [-3, 0, 0])]
    assert shape_of(sd.Shapes(shape=shapes)).graph().labels == ("in", "ecs", "out", "out")


@pytest.mark.parametrize(("inner", "hole"), [(sphere(1), BALL), (box(1), 1)])
def test_only_leaves_holes_and_keeps_numbers(inner, hole):
    shapes = [inner | {"label": "Nucleus"}, sphere(2, label="Cell body"), sphere(3)]
    tissue = sd.Tissue(diffusivity={"nucleus": 1e-3, "CELL BODY": 2e-3})
    mesh = meshed(*shapes, only="Cell body", tissue=tissue)
    assert mesh.labels == {2: "cell body"}
    assert volumes(mesh) == pytest.approx(8 * BALL - hole, rel=1e-4)


@pytest.mark.parametrize("shape", [sphere(2, [0, 0, 3]), cylinder(2, 4, [0, 0, 3])])
def test_bend_and_twist_move_a_shape_and_keep_its_volume(shape):
    straight, bent = meshed(shape), meshed(shape, bend=0.05, twist=0.2)
    assert volumes(bent) == pytest.approx(volumes(straight), rel=5e-4)
    x, y, z = bent.points.T
    assert np.hypot(x - 0.05 * z**2, y).max() == pytest.approx(2, rel=2e-3)


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([], "shape: must have at least 1"),
        ([sphere(1), {"kind": "cone", "size": 1}], r"shape\[2\].kind: must be 'sphere'"),
        ([{"kind": "box"}], r"shape\[1\].size: is required"),
        ([{"kind": "box", "radius": 1}], "radius: a box has none"),
        ([sphere(1, size=2)], "not both"),
        ([sphere([1, 2, 3])], 'use kind = "ellipsoid"'),
        ([sphere(1, height=2)], "height: goes only with"),
        ([{"kind": "cylinder", "radius": 1}], "height: is required"),
        ([box([1, 2])], "size: needs one length, or 3"),
        ([box([1, -2, 1])], r"size\[2\]: must be greater than 0"),
        ([box(1, [1, 2])], "centre: needs three values"),
        ([box(1, center=[1, 2, 3])], "did you mean 'centre'"),
        ([box(1, rotation=[0, 0, "3 um"])], r"rotation\[3\]: .* converts to deg"),
        ([box(1, label="2")], "label: must be a name"),
        ([box([1, 2, 3]), box([2, 1, 3], rotation=[0, 0, 90])], r"\[2\]: is the same as shape 1"),
        ([box(2), *(box([1, 2, 2], [x, 0, 0]) for x in (-0.5, 0.5))], r"\[1\]: is wholly hidden"),
        ([cylinder(0.002, 500)], "geometry.shape: these surfaces take about"),
        ([box(100), sphere(1e-5)], r"shape\[2\]: is 2e-05 µm thick"),
    ],
)
def test_faults_name_the_shape_and_the_cure(shapes, message):
    with pytest.raises(sd.InputError, match=message):
        sd.describe(case_of(*shapes))


def test_a_size_in_metres_draws_a_warning():
    with pytest.warns(sd.SimulationWarning, match='geometry.shape: .* did you mean "5e-06 m"'):
        sd.describe(case_of(sphere(5e-6)))


def test_the_manuals_case_is_read_changed_and_written(tmp_path):
    file = tmp_path / "cell.toml"
    file.write_text((ROOT / "docs" / "shapes.md").read_text().split("```")[1].removeprefix("toml"))
    case = sd.load_case(
        file, ["geometry.shape.2.radius=2.5", 'geometry.shape[3].rotation.1="1 rad"']
    )
    assert case.geometry.shape[1].radius == (2.5,)
    assert case.geometry.shape[2].rotation == pytest.approx([np.degrees(1), 90, 30])
    with pytest.raises(sd.InputError, match=r"cell.toml: geometry.shape\[3\].height: must be gr"):
        sd.load_case(file, ["geometry.shape.3.height=0"])
    with pytest.raises(sd.InputError, match=r"cell.toml: geometry.only: .* did you mean 'nucleus'"):
        sd.load_case(file, ["geometry.only=nucleos"])
    for defaults in (False, True):
        file.write_text(text := sd.to_toml(case, defaults))
        assert text.count("[[geometry.shape]]") == 3
        assert sd.load_case(file).geometry.shape == case.geometry.shape
