"""Surfaces with cracks, overlapping faces and open ends, against their exact volumes and areas."""

import warnings

import numpy as np
import pytest
from reference.shapes import boxes, halves, ply_bytes
from scipy.spatial.transform import Rotation

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.filling import mesh_surface

POINTS, QUADS = boxes(([0, 0, 0], (6, 4, 3)))
BOX = halves(QUADS)
TURN = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
SQUARE = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
ELL = np.array([[4, 1], [1, 1], [1, 4], [0, 4], [0, 2], [0, 0], [4, 0]])


def polygon(count, radius):
    turns = np.arange(count) * 2 * np.pi / count
    return radius * np.column_stack([np.cos(turns), np.sin(turns)])


def tube(outline, low=0, high=10):
    count = len(outline)
    points = np.array([[*corner, z] for z in (low, high) for corner in outline], float)
    here, beside = np.arange(count), (np.arange(count) + 1) % count
    return points, halves(np.column_stack([here, beside, beside + count, here + count]))


def together(*parts):
    starts = np.cumsum([0, *(len(points) for points, _ in parts)])
    triangles = [np.add(faces, start) for (_, faces), start in zip(parts, starts, strict=False)]
    return np.vstack([points for points, _ in parts]), np.vstack(triangles)


def measured(folder, points, triangles):
    """The volume of each compartment, the areas of outer and inner walls, and all warnings."""
    (folder / "a.ply").write_bytes(ply_bytes(np.asarray(points, float), triangles))
    with warnings.catch_warnings(record=True, action="always") as caught:
        mesh = mesh_surface(folder / "a.ply")
    faces = np.sort(mesh.cells[:, [[0, 1, 2], [0, 1, 3], [0, 2, 3], [1, 2, 3]]]).reshape(-1, 3)
    faces, which, counts = np.unique(faces, axis=0, return_inverse=True, return_counts=True)
    a, b, c = mesh.points[faces.T]
    areas, tags = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2, np.repeat(mesh.tags, 4)
    between = np.bincount(which, tags**2) * counts != np.bincount(which, tags) ** 2
    assert {found.category for found in caught} <= {sd.SimulationWarning}
    return (
        np.bincount(mesh.tags, cell_volumes(mesh))[1:].tolist(),
        [areas[counts == 1].sum(), areas[between].sum()],
        " ".join(str(found.message) for found in caught),
    )


def with_points(*more):
    return np.vstack([POINTS, more])


def glued(turned):
    """Two halves of the box, each with its own wall in the middle."""
    points, quads = boxes(([0, 0, 0], (3, 4, 3)), ([3, 0, 0], (3, 4, 3)))
    quads[6] = np.roll(quads[6], turned)
    return points, halves(quads)


def finer_side():
    """One side is cut into 3 by 3 squares that the others know nothing of."""
    grid = np.array([[0, y, z] for y in np.linspace(0, 4, 4) for z in range(4)])
    squares = np.add.outer([0, 1, 2, 4, 5, 6, 8, 9, 10], [0, 1, 5, 4])
    return together((POINTS, BOX[2:]), (grid, halves(squares)))


FIN, SPLIT = with_points([-2, -1, 0], [-2, -1, 3]), [[0, 8, 3], [8, 1, 3], *BOX[1:]]
BOXES = {
    "fin": (FIN, [*BOX, [0, 1, 8], [1, 0, 8]], "back to back"),
    "bent fin": (
        with_points([-2, -1, 0], [-2, -3, 3]),
        [*BOX, [0, 1, 8], [1, 0, 8], [1, 8, 9], [8, 1, 9]],
        "back to back",
    ),
    "fin with two diagonals": (FIN, [*BOX, [0, 1, 9], [0, 9, 8], [0, 8, 1], [1, 8, 9]], "overlap"),
    "overhang": (with_points([0, -1, 1]), [*BOX, [0, 1, 8]], "overhang"),
    "fin inside": (with_points([2, 1, 1]), [*BOX, [0, 1, 8], [1, 0, 8]], "back to back"),
    "loose pair": (with_points(*POINTS[:3] - 5), [*BOX, [8, 9, 10], [8, 10, 9]], "back to back"),
    "both sides": (POINTS, [*BOX, *BOX[:, ::-1]], "dropped 12"),
    "both sides and a fin": (FIN, [*BOX, *BOX[:, ::-1], [0, 1, 8], [1, 0, 8]], "back to back"),
    "side twice": (POINTS, [*BOX, [0, 1, 2], [1, 3, 2]], "overlap"),
    "glued": (*glued(0), "now one compartment"),
    "glued with two diagonals": (*glued(1), "now one compartment"),
    "T-junction": (with_points([0, 0, 1]), SPLIT, "cracks of no area"),
    "triangle in a line": (with_points([0, 0, 1]), [*SPLIT, [0, 1, 8]], "cracks of no area"),
    "finer side": (*finer_side(), "cracks of no area"),
    "missing triangle": (POINTS, BOX[1:], "capped 1"),
    "missing side": (POINTS, BOX[2:], "capped 1"),
    "open at both ends": (POINTS, BOX[4:], "capped 2"),
    "open and drawn from both sides": (POINTS, [*BOX[4:], *BOX[4:, ::-1]], "capped 2"),
    "island in a hole": (
        with_points([0, 1, 1], [0, 2, 1], [0, 1, 2]),
        [*BOX[2:], [8, 9, 10]],
        "capped 1",
    ),
}
ROUNDINGS = {
    "exact": (lambda points: points, 1e-7),  # The file declares single precision.
    "single precision": (lambda points: (points @ TURN + 300).astype("f4"), 1e-4),
    "three decimals": (lambda points: (points @ TURN).round(3), 1e-3),
    "six digits": (lambda points: np.char.mod("%g", points @ TURN + 100).astype(float), 1e-3),
}


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("name", BOXES)
def test_a_faulty_box_is_a_box(name, rounding, tmp_path):
    (points, triangles, word), (written, tolerance) = BOXES[name], ROUNDINGS[rounding]
    volumes, areas, said = measured(tmp_path, written(points), np.array(triangles))
    assert [*volumes, *areas] == pytest.approx([72, 108, 0], rel=tolerance)
    assert word in said or (name == "triangle in a line" and rounding != "exact")
    assert ("now one compartment" in said) == name.startswith("glued")


def test_seams_that_differ_by_rounding_are_welded(tmp_path):
    loose = (POINTS @ TURN)[BOX.ravel()] + np.random.default_rng(0).uniform(-4e-5, 4e-5, (36, 3))
    volumes, _, said = measured(tmp_path, loose.round(4), np.arange(36).reshape(-1, 3))
    assert volumes == pytest.approx([72], rel=1e-4)
    assert "cracks" in said


def test_sound_surfaces_are_left_alone_however_thin(tmp_path):
    points, quads = boxes(([0, 0, 0], (4, 4, 0.1)))
    assert measured(tmp_path, points, halves(quads))[::2] == (pytest.approx([1.6]), "")


def pipe():
    """Two square tubes that a ring joins at the bottom."""
    points, triangles = together(tube(3 * SQUARE), tube(SQUARE))
    return points, np.vstack(
        [triangles, halves(np.add.outer(range(4), [0, 1, 1, 0]) % 4 + [0, 0, 8, 8])]
    )


TUBES = {
    "not convex": (tube(ELL), [70], [174, 0]),
    "side by side": (together(tube(SQUARE), tube(ELL + 2, 0, 5)), [40, 35], [88 + 94, 0]),
    "nested": (together(tube(3 * SQUARE), tube(SQUARE)), [40, 320], [312, 80]),
    "three deep": (
        together(tube(2 * SQUARE), tube(SQUARE), tube(3 * SQUARE)),
        [40, 120, 200],
        [312, 240],
    ),
    "two within one": (
        together(tube(5 * SQUARE), tube(SQUARE - 2), tube(ELL)),
        [40, 70, 890],
        [600, 240],
    ),
    "flush at one end": (together(tube(3 * SQUARE), tube(SQUARE, 0, 5)), [20, 340], [312, 44]),
    "pipe": (pipe(), [320], [384, 0]),
    "round": (together(tube(polygon(12, 2)), tube(polygon(12, 1))), [30, 90], [148.233, 62.1166]),
}


@pytest.mark.parametrize("rounding", ["exact", "three decimals"])
@pytest.mark.parametrize("name", TUBES)
def test_open_ends_are_capped(name, rounding, tmp_path):
    ((points, triangles), volumes, areas), (written, tolerance) = TUBES[name], ROUNDINGS[rounding]
    found = measured(tmp_path, written(points), triangles)
    assert found[0] == pytest.approx(volumes, rel=tolerance)
    assert found[1] == pytest.approx(areas, rel=max(tolerance, 1e-5))
    assert "capped" in found[2]


def warped(height):
    points, triangles = tube(polygon(12, 2))
    points[12, 2] += height
    return points, triangles


REFUSED = {
    "warped end": (warped(0.05), r"hole at \(2, 0, 10.05\).*off its plane"),
    "round the corner": ((POINTS, BOX[[2, 3, 6, 7, 8, 9, 10, 11]]), "hole at"),
    "wall between two cells": ((glued(0)[0], np.delete(glued(0)[1], [2, 3], 0)), "3 faces meet"),
    "wall that ends within": ((with_points([2, 1, 1]), [*BOX, [0, 1, 8]]), "3 faces meet"),
    "sheet": ((POINTS, BOX[:2]), "flat and open"),
    "tubes that cross": (together(tube(3 * SQUARE), tube(SQUARE + 2.5)), "cross"),
    "tube that sticks out": (together(tube(3 * SQUARE), tube(SQUARE, 0, 12)), "cross"),
    "figure of eight": (tube([[0, 0], [4, 3], [4, 0], [0, 2]]), "cross"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_is_in_doubt_is_refused(name, tmp_path):
    (points, triangles), message = REFUSED[name]
    with pytest.raises(sd.InputError, match=f"a.ply.*{message}"):
        measured(tmp_path, points, triangles)


def test_a_size_is_flagged_before_filling(tmp_path):
    (tmp_path / "a.ply").write_bytes(ply_bytes(POINTS * 1000, BOX))
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match=r"6e\+03 µm"):
        mesh_surface(tmp_path / "a.ply", 1.0)


def test_a_surface_in_voxels(tmp_path):
    (tmp_path / "a.ply").write_bytes(ply_bytes(POINTS * 125, BOX))
    mesh = shape_of(sd.MeshFile(file=tmp_path / "a.ply", unit="8 nm")).read(Fineness())
    assert cell_volumes(mesh).sum() == pytest.approx(72)
