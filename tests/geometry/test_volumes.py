"""Labelled volumes and implicit solids become conforming meshes of their true shapes."""

import h5py
import numpy as np
import pytest
import tifffile
from scipy.spatial import ConvexHull, HalfspaceIntersection, KDTree

import spindoctor_fx as sd
from benchmarks.volumes import faults, measures, membranes, meshed, random_volume, tiling_faults
from spindoctor_fx.geometry.image.regions import find_regions
from spindoctor_fx.geometry.implicit.mesher import Solid, mesh_solids
from spindoctor_fx.geometry.implicit.voxels import mesh_voxels
from spindoctor_fx.geometry.sizing import Fineness

LABELS = dict.fromkeys(range(1, 5), "out")


def centres(shape, spacing=(1, 1, 1)):
    return (np.moveaxis(np.indices(shape), 0, -1) + 0.5) * spacing


def balls(*radii, spacing=(1, 1, 1)):
    """Concentric balls, numbered from 2 inwards."""
    side = 2.4 * radii[0]
    distances = np.linalg.norm(
        centres((side // np.array(spacing)).astype(int), spacing) - side / 2 + 0.2, axis=-1
    )
    return 1 + sum(distances < radius for radius in radii)


def volumes_of(mesh):
    return np.bincount(mesh.tags, measures(mesh)[0])


def chain(number, points, radius):
    tree = KDTree(points)
    return Solid(number, lambda x: tree.query(x)[0] - radius, points, np.full(len(points), radius))


def test_a_ball_has_its_area_and_about_the_same_mesh_at_any_resolution():
    nodes = []
    for radius in (15, 30):
        mesh = meshed(regions := balls(radius))
        assert not faults(mesh, regions, (1, 1, 1))
        assert membranes(mesh)[1, 2] == pytest.approx(4 * np.pi * radius**2, rel=0.01)
        nodes.append(len(mesh.points))
    assert nodes[1] < 1.7 * nodes[0] < 700
    assert len(meshed(regions, accuracy=1e-2).points) < nodes[1] / 2


def test_voxels_that_are_not_cubes():
    spacing = (0.1, 0.1, 0.2)
    mesh = meshed(regions := balls(2, spacing=spacing), spacing)
    assert not faults(mesh, regions, spacing)
    assert membranes(mesh)[1, 2] == pytest.approx(16 * np.pi, rel=0.01)


def test_a_drawn_box_keeps_its_edges_beside_a_smooth_ball():
    regions = np.pad(balls(5), ((0, 10), (0, 0), (0, 0)), constant_values=1)
    regions[13:20, 2:8, 3:8] = 3
    areas = membranes(meshed(regions))
    assert areas[1, 3] == pytest.approx(2 * (7 * 6 + 6 * 5 + 5 * 7), rel=1e-5)
    assert areas[1, 2] == pytest.approx(100 * np.pi, rel=0.04)


def test_steps_are_kept_on_request():
    regions = balls(4)
    faces = sum(np.count_nonzero(np.diff(regions, axis=axis)) for axis in range(3))
    assert membranes(meshed(regions, smooth=False))[1, 2] == pytest.approx(faces, rel=1e-5)


def test_a_shell_of_one_voxel_is_not_punctured():
    mesh = meshed(regions := balls(10, 9))
    assert not faults(mesh, regions, (1, 1, 1))
    assert membranes(mesh) == pytest.approx({(1, 2): 400 * np.pi, (2, 3): 324 * np.pi}, rel=0.03)


def test_voronoi_cells_have_the_areas_of_their_polyhedra():
    seeds, side = np.random.default_rng(3).uniform(0, 36, (6, 3)), 36
    regions = KDTree(seeds).query(centres((side,) * 3))[1] + 1
    mesh, total = meshed(regions), -6 * side**2
    for index, seed in enumerate(seeds):
        others = np.delete(seeds, index, axis=0)
        planes = np.column_stack([others - seed, (seed @ seed - (others**2).sum(axis=1)) / 2])
        box = np.column_stack([np.vstack([-np.eye(3), np.eye(3)]), [0] * 3 + [-side] * 3])
        total += ConvexHull(
            HalfspaceIntersection(np.vstack([planes, box]), seed).intersections
        ).area
    assert not faults(mesh, regions, (1, 1, 1))
    assert sum(membranes(mesh).values()) == pytest.approx(total / 2, rel=0.02)


def test_a_ball_across_the_periodic_frame_is_whole():
    regions = np.roll(balls(10), (12, 9, 14), (0, 1, 2))
    mesh = meshed(regions, periodic=True)
    assert not faults(mesh, regions, (1, 1, 1))
    assert membranes(mesh)[1, 2] == pytest.approx(400 * np.pi, rel=0.015)


def test_other_regions_are_holes_and_the_mesh_is_repeatable():
    regions = balls(9, 5)
    first, second = (mesh_voxels(regions, np.ones(3), {2: "out"}, Fineness()) for _ in range(2))
    assert first.labels == {2: "out"}
    assert volumes_of(first)[2] == pytest.approx(np.sum(regions == 2), rel=1e-5)
    assert np.array_equal(first.points, second.points)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 1, 5), (7, 6, 1)])
@pytest.mark.parametrize("periodic", [False, True])
def test_tiny_volumes(shape, periodic):
    regions = find_regions(centres(shape).sum(axis=-1) > 4, periodic).numbers
    assert not faults(meshed(regions, periodic=periodic), regions, (1, 1, 1))


@pytest.mark.parametrize("seed", [2, 5, 6, 9])
def test_random_volumes(seed):
    regions, spacing, options = random_volume(seed)
    assert not faults(meshed(regions, spacing, **options), regions, spacing)


def test_a_checkerboard_keeps_its_steps():
    regions = np.arange(1, 65).reshape(4, 4, 4)
    with pytest.warns(sd.SimulationWarning, match="as fine as its voxels"):
        mesh = meshed(regions, periodic=True)
    assert not faults(mesh, regions, (1, 1, 1))
    assert sum(membranes(mesh).values()) == pytest.approx(3 * 64, rel=1e-5)


def test_corners_of_real_volumes(data):
    with h5py.File(data / "images" / "sample_ovule.h5") as file:
        ovule = file["label"][:16, 20:44, 50:74].T, (0.15, 0.15, 0.235)
    nuclei = tifffile.imread(data / "images" / "mask3d.tif")[10:26, :24, 16:40].T, (1, 1, 1)
    for values, spacing in (ovule, nuclei):
        regions = find_regions(values, False).numbers
        assert regions.max() > 3
        assert not faults(meshed(regions, spacing), regions, spacing)


def test_a_volume_that_is_too_finely_divided_is_refused():
    regions = np.random.default_rng(0).integers(1, 4, (130, 130, 130))
    with pytest.raises(sd.InputError, match=r"cubes in the lattice .* crop the volume"):
        meshed(regions)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_thin_sheath_around_an_oblique_tube(periodic):
    line = np.array([2.5, 2.4, 2]) + np.arange(-4, 4, 0.02)[:, None] * [0.2, 0.1, 1]
    solids, frame = [chain(2, line, 0.9), chain(3, line, 1.0)], np.array([[0, 0, 0], [5.0, 5, 4]])
    mesh = mesh_solids(solids, 1, frame, LABELS, Fineness(), periodic=periodic)
    length = 4 * np.sqrt(1.05)
    assert not tiling_faults(mesh, frame[1])
    assert volumes_of(mesh)[2:] == pytest.approx(np.pi * length * np.array([0.81, 0.19]), rel=5e-3)
    if periodic:  # The tube does not meet its own image, so its ends are open to the outside.
        assert membranes(mesh)[1, 2] > 1
    else:
        walls = {(2, 3): 1.8 * np.pi * length, (1, 3): 2 * np.pi * length}
        assert membranes(mesh) == pytest.approx(walls, rel=0.02)


def test_the_first_solid_keeps_what_two_share():
    solids = [chain(2, np.array([[-0.5, 0, 0]]), 1.0), chain(3, np.array([[0.5, 0, 0]]), 1.0)]
    mesh = mesh_solids(solids, 1, np.array([[-2.0] * 3, [2.0] * 3]), {2: "a", 3: "b"}, Fineness())
    ball, lens = 4 * np.pi / 3, 5 * np.pi / 12
    assert volumes_of(mesh) == pytest.approx([0, 0, ball, ball - lens], rel=5e-3)


def test_a_solid_that_is_too_thin_for_its_box_is_refused():
    frame = np.array([[0.0] * 3, [100.0] * 3])
    with pytest.raises(sd.InputError, match=r"radius of 0\.01 µm .* smaller box"):
        mesh_solids([chain(2, np.ones((1, 3)), 0.01)], 1, frame, LABELS, Fineness())


def test_a_drawn_permeable_ball_against_the_analytical_signal():
    image = sd.Image(
        file=balls(25, 18),
        pixel_size=0.2,
        labels={1: "ecs", 2: "out", 3: "in"},
        only=["in", "out"],
    )
    tissue = sd.Tissue(diffusivity=2e-3, permeability=5e-5)
    protocol = sd.Protocol(
        sequences=sd.PGSE(small_delta=5000, big_delta=20_000), b=6000, directions=[1, 0.4, 0.2]
    )
    layers, analytical = sd.Layers(shape="sphere", radii=[3.6, 5]), sd.Solver(method="analytical")
    exact = sd.simulate(layers, tissue, protocol, solver=analytical).attenuation.item()
    assert sd.simulate(image, tissue, protocol).attenuation.item() == pytest.approx(exact, abs=3e-3)
