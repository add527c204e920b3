"""Surfaces and neurons from several files, their unions, and the space around them."""

import numpy as np
import pytest
from helpers import WATER, as_geometry, box_mesh, protocol
from manifold3d import Manifold
from reference import radial
from reference.shapes import boxes, halves, ply_bytes, stl_bytes

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.facets import outer_facets
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.shells import Shell


def saved(file, *pairs):
    """Write boxes, each given by its lowest corner and its sides."""
    file.parent.mkdir(exist_ok=True)
    points, quads = boxes(*pairs)
    write = stl_bytes if file.suffix == ".stl" else ply_bytes
    file.write_bytes(write(points, halves(quads)))
    return file


def ball(file, radius, centre=(0, 0, 0)):
    solid = Manifold.sphere(1, 24)
    size = radius * (4 / 3 * np.pi / solid.volume()) ** (1 / 3)
    shell = Shell.of(solid.scale([size] * 3).translate(centre))
    file.write_bytes(ply_bytes(shell.points, shell.triangles))
    return file


def rod(file, start, end, radius=1):
    rows = [[1, 3, *start, radius, -1], [2, 3, *end, radius, 1]]
    np.savetxt(file, rows)
    return file


def read(geometry):
    return shape_of(geometry).read(Fineness())


def volumes(geometry):
    mesh = read(geometry)
    return np.bincount(mesh.tags, cell_volumes(mesh))[sorted(mesh.labels)].tolist()


def test_a_pattern_is_read_in_natural_order_beside_the_case_file(tmp_path):
    folder = tmp_path / "run [1]"
    folder.mkdir()
    for number, name in enumerate(["cell2.ply", "Cell10.stl", "cell11.ply"], start=1):
        saved(folder / "cells" / name, ([5 * number, 0, 0], number))
    (folder / "cells" / "._cell2.ply").write_text("macOS leaves these")
    case = sd.Case(geometry=sd.MeshFile(file="NAME"), tissue=WATER, protocol=protocol())
    for name, expected in [
        ('"cells/*"', [1, 8, 27]),
        ('["cells/*.stl", "cells/cell2.ply"]', [8, 1]),
    ]:
        (folder / "case.toml").write_text(sd.to_toml(case).replace('"NAME"', name))
        loaded = sd.load_case(folder / "case.toml")
        assert volumes(loaded.geometry) == pytest.approx(expected)
        (tmp_path / "again.toml").write_text(sd.to_toml(loaded))
        assert sd.load_case(tmp_path / "again.toml").geometry.file == loaded.geometry.file


def test_a_real_name_is_no_pattern(tmp_path):
    saved(tmp_path / "cell1.ply", ([0, 0, 0], 1))
    file = saved(tmp_path / "cell[1].ply", ([0, 0, 0], 2))
    assert sd.MeshFile(file=str(file)).file == file
    assert volumes(sd.MeshFile(file=file)) == pytest.approx([8])


def test_faults_name_their_files(tmp_path):
    a, b, c = (
        saved(tmp_path / f"{n}.ply", ([x, x / 9, x / 7], 2))
        for n, x in {"a": 0, "b": 5, "c": 6}.items()
    )
    (tmp_path / "bad.stl").write_text("nothing")
    solid = as_geometry(box_mesh((1, 1, 1), (1, 1, 1)), tmp_path / "solid.msh").file
    for keys, message in [
        ({"file": [a, b, c]}, r"b.ply and .*c.ply: surfaces cross .*geometry.join = true"),
        ({"file": [a, tmp_path / "bad.stl"]}, "bad.stl is cut short"),
        ({"file": [a, solid]}, "solid.msh is a mesh of elements; give it alone"),
        ({"file": [a, tmp_path / "*.ply"]}, "a.ply is named twice"),
        ({"file": tmp_path / "*.obj"}, r"no file .*\*.obj"),
        ({"file": []}, "file: the list is empty"),
        ({"file": [a, 3]}, r"file\[2\]"),
        ({"file": solid, "join": True}, "geometry.join: only closed surfaces"),
        ({"file": a, "only": "ecs"}, "geometry.only: this geometry has no 'ecs'"),
        ({"file": a, "ecs": "tight", "ecs_gap": 0}, "ecs_gap: must be 0.01 or more"),
        ({"file": [a, b], "ecs": "tight", "ecs_gap": 0.01}, "geometry.ecs_gap: .*too many"),
    ]:
        with pytest.raises(sd.InputError, match=message):
            read(sd.MeshFile(**keys))


def test_joined_cells_keep_their_nuclei(tmp_path):
    """The first nucleus crosses the second cell's wall, and the third cell only leans on it."""
    first = saved(tmp_path / "1.ply", ([0, 0, 0], 4), ([2, 2, 2], 1.5))
    second = saved(tmp_path / "2.stl", ([3, 1, 1], 4), ([5, 2, 2], 1))
    others = saved(tmp_path / "3.ply", ([7, 2, 2], 2), ([20, 0, 0], 3))
    cells = sd.MeshFile(file=[first, second, others], join=True)
    assert volumes(cells) == pytest.approx([1.5**3, 1, 128 - 9 + 8 - 1.5**3 - 1, 27])
    assert list(read(cells).labels.values()) == ["in", "in", "out", "out"]


def test_the_union_of_two_balls(tmp_path):
    files = [ball(tmp_path / f"{x}.ply", 3, (x, 0, 0)) for x in (0, 4)]
    lens = np.pi * (4 * 3 + 4) * (2 * 3 - 4) ** 2 / 12
    assert volumes(sd.MeshFile(file=files, join=True)) == pytest.approx([72 * np.pi - lens], 2e-3)


def test_a_union_of_rounded_facets_has_no_slivers(tmp_path):
    """In single precision, the two triangles of a cylinder's side are not quite in one plane."""
    for number, angles in enumerate([(20, 70, 10), (100, 30, 50)]):
        shell = Shell.of(
            Manifold.cylinder(8, 1, 1.0, 12, True).rotate(angles).translate([number / 3] * 3)
        )
        (tmp_path / f"{number}.stl").write_bytes(stl_bytes(shell.points, shell.triangles))
    mesh = read(sd.MeshFile(file=tmp_path / "*.stl", join=True))
    assert cell_volumes(mesh).min() > 1e-8


def test_a_pocket_between_joined_cells_is_no_cell(tmp_path):
    for axis, way in enumerate(np.eye(3)):
        saved(tmp_path / f"{axis}.ply", (0 * way, 5 - 4 * way), (4 * way, 5 - 4 * way))
    assert volumes(sd.MeshFile(file=tmp_path / "*.ply", join=True)) == pytest.approx([125 - 27])


def test_a_boxed_cell_with_a_transparent_wall_is_the_empty_box(tmp_path):
    cell = sd.MeshFile(file=saved(tmp_path / "a.stl", ([1, 2, 3], (4, 3, 2))), ecs="box")
    result = sd.simulate(cell, WATER.replace(permeability={"out-ecs": 1}), protocol([3000]))
    exact = radial.box_signal((6.4, 5.4, 4.4), radial.pgse(10_000, 13_000), [3000], (1, 1, 0), 2e-3)
    assert result.attenuation.values == pytest.approx(exact.real, abs=1e-3)
    assert result.volume.values == pytest.approx([24, 6.4 * 5.4 * 4.4 - 24])


@pytest.mark.parametrize("ecs", ["convex_hull", "tight"])
def test_the_wrap_of_a_convex_cell_has_steiners_volume(tmp_path, ecs):
    gap = 0.3 * (72 / (4 / 3 * np.pi)) ** (1 / 3)
    cell = sd.MeshFile(file=saved(tmp_path / "a.stl", ([0, 0, 0], (6, 4, 3))), ecs=ecs)
    exact = 108 * gap + np.pi * 13 * gap**2 + 4 / 3 * np.pi * gap**3
    assert volumes(cell) == pytest.approx([72, exact], rel=0.02)


def test_a_tight_wrap_is_traced_by_a_rolling_ball(tmp_path):
    """Balls of radius 3, enlarged to 3.9, lie 8 apart; the rolling one has their radius."""
    files = [ball(tmp_path / f"{x}.ply", 3, (x, 0, 0)) for x in (-4, 4)]
    x = np.linspace(0, 7.9, 10_001)
    neck = np.sqrt(6.9**2 - 16) - np.sqrt(np.maximum(9 - x**2, 0))
    squares = np.where(x < 4 * 3 / 6.9, neck**2, 3.9**2 - (x - 4) ** 2)
    exact = 2 * np.pi * np.trapezoid(squares, x) - 72 * np.pi
    assert volumes(sd.MeshFile(file=files, ecs="tight"))[2] == pytest.approx(exact, rel=0.02)


def test_a_tight_wrap_bridges_far_cells(tmp_path):
    files = [saved(tmp_path / f"{x}.ply", ([x, 0, 0], 2)) for x in (0, 6)]
    mesh = read(sd.MeshFile(file=files, ecs="tight", ecs_gap=0.5))
    assert len(Shell(mesh.points, outer_facets(mesh)).pieces()) == 1


def test_tetrahedra_stay_as_they_are_and_their_cavity_empty(tmp_path):
    solid = box_mesh((3, 3, 3), (3, 3, 3), lambda c: 4 + (c[:, 0] > 1))
    kept = np.abs(solid.points[solid.cells].mean(axis=1) - 1.5).max(axis=1) > 0.5
    hollow = type(solid)(solid.points, solid.cells[kept], solid.tags[kept], solid.labels)
    cells = as_geometry(hollow, tmp_path / "a.msh")
    before, after = read(cells), read(boxed := cells.replace(ecs="box", ecs_gap=1 / 3))
    assert np.array_equal(after.points[after.cells[after.tags < 6]], before.points[before.cells])
    assert volumes(boxed) == pytest.approx([9, 17, 125 - 27])
    assert shape_of(boxed).graph().interfaces.tolist() == [[0, 1], [0, 2], [1, 2]]
    graph = shape_of(boxed.replace(only="ecs")).graph()
    assert (graph.numbers.tolist(), graph.left_out) == ([6], {"4", "5", "region"})


def test_curved_tetrahedra_keep_their_walls(tmp_path):
    case = sd.Case(geometry=sd.Layers(shape="sphere", radii=[3]), tissue=WATER, protocol=protocol())
    sd.write_mesh(case, tmp_path / "ball.msh")
    cell = sd.MeshFile(file=tmp_path / "ball.msh", ecs="box", ecs_gap=0.1)
    mesh = read(cell)
    assert mesh.order == 2
    box = np.ptp(mesh.points, axis=0).prod()
    assert volumes(cell) == pytest.approx([36 * np.pi, box - 36 * np.pi], rel=2e-3)
    assert sum(volumes(cell)) == pytest.approx(box)


def test_neurons_from_several_files(tmp_path):
    rod(tmp_path / "1.swc", (-5, 0, 0), (5, 0, 0))
    rod(tmp_path / "2.swc", (-5, 0, 4), (3, 0, 4))
    rod(tmp_path / "3.swc", (0, -5, 0), (0, 5, 0))
    neurons = sd.SWC(file=tmp_path / "*.swc", ecs="box")
    with pytest.raises(sd.InputError, match=r"1.swc and .*3.swc: .*geometry.join = true"):
        read(neurons)
    joined = neurons.replace(join=True)
    assert volumes(joined)[:2] == pytest.approx([20 * np.pi - 16 / 3, 8 * np.pi], rel=5e-3)
    assert sum(volumes(joined)) == pytest.approx(np.ptp(read(joined).points, axis=0).prod())
    within = rod(tmp_path / "within.txt", (1, 0, 0), (2, 0, 0), 0.3)
    with pytest.raises(sd.InputError, match="overlap"):
        read(sd.SWC(file=[tmp_path / "1.swc", within]))


@pytest.mark.parametrize("heading", ["id_cell id_sph id_branch Type", "cell_type cell_id a b"])
def test_chains_of_spheres_are_no_morphology(tmp_path, heading):
    (tmp_path / "a.swc").write_text(f"{heading} X Y Z Rin Rout P\n0 0 -1 axon 1 1 0 1 1 -1\n")
    with pytest.raises(sd.InputError, match='kind = "spheres"'):
        read(sd.SWC(file=tmp_path / "a.swc"))
