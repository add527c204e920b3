"""The properties that a sweep varies, and the coefficients at its points."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from spindoctor_fx.case.unit_warnings import flag_tissue
from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.spec import checked
from spindoctor_fx.core.units import NOT_NEGATIVE, Diffusivity, Number, RelaxationTime, Speed, Whole
from spindoctor_fx.physics.coefficients import Coefficients, named

_QUANTITIES: dict[str, tuple[Any, str]] = {
    "diffusivity": (Diffusivity, "mm^2/s"),
    "permeability": (Speed, "m/s"),
    "t2": (RelaxationTime, "us"),
    "relaxivity": (Speed, "m/s"),
    "density": (Annotated[Number, NOT_NEGATIVE], ""),
}
_MOST_POINTS = 100_000


@dataclass(frozen=True, eq=False)
class Axis:
    """The values of one property, in the compartments or membranes that `where` names, or all."""

    quantity: str
    where: str
    values: Floats

    @property
    def key(self) -> str:
        """The key of the property in a case file."""
        return f"tissue.{self.quantity}.{self.where}".rstrip(".")

    @property
    def name(self) -> str:
        """The name of its dimension in the dataset."""
        return re.sub(r"\W", "_", self.key.removeprefix("tissue."))

    @property
    def units(self) -> str:
        """The units of the values."""
        return _QUANTITIES[self.quantity][1]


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
        quantity, _, where = str(key).strip().lower().removeprefix("tissue.").partition(".")
        if quantity not in _QUANTITIES:
            raise InputError(f"cannot be swept; {suggest(quantity, _QUANTITIES)}", key)
        axis = Axis(quantity, where.strip("\"'"), _values(values, _QUANTITIES[quantity][0], key))
        if not 0 < len(axis.values) == len(set(axis.values)):
            raise InputError("give one value or more, and each only once", key)
        flag_tissue(quantity, axis.values.tolist())
        axes.append(axis)
    if (count := math.prod(len(axis.values) for axis in axes)) > _MOST_POINTS:
        raise InputError(f"{count:,} points are more than {_MOST_POINTS:,}; split the sweep")
    return axes


def _set(coefficients: Coefficients, quantity: str, chosen: Array, value: float) -> Coefficients:
    if quantity != "diffusivity":
        values: Any = np.where(chosen, value, getattr(coefficients, quantity))
        return replace(coefficients, **{quantity: values})
    shapes = coefficients.tensors / coefficients.diffusivity[:, None, None]
    tensors = np.where(chosen[:, None, None], value * shapes, coefficients.tensors)
    return replace(coefficients, tensors=tensors)


def points_of(axes: Sequence[Axis], base: Coefficients) -> list[Coefficients]:
    """Return the coefficients at each point, last axis fastest. A tensor keeps its shape."""
    chosen = [named(axis.quantity, axis.where, base.graph) for axis in axes]
    for index, (axis, mine) in enumerate(zip(axes, chosen, strict=True)):
        if not mine.any():
            raise InputError("the geometry has no such compartment or membrane to vary", axis.key)
        for other, theirs in zip(axes[:index], chosen, strict=False):
            if other.quantity == axis.quantity and (mine & theirs).any():
                raise InputError(f"is varied by {other.key} too; remove one", axis.key)
    points = []
    for point in itertools.product(*(axis.values for axis in axes)):
        coefficients = base
        for axis, mine, value in zip(axes, chosen, point, strict=True):
            coefficients = _set(coefficients, axis.quantity, mine, value)
        if not coefficients.density.any():
            raise InputError("is 0 everywhere at a point of the sweep; remove it", "tissue.density")
        points.append(coefficients)
    return points


def corners(axes: Sequence[Axis]) -> list[int]:
    """Return the indices of the points at which every property is least or greatest."""
    ends = [{int(axis.values.argmin()), int(axis.values.argmax())} for axis in axes]
    strides = [math.prod(len(axis.values) for axis in axes[i + 1 :]) for i in range(len(axes))]
    return sorted(int(np.dot(point, strides)) for point in itertools.product(*ends))
