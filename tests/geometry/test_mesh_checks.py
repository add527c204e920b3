from pathlib import Path

import numpy as np
import pytest

from spindoctor_fx.core.errors import InputError, SimulationWarning
from spindoctor_fx.geometry.mesh.checks import RawMesh, checked
from spindoctor_fx.geometry.mesh.checks.cells import measure
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.simplex import cell_volumes, subdivision
from spindoctor_fx.geometry.mesh.tagged import EDGES

pytestmark = pytest.mark.filterwarnings("error")


def corner(parts=2):
    """The reference tetrahedron in parts³ positively oriented cells."""
    points, cells = subdivision(3, parts)
    negative = np.linalg.det(points[cells[:, 1:]] - points[cells[:, :1]]) < 0
    cells[negative] = cells[negative][:, [1, 0, 2, 3]]
    return points, cells


def check(points, cells, tags=1):
    """Check a mesh whose file numbers nodes from 1 and elements from 101."""
    nodes, elements = np.arange(len(points)) + 1, np.arange(len(cells)) + 101
    tags = np.broadcast_to(tags, len(cells))
    return checked(RawMesh(Path("a.msh"), points, nodes, cells, elements, tags))


def pair(first, second, tags=(1, 2)):
    points = np.vstack([first[0], second[0]])
    cells = np.vstack([first[1], second[1] + len(first[0])])
    return points, cells, np.repeat(tags, [len(first[1]), len(second[1])])


def reflected(parts, gap=0.0):
    points, cells = corner(parts)
    return points * [-1, 1, 1] - [gap, 0, 0], cells[:, [1, 0, 2, 3]]


def curved(points, cells):
    ends, edge = np.unique(np.sort(cells[:, EDGES[3]]).reshape(-1, 2), axis=0, return_inverse=True)
    nodes = len(points) + edge.reshape(-1, 6)
    return np.vstack([points, points[ends].mean(axis=1)]), np.hstack([cells, nodes])


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
def test_a_sound_mesh_is_unchanged(scale):
    points, cells = corner(3)
    mesh = check(points * scale, cells, 0)
    assert np.array_equal(mesh.points, points * scale)
    assert np.array_equal(mesh.cells, cells)
    assert mesh.labels == {1: "region"}


def test_unused_nodes_are_dropped():
    points, cells = corner()
    with pytest.warns(SimulationWarning, match="dropped 1 nodes"):
        mesh = check(np.vstack([[np.nan] * 3, points]), cells + 1)
    assert np.array_equal(mesh.points[mesh.cells], points[cells])


@pytest.mark.parametrize("gap", [0, 1e-8])
def test_doubled_nodes_are_merged_into_a_membrane(gap):
    with pytest.warns(SimulationWarning, match="merged 6 doubled nodes"):
        mesh = check(*pair(corner(), reflected(2, gap)))
    assert np.sum(find_walls(mesh).beyond >= 0) == 2 * 4


def test_loose_tetrahedra_are_joined():
    points, cells = corner(4)
    with pytest.warns(SimulationWarning, match="merged"):
        mesh = check(points[cells.ravel()], np.arange(cells.size).reshape(-1, 4))
    assert len(mesh.points) == len(points)


def test_mixed_orientation_is_mended():
    points, cells = corner()
    cells[:3] = cells[:3, [0, 1, 3, 2]]
    with pytest.warns(SimulationWarning, match="reoriented 3 of 8"):
        mesh = check(*curved(points, cells))
    assert measure(mesh)[0] == pytest.approx(1 / 8)


@pytest.mark.parametrize("parts", [1, 2])
def test_repeated_elements(parts):
    points, cells = corner(parts)
    twice = np.vstack([cells, cells[:1, [1, 2, 0, 3]]])
    with pytest.warns(SimulationWarning, match="dropped 1 repeated.*repeats 101"):
        assert cell_volumes(check(points, twice)).sum() == pytest.approx(1 / 6)
    with pytest.raises(InputError, match="compartment 2 repeats element 101 of compartment 1"):
        check(points, twice, [1] * len(cells) + [2])


def test_an_inverted_element_is_refused():
    points, cells = corner(4)
    points[np.flatnonzero((points == 0.25).all(axis=1))] += [0.4, 0.03, 0.05]
    with pytest.raises(InputError, match=r"a\.msh: element 1\d\d is inverted"):
        check(points, cells)


def test_a_flat_element_is_refused():
    points, cells = corner()
    cells[2, 0] = cells[2, 1]
    with pytest.raises(InputError, match="element 103 is flat"):
        check(points, cells)


def test_a_facet_with_three_cells_is_refused():
    points = np.vstack([np.eye(3), [[0] * 3, [1] * 3, [2] * 3]])
    with pytest.raises(InputError, match="101 shares one facet with both 102 and 103"):
        check(points, np.array([[0, 1, 2, 3], [0, 1, 2, 4], [0, 1, 2, 5]]))


@pytest.mark.parametrize("tags", [(1, 2), (1, 1)])
@pytest.mark.parametrize("order", [1, 2])
def test_a_nonconforming_interface_is_refused(tags, order):
    halves = [curved(*half) if order == 2 else half for half in (corner(2), reflected(3))]
    with (
        pytest.warns(SimulationWarning, match="doubled nodes"),
        pytest.raises(InputError, match="without sharing a facet"),
    ):
        check(*pair(*halves, tags))


def test_a_piece_within_another_is_refused():
    points, cells = corner(1)
    with pytest.raises(InputError, match="165 of compartment 2 touches or overlaps"):
        check(*pair(corner(4), (0.24 + points / 100, cells)))


def test_pieces_with_a_narrow_gap_pass():
    assert len(check(*pair(corner(2), reflected(3, gap=1e-3))).cells) == 8 + 27


def test_a_curved_gap_passes_though_its_chords_cross():
    points, cells, tags = pair(curved(*corner(1)), curved(*reflected(3, gap=0.01)))
    points[:, 0] += 0.5 * (points[:, 1] - 0.5) ** 2
    assert cell_volumes(check(points, cells, tags)).sum() == pytest.approx(1 / 3)


def test_a_tangled_curved_element_is_refused():
    points, cells = curved(*corner(1))
    points[cells[0, 9]] = points[cells[0, :2]].T @ [0.9, 0.1]
    with pytest.raises(InputError, match="101 is so curved"):
        check(points, cells)


def test_neighbours_must_agree_on_edge_nodes():
    points, cells = curved(*corner())
    node = np.bincount(cells[:, 4:].ravel()).argmax()
    cells[tuple(np.argwhere(cells == node)[0])] = len(points)
    with pytest.raises(InputError, match="different nodes on one edge"):
        check(np.vstack([points, points[node] + 0.01]), cells)


@pytest.mark.parametrize("tag", [-1, 1.5, np.nan])
def test_tags_are_whole_and_not_negative(tag):
    with pytest.raises(InputError, match=f"element 108 has the tag {tag}"):
        check(*corner(), [1] * 7 + [tag])


def test_coordinates_are_finite():
    points, cells = corner()
    points[4, 1] = np.nan
    with pytest.raises(InputError, match=r"node 5 is at .*nan"):
        check(points, cells)
