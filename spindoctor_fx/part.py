"""One finite-element problem, with the methods that solve it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.fem.lattice import Lattice, gather_lattice, gather_values
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.medium import Medium
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.hadc import Homogenized
from spindoctor_fx.solvers.selection import Selection


class Part:
    """A solid, a cross-section or an axis. It takes from a medium the axes that it has."""

    def __init__(self, spaces: Spaces, medium: Medium, settings: Settings) -> None:
        self._spaces, self._settings, self._axes = spaces, settings, slice(spaces.dimension)
        self.operators = Operators(spaces, medium.along(self._axes))
        self.methods = Selection(self.operators, settings)

    def adopt(self, medium: Medium) -> None:
        """Go on with another medium, and with all that was assembled if it can serve."""
        self._drop_methods()
        self._settings = replace(self._settings, basis_store=None)
        if self.operators.accepts(medium := medium.along(self._axes)):
            self.operators.adopt(medium)
        else:
            self.operators.destroy()
            self.operators = Operators(self._spaces, medium)
        self.methods = Selection(self.operators, self._settings)

    @cached_property
    def lattice(self) -> Lattice | None:
        return gather_lattice(self._spaces)

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """With their fields on the lattice, on the group's rank 0."""
        for encoding, echo in zip(encodings, self.methods.echoes(encodings), strict=True):
            if len(echo.fields):
                times = self._settings.field_times(encoding.profile.duration)
                q = np.array([encoding.q(time) for time in times])
                echo = replace(
                    echo, fields=gather_values(self._spaces, self.lattice, echo.fields, q)
                )
            yield echo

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
