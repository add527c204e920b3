"""Closed surfaces in STL and PLY files."""

import numpy as np
import pytest
from helpers import WATER, as_geometry, box_mesh, cli, protocol, relative, worst
from reference import radial
from reference.shapes import boxes, halves, ply_bytes, stl_bytes, stl_text

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness

SIDES = (6, 4, 3)
POINTS, QUADS = boxes(([1, -2, 5], SIDES))
TRIANGLES = halves(QUADS)
FLIPPED = np.where(np.arange(12)[:, None] % 3 == 0, TRIANGLES[:, ::-1], TRIANGLES)
MIXED = [*QUADS[:3], *TRIANGLES[6:]]
TEXT = stl_text(POINTS, TRIANGLES)


def saved(file, content, **keys):
    file.write_bytes(content.encode() if isinstance(content, str) else content)
    return sd.MeshFile(file=file, **keys)


def volumes(geometry):
    mesh = shape_of(geometry).read(Fineness())
    return np.bincount(mesh.tags, cell_volumes(mesh))[1:], mesh.labels


def test_a_box_of_twelve_triangles_has_the_signal_of_a_box(tmp_path):
    box = saved(tmp_path / "box.stl", stl_text(POINTS / 1000, FLIPPED), unit="mm")
    b = [1000, 10_000]
    result = sd.simulate(box, WATER, protocol(b, (1, 2, 3)))
    exact = radial.box_signal(SIDES, radial.pgse(10_000, 13_000), b, (1, 2, 3), 2e-3).real
    assert result.attenuation.values == pytest.approx(exact, abs=1e-3)
    assert result.area.item() == pytest.approx(108)


FORMS = {
    "binary.stl": stl_bytes(POINTS, TRIANGLES),
    "inside out.STL": stl_text(POINTS, TRIANGLES[:, ::-1]),
    "upper case.stl": TEXT.upper().replace("\n", "\r\n"),
    "wide.stl": TEXT.encode("utf-16"),
    "commas.stl": TEXT.replace(".", ","),
    "far off.stl": stl_text(POINTS + 3000, TRIANGLES),
    "quads.ply": ply_bytes(POINTS, QUADS),
    "windows.ply": b"\xef\xbb\xbf" + ply_bytes(POINTS, MIXED).replace(b"\n", b" \r\n"),
    "little.ply": ply_bytes(POINTS, MIXED, "<"),
    "big.ply": ply_bytes(POINTS, FLIPPED, ">"),
    "loose.ply": ply_bytes(POINTS[TRIANGLES.ravel()], np.arange(36).reshape(12, 3)),
}


@pytest.mark.parametrize("name", FORMS)
def test_files_as_programs_write_them(name, tmp_path):
    found, labels = volumes(saved(tmp_path / name, FORMS[name]))
    assert (found, labels) == (pytest.approx([72]), {1: "out"})


def test_a_face_that_is_not_convex(tmp_path):
    outline = np.array([[4, 1], [1, 1], [1, 4], [0, 4], [0, 0], [4, 0]])
    points = np.array([[*corner, z] for z in (0, 2) for corner in outline])
    faces = [range(6), range(6, 12), *([i, (i + 1) % 6, (i + 1) % 6 + 6, i + 6] for i in range(6))]
    assert volumes(saved(tmp_path / "ell.ply", ply_bytes(points, faces)))[0] == pytest.approx([14])


def test_repeated_and_collapsed_triangles_are_dropped(tmp_path):
    untidy = np.vstack([TRIANGLES, TRIANGLES[:2, ::-1], [0, 0, 1]])
    with pytest.warns(sd.SimulationWarning, match="dropped 3"):
        assert volumes(saved(tmp_path / "a.stl", stl_text(POINTS, untidy)))[0] == pytest.approx(
            [72]
        )


def test_nested_shells_are_numbered_from_within(tmp_path):
    points, quads = boxes(
        ([1, 1, 1], 4), ([0, 0, 0], 10), ([6, 6, 6], 3), ([2, 2, 2], 2), ([20, 0, 0], 1)
    )
    found, labels = volumes(saved(tmp_path / "cells.ply", ply_bytes(points, quads)))
    assert found == pytest.approx([8, 64 - 8, 27, 1000 - 64 - 27, 1])
    assert labels == {1: "in", 2: "out", 3: "out", 4: "ecs", 5: "ecs"}


def test_exchange_between_shells_on_two_ranks(tmp_path):
    """Against the same two boxes as a regular volume mesh."""
    points, quads = boxes(([0, 0, 0], 6), ([1, 1, 2], 3))
    tissue = sd.Tissue(diffusivity={"1": 1e-3, "2": 2e-3}, permeability=5e-5)
    surface = saved(tmp_path / "cell.stl", stl_bytes(points, halves(quads)))
    case = sd.Case(geometry=surface, tissue=tissue, protocol=protocol([1000, 2000]))
    (tmp_path / "case.toml").write_text(sd.to_toml(case))
    cli("run", tmp_path / "case.toml", "-o", tmp_path / "out", ranks=2)
    regular = box_mesh(
        [6] * 3, [6] * 3, lambda c: 2 - (np.abs(c - [2.5, 2.5, 3.5]) < 1.5).all(axis=1)
    )
    expected = sd.simulate(case.replace(geometry=as_geometry(regular, tmp_path / "cell.msh")))
    assert worst(relative(sd.load_result(tmp_path / "out")), relative(expected)) < 1e-3


def two(low):
    points, quads = boxes(([0, 0, 0], 2), (low, 2))
    return stl_text(points, halves(quads))


FAULTS = {
    "hole.stl": (stl_text(POINTS, np.delete(TRIANGLES, [0, 1, 4, 5], 0)), r"hole at \("),
    "crossing.stl": (two([1, 0.7, 0.4]), "cross or touch"),
    "leaning.stl": (two([2, 0.7, 0.4]), "cross or touch"),
    "edge.stl": (two([2, 2, 0]), r"4 faces meet in one edge at \(2, 2, 1\)"),
    "typo.stl": (TEXT.replace("vertex", "vortex", 2), "line 4"),
    "word.stl": (TEXT.replace("5.000000000e+00", "five", 1), "line 4"),
    "short.stl": (stl_bytes(POINTS, TRIANGLES)[:-70], "cut short"),
    "unfinished.stl": (TEXT[: TEXT.rindex(" endloop")], "cut short"),
    "short.ply": (ply_bytes(POINTS, QUADS)[:-30], "cut short"),
    "short binary.ply": (ply_bytes(POINTS, TRIANGLES, "<")[:-30], "cut short"),
    "index.ply": (ply_bytes(POINTS, QUADS + 1), "not among the 8"),
    "nan.ply": (ply_bytes(POINTS * [1, np.nan, 1], QUADS), "not a number"),
    "cloud.ply": (ply_bytes(POINTS, []), "no faces"),
    "flat.ply": (
        ply_bytes(
            np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]),
            [[0, 1, 2], [0, 2, 3], [0, 1, 3], [1, 2, 3]],
        ),
        "overlaps",
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faults_name_the_file_and_the_place(name, tmp_path):
    content, message = FAULTS[name]
    with pytest.raises(sd.InputError, match=f"{name}.*{message}"):
        volumes(saved(tmp_path / name, content))


def test_a_real_dendrite(data):
    """Its triangles face both ways, so its volume is measured with rays: in, out, in, out."""
    file = data / "neurons" / "19o_spindle14aFI_dendrites_2.stl"
    result = sd.simulate(sd.MeshFile(file=file), WATER, protocol())
    lines = (line.split() for line in file.read_text().splitlines())
    corners = np.array([w[1:] for w in lines if w[:1] == ["vertex"]], float).reshape(-1, 3, 3)
    pitch, hits = 0.11, {}
    for triangle in corners / [pitch, pitch, 1]:
        low, high = np.ceil(triangle[:, :2].min(axis=0)), triangle[:, :2].max(axis=0)
        rays = np.mgrid[low[0] : high[0], low[1] : high[1]].reshape(2, -1).T
        shares = np.column_stack([rays, np.ones(len(rays))]) @ np.linalg.pinv(
            np.column_stack([triangle[:, :2], np.ones(3)])
        )
        for ray, share in zip(rays.tolist(), shares, strict=True):
            if share.min() > 0:
                hits.setdefault(tuple(ray), []).append(share @ triangle[:, 2])
    volume = pitch**2 * sum(np.diff(sorted(heights))[::2].sum() for heights in hits.values())
    assert result.volume.item() == pytest.approx(volume, rel=2e-3)
    assert np.exp(-2) < result.attenuation.item() < 1
