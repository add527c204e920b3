"""Deciding whether a local basis pays, and keeping the last one."""

from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.costs import Costs
from spindoctor_fx.solvers.linear import factorizable
from spindoctor_fx.solvers.local.basis import local_terms
from spindoctor_fx.solvers.selection import estimate_seconds

_LEAST_UNKNOWNS = {2: 10_000, 3: 30_000}
"""By dimension, the size below which a global basis or a few factorizations are quicker."""

_THIN = 0.5
"""The usual separator over the unknowns to the power 2/3, below which a shape is like a tree.

It is about 0.1 to 0.3 for neurons, and 1 to 2 for a ball or a box."""

_MOST_MODES = 30
"""The number of slow modes beyond which a global basis has more than about 600 vectors."""

_THIN_GAIN, _BULK_GAIN = 1.0, 6.0
"""How many times the cost of the basis the measurements must take without it."""


def _thin(operators: Operators) -> bool:
    return operators.terms.usual_separator < _THIN * operators.pattern.size ** (2 / 3)


def is_extended(operators: Operators, settings: Settings) -> bool:
    """Tell whether spins see so little of a bounded shape that no global basis is small."""
    terms = operators.terms
    if terms.periodic or terms.pattern.size < _LEAST_UNKNOWNS[terms.dimension]:
        return False
    modes = Costs(operators, settings).slow_modes(settings.protocol).sum()
    return bool(modes > _MOST_MODES or (terms.dimension == 3 and _thin(operators)))


def _pays(operators: Operators, settings: Settings) -> bool:
    terms, solver = operators.terms, settings.solver
    possible = terms.dimension > 1 and not terms.periodic and terms.comm.size == 1
    if not (possible and any(encoding.b for encoding in settings.protocol)):
        return False
    if solver.method != "auto":
        return solver.method == "local"
    large = terms.pattern.size >= _LEAST_UNKNOWNS[terms.dimension]
    if not large or solver.frame == "comoving" or not factorizable(operators):
        return False
    if (
        thin := _thin(operators)
    ) and settings.rough_fields:  # An error estimate takes several solves of its own.
        return True
    one_by_one, in_basis = estimate_seconds(operators, settings, settings.protocol)
    building = Costs(operators, settings).local_basis()
    if thin:
        return one_by_one > _THIN_GAIN * building
    return min(one_by_one, 4 * in_basis) > _BULK_GAIN * building


def _alike(old: Coefficients, new: Coefficients, names: Sequence[str]) -> bool:
    return all(np.array_equal(getattr(old, name), getattr(new, name)) for name in names)


class Reduction:
    """Gives the operators to solve with: those in a local basis where that pays, or the full ones.

    One basis serves the error estimate, the measurements, the low b-values and the HADC.
    """

    def __init__(self) -> None:
        self._full: Operators | None = None
        self._reduced: Operators | None = None
        self._failed: Operators | None = None
        self._probes: dict[str, Echo] = {}

    def __call__(self, full: Operators, settings: Settings) -> Operators:
        """Return the operators. If a basis is built, this is collective over the peers."""
        if settings.solver.method not in ("auto", "local") or full is self._failed:
            return full
        if self._full and self._reduced and self._full.terms is full.terms:
            # The adjoints and the responses of an error estimate are as smooth as the solution.
            names = ["tensors", "permeability"]
            names += (
                [] if settings.rough_fields else ["density", "t1", "t2", "relaxivity", "balanced"]
            )
            if self._full is full:
                return self._reduced
            if _alike(self._full.coefficients, full.coefficients, names):
                return Operators(self._reduced.terms, full.coefficients)
        if settings.basis_accuracy or not _pays(full, settings):
            return full
        self.destroy()
        terms, self._probes = local_terms(full, settings)
        if terms is None:
            if settings.solver.method == "local":
                raise SimulationError('no local basis is good enough; use solver.method = "auto"')
            self._failed = full
            return full
        self._full, self._reduced = full, Operators(terms, full.coefficients)
        return self._reduced

    def solved(self, operators: Operators, settings: Settings) -> dict[str, Echo]:
        """Return the echoes that checking the basis has left, if an error estimate can use them."""
        return self._probes if settings.rough_fields and operators is self._reduced else {}

    def destroy(self) -> None:
        """Free what PETSc holds."""
        if self._reduced is not None:
            self._reduced.terms.destroy()
        self._full = self._reduced = None
