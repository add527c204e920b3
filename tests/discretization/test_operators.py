"""The matrices against integrals of polynomials on the box 4 × 3 × 2, with a membrane at x = 1."""

from dataclasses import replace

import numpy as np
import pytest
from problems import box_operators

import spindoctor_fx as sd
from spindoctor_fx.discretization.operators import Operators

SIGMA = 1e-3 * np.array([[2, 0.3, 0.1], [0.3, 1, 0], [0.1, 0, 0.5]])
TISSUE = sd.Tissue(diffusivity=SIGMA, permeability=1e-4, t2={1: 2e4, 2: 5e4}, relaxivity=3e-5)


@pytest.fixture(scope="module")
def operators():
    return box_operators(TISSUE, membrane=1)


def coordinates(operators):
    return (operators.terms.offsets + operators.terms.centres[operators.compartment]).T


def form(operators, entries, u, v):
    """Return the bilinear form of a trial and a test function, in each compartment."""
    return operators.by_compartment(v * operators.pattern.multiply(entries, u))


def integral(i, j, k):
    """Return the integral of xⁱ yʲ zᵏ over each compartment."""
    across = 3 ** (j + 1) / (j + 1) * 2 ** (k + 1) / (k + 1)
    return np.diff(np.array([0, 1, 4]) ** (i + 1)) / (i + 1) * across


def exactly(values):
    return pytest.approx(values, rel=1e-10, abs=1e-14)


def test_the_mass_and_the_moments(operators):
    x, y, z = coordinates(operators)
    assert operators.volumes == exactly([6, 18])
    assert form(operators, operators.mass, x * y, z**2) == exactly(integral(1, 1, 2))
    expected = integral(2, 1, 2) - 2 * integral(1, 1, 2)  # The centroid is at (2, 1.5, 1).
    expected += 5 * (integral(1, 1, 3) - integral(1, 1, 2))
    assert form(operators, operators.moment(np.array([1, 0, 5])), x * y, z**2) == exactly(expected)


def test_diffusion_with_a_tensor(operators):
    x, y, z = coordinates(operators)
    expected = 2 * (SIGMA[0, 1] * integral(1, 0, 1) + SIGMA[0, 2] * integral(1, 1, 0))
    assert form(operators, operators.diffusion, x**2, y * z) == exactly(expected)


def test_the_comoving_terms(operators):
    (x, y, _), q = coordinates(operators), np.array([1.0, -2, 3])
    flux = SIGMA @ q
    expected = 2 * flux[0] * integral(1, 1, 0) - flux[1] * integral(2, 0, 0)
    assert form(operators, operators.drift(q), x**2, y) == exactly(expected)
    found = form(operators, operators.diffusive_mass(q, q), x**2, y)
    assert found == exactly(q @ flux * integral(2, 1, 0))


def test_the_outer_walls_leave_out_the_membrane(operators):
    assert operators.terms.wall_areas == exactly([6 + 10, 6 + 30])


def test_a_membrane_passes_on_all_that_it_takes(operators):
    _, y, z = coordinates(operators)
    entries = operators.terms.term("membrane", np.array([[1e-4, 1, 1]]))
    inside = y * z * (operators.compartment == 0)
    assert form(operators, entries, inside, np.ones_like(y)) == exactly([9e-4, -9e-4])
    assert abs(operators.pattern.multiply(entries, y * z)).max() < 1e-16


def test_unequal_densities_rest_in_a_balanced_exchange():
    tissue = sd.Tissue(diffusivity=SIGMA, permeability=1e-4, density={1: 0.3})
    for exchange, moves in (({"exchange": "equilibrium"}, False), ({}, True)):
        found = box_operators(tissue.replace(**exchange), membrane=1)
        loss = found.pattern.multiply(found.stiffness, found.initial)
        assert (abs(loss).max() > 1e-15) == moves
        state = np.random.default_rng(0).random(found.pattern.rows)
        scale = found.coefficients.scale[found.compartment]
        assert form(found, found.stiffness, state, scale).sum() == exactly(0)


@pytest.mark.parametrize("name", ["diffusion", "mass", "wall"])
def test_the_terms_are_linear_in_their_factors(operators, name):
    first, second = (operators.terms.term(name, unit) for unit in np.eye(2))
    assert first.any()
    assert second.any()
    assert operators.terms.term(name, np.array([3.0, -7])) == exactly(3 * first - 7 * second)


def test_other_coefficients_reuse_the_terms(operators):
    changes = {"diffusivity": {1: 2 * SIGMA, 2: SIGMA / 3}, "permeability": 7e-5, "t2": 1e4}
    fresh = box_operators(TISSUE.replace(**changes), membrane=1)
    assert operators.terms.serves(fresh.coefficients)
    assert Operators(operators.terms, fresh.coefficients).stiffness == exactly(fresh.stiffness)
    assert not operators.terms.serves(replace(fresh.coefficients, permeability=np.zeros(1)))
    assert not operators.terms.serves(
        replace(fresh.coefficients, tensors=np.array([np.eye(3)] * 2))
    )


def test_the_stiffness_sums_all_losses(operators):
    inside = 1.0 * (operators.compartment == 0)
    expected = [6 / 2e4 + 16 * 3e-5 + 6e-4, -6e-4]
    assert form(operators, operators.stiffness, inside, 1 + 0 * inside) == exactly(expected)
