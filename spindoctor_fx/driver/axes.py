"""The parameters that a sweep varies, and their values at its points."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spindoctor_fx.case.unit_warnings import flag_tissue
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import checked
from spindoctor_fx.core.units import Whole
from spindoctor_fx.physics.parameters import Parameter
from spindoctor_fx.physics.ranges import Ranges

_MOST_POINTS = 100_000


@dataclass(frozen=True, eq=False)
class Axis:
    """The values that a sweep gives to one parameter."""

    parameter: Parameter
    values: Floats

    @property
    def key(self) -> str:
        """The key of the parameter in a case file."""
        return self.parameter.key

    @property
    def name(self) -> str:
        """The name of its dimension in the dataset."""
        return re.sub(r"\W", "_", self.parameter.name)


def _values(given: Any, kind: Any, key: str) -> Floats:
    if isinstance(given, str) and ":" in given:
        return _range([word.strip() for word in given.split(":")], kind, key)
    if isinstance(given, str):
        given = [word.strip(" \"'") for word in given.strip().strip("[]").split(",")]
    given = given.tolist() if hasattr(given, "tolist") else given
    items = given if isinstance(given, Iterable) else [given]
    return np.array([checked(kind, item, key) for item in items])


def _range(words: Sequence[str], kind: Any, key: str) -> Floats:
    if len(words) < 3 or [word.lower() for word in words[3:]] not in ([], ["log"]):
        raise InputError("write a range as FIRST:LAST:COUNT, or FIRST:LAST:COUNT:log", key)
    ends, count = [checked(kind, word, key) for word in words[:2]], checked(Whole, words[2], key)
    if not 2 <= count <= _MOST_POINTS:
        raise InputError(f"the count, third, must be from 2 to {_MOST_POINTS:,}", key)
    if not np.isfinite(ends).all() or (words[3:] and not all(ends)):
        raise InputError("a range cannot reach inf, nor a log one 0; list the values instead", key)
    values = (np.geomspace if words[3:] else np.linspace)(ends[0], ends[1], count)
    return np.array([float(f"{value:.12g}") for value in values])


def read_axes(given: Mapping[str, Any]) -> list[Axis]:
    """Read the axes from a map of keys such as "diffusivity.ecs" to lists, or to text ranges."""
    if not isinstance(given, Mapping) or not given:
        raise InputError('say what to vary, as in {"diffusivity": [1e-3, 2e-3]}')
    axes = []
    for key, values in given.items():
        axis = Axis(parameter := Parameter.of(key), _values(values, parameter.kind, key))
        if not 0 < len(axis.values) == len(set(axis.values)):
            raise InputError("give one value or more, and each only once", key)
        flag_tissue(parameter.quantity, axis.values.tolist())
        axes.append(axis)
    if (count := math.prod(len(axis.values) for axis in axes)) > _MOST_POINTS:
        raise InputError(f"{count:,} points are more than {_MOST_POINTS:,}; split the sweep")
    return axes


def values_of(axes: Sequence[Axis]) -> Floats:
    """Return the values by (point, axis), last axis fastest. Without axes there is one point."""
    return np.array(list(itertools.product(*(axis.values for axis in axes))))


def corner_values(axes: Sequence[Axis]) -> Floats:
    """Return the values at which every parameter is least or greatest, in the points' order."""
    ends = (axis.values[sorted({axis.values.argmin(), axis.values.argmax()})] for axis in axes)
    return np.array(list(itertools.product(*ends)))


def ranges_of(axes: Sequence[Axis]) -> Ranges | None:
    """Return the ranges of the axes with several values, if there are some and all are finite."""
    varied = [axis for axis in axes if len(axis.values) > 1]
    if not varied or not all(np.isfinite(axis.values).all() for axis in varied):
        return None
    low, high = np.transpose([(axis.values.min(), axis.values.max()) for axis in varied])
    return Ranges(tuple(axis.parameter for axis in varied), low, high)
