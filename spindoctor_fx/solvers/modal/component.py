"""The equations of each connected component, which gets a basis of its own."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.discretization.sparse import Pattern
from spindoctor_fx.solvers.frame import Frame


@dataclass(frozen=True, eq=False)
class Component:
    """This rank's rows of the equations of compartments that exchange water with no others.

    Attributes:
        compartments: The indices of those compartments.
        forms: The entries of M, of S, and of the frame's matrices.
        places: For each row, a few numbers that tell it from the others on any number of ranks.
        integrals: The integral of each basis function over each of the compartments.
    """

    compartments: Ints
    pattern: Pattern
    rows: Ints
    forms: list[Floats]
    initial: Floats
    places: Floats
    integrals: csr_array


def components_of(frame: Frame) -> Iterator[tuple[int, Component]]:
    """Yield each component that has spins, with its number. Periodic tissue is taken as one."""
    operators, terms = frame.operators, frame.operators.terms
    numbers = operators.coefficients.components * (not terms.periodic)
    forms, initial = [operators.mass, operators.stiffness, *frame.matrices()], operators.initial
    scaled = terms.offsets / terms.reach(np.eye(terms.dimension))
    places = np.column_stack([scaled, terms.compartment])
    blocks = terms.pattern.split(numbers[terms.compartment], numbers.max() + 1)
    for number, (pattern, rows, entries) in enumerate(blocks):
        members = np.flatnonzero(numbers == number)
        if operators.coefficients.density[members].any():
            where = (np.searchsorted(members, terms.compartment[rows]), np.arange(len(rows)))
            integrals = csr_array((terms.weights[rows], where), (len(members), len(rows)))
            own = [form[entries] for form in forms] if numbers.any() else forms
            found = Component(members, pattern, rows, own, initial[rows], places[rows], integrals)
            yield number, found
