"""The meshes of morphologies and surfaces are kept between runs."""

import os
import warnings

import numpy as np
import pytest

import spindoctor_fx as sd
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh import cache
from spindoctor_fx.geometry.sizing import Fineness

# Each draws a warning: for a radius of 0, and for a missing face.
FILES = {
    "swc": (sd.SWC, "1 3 0 0 0 1 -1\n2 3 4 0 0 0 1\n"),
    "obj": (sd.MeshFile, "v 0 0 0\nv 4 0 0\nv 0 3 0\nv 0 0 3\nf 1 2 3\nf 1 2 4\nf 1 3 4\n"),
}
COARSE = Fineness(1e-2)


@pytest.fixture
def meshed(monkeypatch):
    """A list that grows whenever Gmsh is run."""
    calls, run = [], mesher.in_child_process
    monkeypatch.setattr(mesher, "in_child_process", lambda work: calls.append(1) or run(work))
    return calls


def read(path, fineness=COARSE, **keys):
    kind, text = FILES[path.suffix[1:]]
    if not path.exists():
        path.write_text(text)
    with warnings.catch_warnings(record=True, action="always") as warned:
        mesh = shape_of(kind(file=path, **keys)).read(fineness)
    return mesh, [str(warning.message) for warning in warned]


@pytest.mark.parametrize("suffix", FILES)
def test_a_copy_gets_the_same_mesh_and_warnings(tmp_path, meshed, suffix):
    first, said = read(tmp_path / f"first.{suffix}")
    again, repeated = read(tmp_path / f"again.{suffix}")
    assert len(meshed) == 1
    for name in ("points", "cells", "tags"):
        np.testing.assert_array_equal(getattr(again, name), getattr(first, name), strict=True)
    assert again.labels == first.labels
    assert said
    assert repeated == [text.replace("first.", "again.") for text in said]


@pytest.mark.parametrize("suffix", FILES)
def test_whatever_changes_the_mesh_makes_another(tmp_path, meshed, monkeypatch, suffix):
    read(path := tmp_path / f"a.{suffix}")
    path.write_text(path.read_text().replace("4 0 0", "5 0 0"))
    assert read(path)[0].points[:, 0].max() == pytest.approx(5)
    assert read(path, unit="2 um")[0].points[:, 0].max() == pytest.approx(10)
    monkeypatch.setattr(cache, "MESHER_VERSION", "another")
    read(path)
    assert len(meshed) == 4


def test_a_finer_morphology_is_not_given_the_coarse_mesh(tmp_path):
    coarse, fine = (read(tmp_path / "a.swc", f)[0] for f in (COARSE, Fineness(1e-5, 1.0)))
    assert len(fine.points) > len(coarse.points)


@pytest.mark.parametrize(
    "damage", [lambda b: b"", lambda b: b[:-9], lambda b: b[:200] + bytes([b[200] ^ 1]) + b[201:]]
)
def test_a_damaged_entry_is_made_again(tmp_path, mesh_cache, meshed, damage):
    first, _ = read(tmp_path / "a.obj")
    [entry] = mesh_cache.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    for _ in range(2):
        np.testing.assert_array_equal(read(tmp_path / "a.obj")[0].points, first.points)
    assert len(meshed) == 2


def test_an_unusable_cache_gives_way_to_the_next_or_to_none(tmp_path, meshed, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("SPINDOCTOR_FX_MESH_CACHE", str(tmp_path / "file"))
    assert read(tmp_path / "a.obj")[1] == read(tmp_path / "a.obj")[1]
    assert len(meshed) == 2
    monkeypatch.delenv("SPINDOCTOR_FX_MESH_CACHE")
    monkeypatch.setenv("SPINDOCTOR_FX_CACHE", str(tmp_path / "file"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert read(tmp_path / "a.obj")[1] == read(tmp_path / "a.obj")[1]
    assert len(meshed) == 3
    assert len(list((tmp_path / "spindoctor-fx" / "meshes").iterdir())) == 1


def test_only_the_least_recently_used_and_the_abandoned_go(tmp_path, mesh_cache, monkeypatch):
    read(tmp_path / "a.obj")
    [used] = mesh_cache.iterdir()
    partial = f".{'0' * 32}.{{}}.partial.cached"
    names = [f"{'1' * 32}.cached", partial.format("aa"), "notes.txt", partial.format("bb")]
    stale, abandoned, foreign, current = (mesh_cache / name for name in names)
    for file in (stale, abandoned, foreign, current):
        file.write_bytes(used.read_bytes())
    for age, file in enumerate((used, stale, abandoned, foreign)):
        os.utime(file, (age, age))
    read(tmp_path / "a.obj")
    monkeypatch.setattr(cache, "MOST_BYTES", 2.5 * used.stat().st_size)
    read(tmp_path / "a.obj", unit="2 um")
    left = set(mesh_cache.iterdir())
    assert left > {used, foreign, current}
    assert len(left) == 4
    assert not left & {stale, abandoned}
