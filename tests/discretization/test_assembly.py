"""Straight cells against DOLFINx's quadrature, and patterns against dense matrices."""

import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import box_mesh, launch
from mpi4py import MPI

from spindoctor_fx.discretization.fem.assembly import Assembler
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.discretization.sparse import Pattern
from spindoctor_fx.geometry.mesh.store import share_of
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

WORLD = MPI.COMM_WORLD


def crooked_mesh(dimension):
    """Two compartments of unlike cells, whose vertices come in any order."""
    random = np.random.default_rng(0)
    mesh = box_mesh((4, 3, 2), (4, 3, 2), lambda centres: 1 + (centres[:, 0] > 2))
    if dimension == 2:
        floor = mesh.points[mesh.cells, 2] == 0
        whole = floor.sum(axis=1) == 3
        cells = mesh.cells[whole][floor[whole]].reshape(-1, 3)
        mesh = TaggedMesh.compact(mesh.points[:, :2], cells, mesh.tags[whole], mesh.labels)
    points = mesh.points + random.uniform(5, 5.3, mesh.points.shape)
    return replace(mesh, points=points, cells=random.permuted(mesh.cells, axis=1))


@pytest.mark.parametrize(("dimension", "degree", "membrane"), [(3, 3, False), (2, 2, True)])
def test_straight_cells_agree_with_quadrature(dimension, degree, membrane):
    share = share_of(crooked_mesh(dimension), WORLD.rank, WORLD.size)
    spaces = Spaces(WORLD, share, np.array([0, int(membrane)]), degree, membrane)
    interfaces = np.array([[0, 1]])[: int(membrane)]
    straight = Assembler(spaces, interfaces)
    spaces.curved = True
    general = Assembler(spaces, interfaces)
    roots = np.random.default_rng(1).normal(size=(2, dimension, dimension))
    numbers, tensors = np.array([0.7, 1.9]), roots @ roots.transpose(0, 2, 1)
    for name, coefficient in [
        ("mass", None),
        ("wall", None),
        ("moment", numbers),
        ("diffusion", numbers),
        ("diffusion", tensors),
        ("drift", numbers),
        ("drift", tensors),
    ]:
        found, expected = (a.assemble(name, coefficient, 1) for a in (straight, general))
        assert np.abs(found - expected).max() < 1e-12 * np.abs(expected).max(), name


@pytest.mark.parametrize("extra", [0, 200])
def test_a_pattern_holds_every_entry_in_its_place(extra):
    random, count = np.random.default_rng(2), 12
    size, mine = count * WORLD.size, slice(count * WORLD.rank, count * (WORLD.rank + 1))
    dense = (random.normal(size=(size, size)) * (random.random((size, size)) < 0.3))[mine]
    more = (random.integers(count, size=extra), random.integers(size, size=extra))
    rows, columns = np.nonzero(dense)
    lengths = np.count_nonzero(dense, axis=1)
    pattern, slots, more_slots = Pattern.of(WORLD, lengths, columns, more)
    values = np.zeros(pattern.entries)
    values[slice(None) if slots is None else slots] = dense[rows, columns]
    np.add.at(values, more_slots, 1.0)
    np.add.at(dense, more, 1.0)
    assert pattern.entries == np.count_nonzero(dense)
    real = random.normal(size=(3, size)).T
    for vectors in (real, real[:, 0], real + 1j * real[::-1], real[:, 1] + 1j * real[:, 2]):
        assert pattern.multiply(values, vectors[mine]) == pytest.approx(dense @ vectors)
    for factors in (np.full(count, 3.0), np.arange(count) + 1.0):
        product = pattern.multiply(pattern.scaled(values, factors), real[mine])
        assert product == pytest.approx(factors[:, None] * dense @ real)


def test_the_same_holds_on_two_ranks():
    options = ["-q", "-p", "no:cacheprovider", "-k", "not two_ranks"]
    launch([sys.executable, "-m", "pytest", *options, __file__], ranks=2)
