"""One finite-element problem, with the methods that solve it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.arrays import Floats
from spindoctor_fx.fem.lattice import Lattice, gather_lattice, gather_values
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.medium import Medium
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.hadc import Homogenized
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.selection import Selection


class Part:
    """A solid, a cross-section or an axis. It takes from a medium the axes that it has."""

    def __init__(self, spaces: Spaces, medium: Medium, settings: Settings) -> None:
        self._spaces, self._settings, self._axes = spaces, settings, slice(spaces.dimension)
        self._medium, self.operators = medium, Operators(spaces, medium.along(self._axes))
        self.methods = Selection(self.operators, settings)

    def adopt(self, medium: Medium, settings: Settings, basis: Any = None) -> None:
        """Go on with another medium, and with all that was assembled if it can serve."""
        self._drop_methods()
        self._settings = settings
        if medium is not self._medium:
            self._medium, medium = medium, medium.along(self._axes)
            if self.operators.accepts(medium):
                self.operators.adopt(medium)
            else:
                self.operators.destroy()
                self.operators = Operators(self._spaces, medium)
        self.methods = Selection(self.operators, self._settings, basis)

    @cached_property
    def lattice(self) -> Lattice | None:
        return gather_lattice(self._spaces)

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """With their fields on the lattice, on the group's rank 0."""
        for encoding, echo in zip(encodings, self.methods.echoes(encodings), strict=True):
            if len(echo.fields):
                times = self._settings.field_times(encoding.profile)
                q = np.array([encoding.q(time) for time in times])
                echo = replace(
                    echo, fields=gather_values(self._spaces, self.lattice, echo.fields, q)
                )
            yield echo

    def responses(self, rate: float, directions: Floats) -> tuple[Floats, Floats]:
        """Solve (S + rate M) w = M x for x along each column of `directions`.

        Returns w by (direction, point of the lattice) on the group's rank 0, and the products
        ∫ σ ∇w·∇w' by (compartment, direction, direction) on all ranks.
        """
        operators, multiply = self.operators, self.operators.pattern.multiply
        ones = np.ones(operators.pattern.rows)
        loads = np.column_stack([multiply(operators.moment(u), ones) for u in directions.T])
        solver = RealSolver(
            operators, operators.pattern, operators.stiffness + rate * operators.mass
        )
        found = solver.solve(loads)
        solver.destroy()
        images = multiply(operators.diffusion, found)
        products = [[operators.by_compartment(a * b) for a in found.T] for b in images.T]
        values = found.T * operators.medium.scale[operators.compartment]
        on_lattice = gather_values(
            self._spaces, self.lattice, values.astype(complex), 0 * directions.T
        )
        return on_lattice.real, np.array(products).transpose(2, 0, 1)

    @cached_property
    def homogenized(self) -> Homogenized:
        return Homogenized(self.operators, self._settings.solver)

    def _drop_methods(self) -> None:
        if "homogenized" in self.__dict__:
            self.__dict__.pop("homogenized").destroy()
        self.methods.destroy()

    def destroy(self) -> None:
        self._drop_methods()
        self.operators.destroy()
