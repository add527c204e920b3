"""Ranges of parameters, and the coordinates in which signals vary smoothly over them."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import checked
from spindoctor_fx.physics.parameters import Parameter

_MOST_CORNERS = 32

_FROM_ZERO = 0.02
"""A range from 0 is linear below this part of its upper end, and logarithmic above."""


def _ends(given: Any, parameter: Parameter) -> tuple[float, float]:
    given = given.split(":") if isinstance(given, str) else given
    given = given.tolist() if hasattr(given, "tolist") else given
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError("give the range as its two ends, LOW:HIGH or (low, high)", parameter.name)
    low, high = (checked(parameter.kind, end, parameter.name) for end in given)
    if not low < high < np.inf:
        raise InputError(
            f"the range must rise to a finite value; got {low:g} to {high:g}", parameter.name
        )
    return low, high


@dataclass(frozen=True, eq=False)
class Ranges:
    """A box of parameters. Its coordinates run from -1 to 1, in about the values' logarithms."""

    parameters: tuple[Parameter, ...]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, given: Any) -> Self:
        """Read a map of keys to pairs of ends, or to text such as "20 ms:80 ms"."""
        if not isinstance(given, Mapping) or not given:
            raise InputError('give the ranges, as in {"permeability": (1e-6, 1e-4)}')
        parameters = tuple(map(Parameter.of, given))
        for parameter in (p for p in parameters if parameters.count(p) > 1):
            raise InputError("is given twice; remove one", parameter.name)
        low, high = np.array(list(map(_ends, given.values(), parameters))).T
        return cls(parameters, low, high)

    def __len__(self) -> int:
        return len(self.parameters)

    @cached_property
    def _offset(self) -> Floats:
        linear = np.array([parameter.quantity == "density" for parameter in self.parameters])
        from_zero = np.where(self.low < 1e-5 * self.high, _FROM_ZERO * self.high, 0)
        return np.where(linear, self.high / 2, from_zero)

    @cached_property
    def half_width(self) -> Floats:
        """Half the logarithm of the ratio of each range's ends, or about that."""
        return np.asarray(np.log((self.high + self._offset) / (self.low + self._offset)) / 2)

    def coordinates(self, values: Floats) -> Floats:
        """Return the coordinates of values by (..., parameter)."""
        ratios = (values + self._offset) / (self.low + self._offset)
        return np.asarray(np.log(ratios) / self.half_width - 1)

    def values(self, coordinates: Floats) -> Floats:
        """Return the values at coordinates by (..., parameter); at -1 and 1, exactly the ends."""
        inner = (self.low + self._offset) * np.exp((coordinates + 1) * self.half_width)
        inner = np.clip(inner - self._offset, self.low, self.high)
        return np.where(coordinates <= -1, self.low, np.where(coordinates >= 1, self.high, inner))

    def stretch(self, values: Floats) -> Floats:
        """Return the derivative of each value by its coordinate."""
        return np.asarray((values + self._offset) * self.half_width)


def corners(dimension: int) -> Floats:
    """Return the coordinates of a box's corners; of a box with very many, of a random part."""
    if 2**dimension <= _MOST_CORNERS:
        found = list(itertools.product([-1.0, 1.0], repeat=dimension))
        return np.array(found).reshape(len(found), dimension)
    half = np.random.default_rng(0).choice([-1.0, 1.0], (_MOST_CORNERS // 2, dimension))
    half[0] = -1
    return np.vstack([half, -half[::-1]])
