"""The cost model, and the choices that `auto` makes by it."""

import math

import numpy as np
import pytest
from helpers import PGSE, WATER, protocol
from problems import box_operators, encodings_of, settings

import spindoctor_fx as sd
from spindoctor_fx.solvers.costs import Costs
from spindoctor_fx.solvers.linear import LinearSolver
from spindoctor_fx.solvers.selection import Selection

OGSE = sd.CosOGSE(small_delta=8000, big_delta=10_000, periods=1)
ONE = encodings_of(protocol())


@pytest.fixture(scope="module")
def box():
    return box_operators(WATER, (6, 6, 6), (3, 3, 3))


@pytest.fixture(scope="module")
def slab():
    """Return a domain so wide that a basis needs many modes."""
    return box_operators(WATER, (120, 120, 10), (14, 14, 1))


def all_costs(operators, encodings=ONE, **options):
    costs, [first, *_] = Costs(operators, settings(**options)), encodings
    return np.array([costs.krylov(first), costs.ts(first), costs.least_modal(encodings)])


def test_costs_grow_with_the_mesh(box):
    assert (all_costs(box_operators(WATER, (6, 6, 6), (5, 5, 5))) > all_costs(box)).all()


def test_costs_grow_as_the_tolerance_shrinks(box):
    assert (all_costs(box, accuracy=1e-5) > all_costs(box)).all()
    assert (all_costs(box, rtol=1e-5) == all_costs(box, accuracy=1e-5)).all()


def test_costs_grow_with_the_phase(slab):
    assert (all_costs(slab, encodings_of(protocol([9000]))) > all_costs(slab)).all()


def test_krylov_costs_infinity_where_the_matrix_varies(box, monkeypatch):
    assert list(np.isinf(all_costs(box, encodings_of(protocol(sequence=OGSE))))) == [1, 0, 0]
    monkeypatch.setattr(box.terms, "periodic", True)
    assert list(np.isinf(all_costs(box))) == [1, 0, 0]


def test_a_basis_costs_more_with_each_vector_up_to_the_unknowns(box):
    cost = Costs(box, settings()).modal(ONE)
    assert cost(300, 50) < cost(300, 100) < cost(300, 300) == cost(300, 900) < math.inf


@pytest.mark.parametrize(("sequence", "method"), [(PGSE, "krylov"), (OGSE, "ts")])
def test_auto_builds_no_basis_for_one_measurement_in_a_wide_domain(slab, sequence, method):
    encodings = encodings_of(protocol([0, 3000], sequence=sequence))
    assert Selection(slab, settings(), encodings).methods == ["", method]


def test_auto_builds_a_basis_for_many_measurements(box):
    many = encodings_of(sd.Protocol(sequences=PGSE, b=[1000, 3000], directions=30))
    assert set(Selection(box, settings(), many).methods) == {"modal"}


def test_the_choice_for_a_pgse_takes_the_fewest_solves(slab, monkeypatch):
    solves, apply = [], LinearSolver.apply
    monkeypatch.setattr(LinearSolver, "apply", lambda *given: solves.append(1) or apply(*given))
    selection, counts = Selection(slab, settings(), ONE), {}
    for method in ("krylov", "ts"):
        integrator = selection._integrator(method)
        solves.clear()
        list(integrator.solve(ONE))
        integrator.destroy()
        counts[method] = len(solves)
    assert selection.methods == [min(counts, key=counts.get)]
