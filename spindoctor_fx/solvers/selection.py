"""Giving each encoding to a method."""

import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import SimulationError
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Echo, Method, Settings
from spindoctor_fx.solvers.krylov import Krylov
from spindoctor_fx.solvers.linear import factorizable
from spindoctor_fx.solvers.ts import TimeStepping


class Selection:
    """The methods for one set of operators. Each is set up when it is first needed."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        self._operators, self._settings = operators, settings
        self._methods: dict[str, Method] = {}
        self._chosen = "ts"

    @property
    def names(self) -> list[str]:
        """Of the methods that the plan uses."""
        return [self._chosen]

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        """Choose for all of a protocol, and return each encoding's cost."""
        self._chosen = self._settings.solver.method
        if self._chosen == "auto":
            constant = all(encoding.profile.constant.all() for encoding in encodings)
            self._chosen = "krylov" if constant and factorizable(self._operators) else "ts"
        return np.array([1 + encoding.q_max for encoding in encodings])

    def _name(self, encoding: Encoding) -> str:
        return "rest" if not encoding.b and self._at_rest() else self._chosen

    def _at_rest(self) -> bool:
        """Whether, without a gradient, no water has a reason to cross a membrane."""
        medium = self._operators.medium
        a, b = medium.anatomy.contacts[medium.permeability > 0].T
        return all(np.array_equal(values[a], values[b]) for values in (medium.density, medium.t2))

    def _relaxed(self, encoding: Encoding) -> Echo:
        medium, end = self._operators.medium, encoding.profile.duration
        times = np.append(self._settings.field_times(end), end)
        means = (medium.density * np.exp(-times[:, None] / medium.t2)).astype(complex)
        return Echo(means[-1], means[:-1, self._operators.compartment])

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """One for each encoding, in order."""
        names = [self._name(encoding) for encoding in encodings]
        streams = {
            name: self._stream(
                name, list(itertools.compress(encodings, (n == name for n in names)))
            )
            for name in dict.fromkeys(names)
        }
        for name in names:
            echo = next(streams[name])
            if not np.isfinite(echo.means).all():
                raise SimulationError(
                    f"the method {name!r} gave a signal that is not a number; check the units "
                    "of the input, or try another solver.method"
                )
            yield echo

    def _stream(self, name: str, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        if name == "rest":
            return map(self._relaxed, encodings)
        makers: dict[str, Callable[[Operators, Settings], Method]] = {
            "ts": TimeStepping,
            "krylov": Krylov,
        }
        if name not in self._methods:
            self._methods[name] = makers[name](self._operators, self._settings)
        return self._methods[name].echoes(encodings)

    def destroy(self) -> None:
        for method in self._methods.values():
            method.destroy()
