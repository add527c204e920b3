"""The equations of each connected component, which gets a basis of its own."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.discretization.sparse import Pattern
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.frame import Frame

_BUFFER = 4.0
"""The width of a patch's buffer in diffusion lengths √(σ t), at the default accuracy.

The buffer is rounded up to whole blocks. `benchmarks/morphologies.py` checks it."""

_NEAR = 0.25
"""The part of the buffer within which errors reach the core."""


@dataclass(frozen=True, eq=False)
class Component:
    """This rank's rows of the equations of compartments that exchange water with no others.

    Attributes:
        compartments: The indices of those compartments.
        forms: The entries of M, of S, of the frame's matrices, and last of any change in storage.
        stores: Whether there is that last one.
        places: For each row, a few numbers that tell it from the others on any number of ranks.
        integrals: The integral of each basis function over each of the compartments.
        core: For a patch of a component, whether each row counts towards the signal.
        near: For a patch, whether each row is near enough to the core for its residual to count.
    """

    compartments: Ints
    pattern: Pattern
    rows: Ints
    forms: list[Floats]
    stores: bool
    initial: Floats
    places: Floats
    integrals: csr_array
    core: Array | None = None
    near: Array | None = None


def _forms(frame: Frame, stores: bool) -> list[Floats]:
    operators = frame.operators
    change = [operators.stored.stiffness - operators.stiffness] if stores else []
    return [operators.mass, operators.stiffness, *frame.matrices(), *change]


def components_of(frame: Frame, stores: bool) -> Iterator[Component]:
    """Yield each component that has spins. Periodic tissue is taken as one."""
    operators, terms = frame.operators, frame.operators.terms
    numbers = operators.coefficients.components * (not terms.periodic)
    forms, initial = _forms(frame, stores), operators.initial
    scaled = terms.offsets / terms.reach(np.eye(terms.dimension))
    places = np.column_stack([scaled, terms.compartment])
    blocks = terms.pattern.split(numbers[terms.compartment], numbers.max() + 1)
    for number, (pattern, rows, entries) in enumerate(blocks):
        members = np.flatnonzero(numbers == number)
        if operators.coefficients.density[members].any():
            where = (np.searchsorted(members, terms.compartment[rows]), np.arange(len(rows)))
            integrals = csr_array((terms.weights[rows], where), (len(members), len(rows)))
            own = [form[entries] for form in forms] if numbers.any() else forms
            yield Component(
                members, pattern, rows, own, stores, initial[rows], places[rows], integrals
            )


def patches_of(
    operators: Operators, settings: Settings, encodings: Sequence[Encoding]
) -> list[tuple[Array, Floats, float]]:
    """Return the patches of a local basis: their cores, the distances from them, and the buffer."""
    coefficients, profiles = operators.coefficients, {encoding.profile for encoding in encodings}
    time = max(settings.stops(p, not coefficients.exchanging)[0][-1] for p in profiles)
    lengths = _BUFFER + np.log10(1e-3 / min(settings.solver.accuracy, 1e-3)) * 0.75
    buffer, found = float(lengths * np.sqrt(coefficients.fastest * time)), []
    for number in np.unique(coefficients.components[coefficients.density > 0]):
        patches = operators.terms.patches(np.flatnonzero(coefficients.components == number), buffer)
        found += [(core, distances, buffer) for core, distances in patches]
    return sorted(found, key=lambda patch: -np.isfinite(patch[1]).sum())


def patch_components(
    frame: Frame, patches: Sequence[tuple[Array, Floats, float]], stores: bool
) -> Iterator[Component]:
    """Yield the equations on each patch. Spins that leave its buffer are lost."""
    operators, terms = frame.operators, frame.operators.terms
    forms, initial = _forms(frame, stores), operators.initial
    numbered = csr_array((np.arange(1, terms.pattern.entries + 1), *terms.pattern.own[::-1]))
    for core, distances, buffer in patches:
        rows = np.flatnonzero(np.isfinite(distances))
        own = numbered[rows][:, rows]
        empty = (np.zeros(len(rows) + 1, np.int32), np.zeros(0, np.int32))
        pattern = Pattern(
            terms.comm,
            len(rows),
            (own.indptr.astype(np.int32), own.indices.astype(np.int32)),
            empty,
        )
        members, which = np.unique(terms.compartment[rows], return_inverse=True)
        integrals = csr_array(((terms.weights * core)[rows], (which, np.arange(len(rows)))))
        if initial[rows].any():
            yield Component(
                members,
                pattern,
                rows,
                [form[own.data - 1] for form in forms],
                stores,
                initial[rows],
                np.arange(len(rows))[:, None] / len(rows),
                integrals,
                core[rows],
                distances[rows] < _NEAR * buffer,
            )
