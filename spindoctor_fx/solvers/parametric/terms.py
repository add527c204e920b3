"""The finite-element matrices of the terms of an expansion."""

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.solvers.frame import Comoving, Frame, Laboratory
from spindoctor_fx.solvers.parametric.expansion import Expansion


def frame_of(operators: Operators, axes: Floats) -> Frame:
    """Return the laboratory frame, unless the tissue runs on."""
    return (Comoving if operators.terms.periodic else Laboratory)(operators, axes)


def _stiffness(operators: Operators, weights: Floats) -> Floats:
    terms, coefficients = operators.terms, operators.coefficients
    bulk, membranes = np.split(weights, [3 * len(coefficients.density)])
    values = np.zeros(operators.pattern.entries)
    for name, theta in zip(("diffusion", "mass", "wall"), bulk.reshape(3, -1), strict=True):
        if theta.any():
            values += terms.term(name, theta)
    first, mixed, second = membranes.reshape(3, -1)[:, coefficients.permeability > 0]
    # The form takes κ (a₀ u₀ - a₁ u₁)², of which three choices give any weights of its parts.
    for theta, sides in ((mixed, [1, 1]), (first - mixed, [1, 0]), (second - mixed, [0, 1])):
        if np.abs(theta).max(initial=0) > 1e-13 * np.abs(mixed).max(initial=0):
            values += terms.membranes(np.column_stack([theta, np.tile(sides, (len(theta), 1))]))
    return values


def entries_of(expansion: Expansion, operators: Operators) -> list[Floats]:
    """Return each order's matrices by (term, factor in time, entry).

    The operators may be at any point at which all membranes that matter are open.
    """
    static, *others = expansion.weights
    found = [np.array([[_stiffness(operators, weights)] for weights in static])]
    matrices = frame_of(operators, expansion.axes).matrices()
    if not expansion.comoving:
        return [*found, others[0][:, :, None] * np.array(matrices)]
    count = expansion.axes.shape[1]
    for weights, own in zip(others, (matrices[:count], matrices[count:]), strict=True):
        by_row = (weights / operators.coefficients.diffusivity)[:, operators.compartment]
        found.append(np.array([[operators.pattern.scaled(m, row) for m in own] for row in by_row]))
    return found
