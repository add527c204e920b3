"""Surfaces that are far denser than the accuracy needs are coarsened, and no others."""

import numpy as np
import pytest
from helpers import WATER, protocol
from manifold3d import CrossSection, Manifold
from mpi4py import MPI
from reference.shapes import ply_bytes
from scipy.spatial import KDTree

import spindoctor_fx as sd
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.geometry.mesh.numbering import stacked
from spindoctor_fx.geometry.mesh.simplex import unit
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces import coarsening, filling
from spindoctor_fx.geometry.surfaces.shells import Shell
from spindoctor_fx.geometry.surfaces.triangles import Edges, area_vectors, areas_of

USUAL = Fineness(1e-3, coarsen=True)
SPHERE = Shell.of(Manifold.sphere(5, 160))


def saved(folder, *shells):
    points, triangles = stacked((shell.points, shell.triangles) for shell in shells)
    (folder / "a.ply").write_bytes(ply_bytes(points, triangles.tolist(), "<"))
    return sd.MeshFile(file=folder / "a.ply")


def coarsest(shell, fineness=USUAL):
    return next(coarsening.coarser([shell], [True], fineness, membranes=False), [None])[0]


def area(shell):
    return areas_of(shell.points, shell.triangles).sum()


@pytest.fixture
def given_to_gmsh(monkeypatch):
    """The shells of each call of the mesher, which fills only their bounding box, to save time."""
    calls, fill = [], filling.filled

    def fill_box(shells, *_):
        calls.append(shells)
        return fill([Shell.of(Manifold.cube((5, 5, 5)))], np.array([-1]), [1], {1: "out"}, 5)

    monkeypatch.setattr(filling, "filled", fill_box)
    return calls


def test_a_dense_sphere_has_the_signal_of_a_sphere(tmp_path):
    measurements = protocol([3000], (1, 2, 3))
    result = sd.simulate(saved(tmp_path, SPHERE), WATER, measurements)
    ball = sd.Layers(shape="sphere", radii=[(3 * SPHERE.volume / (4 * np.pi)) ** (1 / 3)])
    exact = sd.simulate(ball, WATER, measurements, solver=sd.Solver(method="analytical"))
    assert result.run["nodes"] < len(SPHERE.points) / 3
    assert result.volume.item() == pytest.approx(SPHERE.volume, rel=1e-6)
    assert result.attenuation.item() == pytest.approx(exact.attenuation.item(), abs=1e-4)


def test_the_area_is_kept_where_it_matters():
    loose, tight = (coarsest(SPHERE, Fineness(1e-2, areas=areas)) for areas in (False, True))
    assert abs(area(tight) / area(SPHERE) - 1) < 2.5e-3 < abs(area(loose) / area(SPHERE) - 1)
    assert tight.volume == pytest.approx(SPHERE.volume, rel=1e-12)


def test_a_rough_wall_is_not_smoothed():
    noise = np.random.default_rng(0).uniform(-3e-3, 3e-3, (len(SPHERE.points), 1))
    assert coarsest(Shell(SPHERE.points * (1 + noise), SPHERE.triangles)) is None


def test_a_thin_neck_keeps_its_cross_section(monkeypatch):
    monkeypatch.setattr(coarsening, "MOST_LEFT", 0.75)
    z = np.sin(np.linspace(-np.pi / 2, np.pi / 2, 301))
    radii = np.sqrt(1 - z**2) * (0.03 + 4 * np.tanh(4 * z**4))
    dense = Shell.of(Manifold.revolve(CrossSection([np.column_stack([radii, 6 * z])]), 120))
    [coarse] = next(coarsening.coarser([dense], [True], USUAL, membranes=False))
    found, expected = (shell.solid().slice(0.01).area() for shell in (coarse, dense))
    assert found == pytest.approx(expected, rel=1e-3)


def test_coarse_shells_that_cross_are_not_used(tmp_path, monkeypatch, given_to_gmsh):
    inner = Shell.of(Manifold.sphere(3, 12))
    small, large = (Shell.of(Manifold.sphere(5, sides)) for sides in (12, 32))
    moved = Shell(small.points + np.array([0, 0, 2.5]), small.triangles)
    beside = Shell(small.points + 20, small.triangles)
    offers = [[moved, inner], [beside, inner], [large, inner]]
    monkeypatch.setattr(filling, "coarser", lambda *_, **__: iter(offers))
    filling.mesh_surface_for(saved(tmp_path, SPHERE, inner).file, 1.0, USUAL)
    [(outer, _)] = given_to_gmsh
    assert outer.volume == pytest.approx(large.volume)


def test_only_a_coarsened_shape_depends_on_the_accuracy(tmp_path, given_to_gmsh):
    def plan(accuracy, b=1000, **options):
        solver, mesh = sd.Solver(accuracy=accuracy), sd.MeshOptions(**options)
        parts = {"tissue": WATER, "protocol": protocol([b]), "solver": solver, "mesh": mesh}
        return Plan(sd.Case(geometry=saved(tmp_path, SPHERE), **parts), MPI.COMM_SELF, id)

    plans = [plan(1e-3), plan(1e-2), plan(1e-5), plan(1e-3, degree=2), plan(1e-3, b=5000)]
    usual, loose, tight, fixed = (len(shell.triangles) for [shell] in given_to_gmsh)
    assert loose < usual < len(SPHERE.triangles) / 4
    assert tight == fixed == len(SPHERE.triangles)
    assert [p.shape_key == p.source for p in plans] == [False, False, True, True, False]
    assert plans[1].shape_key != plans[0].shape_key == plans[4].shape_key


def test_the_rim_of_a_cut_cell_does_not_fold():
    ball = Shell.of(Manifold.sphere(5, 200))
    bumps = 1 + 0.05 * np.sin(1.6 * ball.points).prod(axis=1, keepdims=True)
    cut = Shell.of(
        Shell(ball.points * bumps, ball.triangles).solid().trim_by_plane((0, 0, -1), -3.1)
    )
    centres, kept = (
        KDTree(cut.points[cut.triangles].mean(axis=1)),
        np.zeros(len(cut.triangles), bool),
    )
    simple = Shell.of(coarsening._collapsed(cut, centres, kept, 0.05))
    assert len(simple.triangles) < len(cut.triangles) / 4
    normals = unit(area_vectors(simple.points, simple.triangles))
    assert normals[Edges.of(simple.triangles).pairs() // 3].prod(axis=0).sum(axis=1).min() > -0.7
