"""Meshes and signals of chains of spheres."""

import numpy as np
import pytest
from helpers import protocol
from reference import radial

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness

BALL = 4 / 3 * np.pi


def spheres(folder, rows, **keys):
    """Rows have the cell, the centre and the two radii."""
    np.savetxt(folder / "a.swc", rows, header="id_cell X Y Z Rin Rout", comments="")
    return sd.Spheres(file=folder / "a.swc", **keys)


def straight(x, y, inner, outer, length):
    return [(0, x, y, z, inner, outer) for z in np.arange(-outer, length + outer, inner / 10)]


def meshed(geometry, accuracy=1e-3):
    """The volume of each compartment, and the pairs that share a membrane."""
    shape = shape_of(geometry)
    mesh = shape.read(Fineness(accuracy))
    volumes, graph = np.bincount(mesh.tags, cell_volumes(mesh)), shape.graph_of(mesh)
    pairs = graph.numbers[graph.interfaces].tolist()
    return {n: volumes[n] / shape.copies for n in mesh.labels}, pairs


def test_a_straight_myelinated_chain_is_two_cylinders(tmp_path):
    geometry = spheres(tmp_path, straight(4, 4, 2, 3, 3), box=[8, 8, 3], only=["in", "out"])
    result = sd.simulate(geometry, sd.Tissue(diffusivity=2e-3), protocol([0, 8000], (1, 2, 0)))
    assert result.dataset.label.values.tolist() == ["in", "out"]
    assert result.volume.values == pytest.approx(3 * np.pi * np.array([4, 5]), rel=5e-3)
    pieces = radial.pgse(10_000, 13_000)
    exact = radial.signal("cylinder", [2, 3], pieces, [0, 8000], (1, 2, 0), diffusivity=2e-3).real
    assert result.compartment_attenuation.values[1] == pytest.approx(exact[1] / exact[0], abs=2e-3)


def test_the_axon_meets_the_ecs_only_at_a_node_of_ranvier(tmp_path):
    rows = np.array(straight(2, 2, 1, 1.4, 6))
    assert meshed(spheres(tmp_path, rows, box=[4, 4, 6]))[1] == [[1, 2], [2, 3]]
    rows[np.abs(rows[:, 3] - 3) < 2, 5] = 1
    volumes, pairs = meshed(spheres(tmp_path, rows, box=[4, 4, 6]))
    assert pairs == [[1, 2], [1, 3], [2, 3]]
    z = np.linspace(0, 6, 2001)[:, None]
    areas = np.pi * np.max(rows[:, 5] ** 2 - (z - rows[:, 3]) ** 2, axis=1)
    assert volumes[1] == pytest.approx(6 * np.pi, rel=0.01)
    assert volumes[2] == pytest.approx(6 * (areas.mean() - np.pi), rel=0.02)


def test_cells_that_overlap_are_cut_or_lie_outside(tmp_path):
    rows = [(0, 2, 2, 2, 1, 1), (1, 3, 2, 2, 1, 1), (2, 20, 2, 2, 1, 1)]
    rows += [(3, x, 5, 2, 1, 1) for x in (1.3, 3.7)] + [(3, 2.5, 6.1, 2, 1, 1)]
    with pytest.warns(sd.SimulationWarning) as caught:
        volumes, pairs = meshed(spheres(tmp_path, rows, box=[5, 5, 4]), 2e-4)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "1 cell(s) wholly outside" in messages
    assert "overlap, such as 1 and 2" in messages
    lens = 5 * np.pi / 12
    exact = {1: BALL, 2: BALL - lens, 4: BALL, 5: 100 - 3 * BALL + lens}
    assert volumes == pytest.approx(exact, rel=0.005)
    assert pairs == [[1, 2], [1, 5], [2, 5], [4, 5]]


@pytest.mark.parametrize(("boundary", "part"), [("wall", 4), ("mirror", 4), ("periodic", 1)])
def test_a_sphere_on_an_edge_of_the_box(tmp_path, boundary, part):
    volumes, _ = meshed(spheres(tmp_path, [(0, 0, 0, 2, 1, 1)], box=4, boundary=boundary))
    assert volumes[1] == pytest.approx(BALL / part, rel=0.01)
    assert sum(volumes.values()) == pytest.approx(64)


@pytest.mark.parametrize("boundary", ["mirror", "periodic"])
def test_diffusion_is_free_along_an_endless_chain(tmp_path, boundary):
    rows = straight(2, 2, 1, 1, 3)
    geometry = spheres(tmp_path, rows, box=[4, 4, 3], boundary=boundary, only="out")
    result = sd.simulate(geometry, sd.Tissue(diffusivity=2e-3), protocol([500], (0, 0, 1)))
    assert result.attenuation.item() == pytest.approx(np.exp(-1), abs=2e-3)


@pytest.mark.parametrize("only", [None, "out", "ecs"])
def test_a_stated_fraction_is_compared_with_the_mesh(tmp_path, recwarn, only):
    geometry = spheres(tmp_path, straight(2, 2, 1.5, 1.5, 4), only=only)
    (tmp_path / "a.txt").write_text(f"Voxel 4\nTotal icvf {np.pi * 1.5**2 / 16}\n")
    meshed(geometry)
    assert not recwarn
    (tmp_path / "a.txt").write_text("Voxel 4\nTotal icvf 0.4\n")
    with pytest.warns(sd.SimulationWarning, match=r"fill 0\.44.* states 0\.4000"):
        meshed(geometry.replace())


def test_real_chains_fill_what_their_spheres_do(data):
    """Voxels count the union of the spheres in a corner of the box."""
    file = data / "sphere_chains" / "voxel4.swc"
    marks, filled = np.arange(0.05, 14, 0.1), np.zeros((140,) * 3, bool)
    for *centre, radius in np.loadtxt(file, skiprows=1, usecols=(4, 5, 6, 8)):
        window = tuple(slice(*np.searchsorted(marks, [c - radius, c + radius])) for c in centre)
        x, y, z = ((marks[part] - c) ** 2 for part, c in zip(window, centre, strict=True))
        filled[window] |= x[:, None, None] + y[:, None] + z < radius**2
    with pytest.warns(sd.SimulationWarning, match="16 cell.* outside"):
        volumes, _ = meshed(sd.Spheres(file=file, box=14, only="out"))
    assert sum(volumes.values()) / 14**3 == pytest.approx(filled.mean(), rel=0.005)
