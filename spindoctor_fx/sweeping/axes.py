"""The properties that a sweep varies, and the media at its points."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np

from spindoctor_fx.arrays import Array, Floats
from spindoctor_fx.errors import InputError, suggest
from spindoctor_fx.medium import Medium, named
from spindoctor_fx.plausibility import flag_tissue
from spindoctor_fx.spec import checked
from spindoctor_fx.units import NOT_NEGATIVE, Diffusivity, Number, RelaxationTime, Speed, Whole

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
        return f"tissue.{self.quantity}.{self.where}".rstrip(".")

    @property
    def name(self) -> str:
        """Of its dimension."""
        return re.sub(r"\W", "_", self.key.removeprefix("tissue."))

    @property
    def units(self) -> str:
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
    """From keys such as "diffusivity.ecs" to lists of values, or to text with a list or a range."""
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


def _set(medium: Medium, quantity: str, chosen: Array, value: float) -> Medium:
    if quantity != "diffusivity":
        values: Any = np.where(chosen, value, getattr(medium, quantity))
        return replace(medium, **{quantity: values})
    shapes = medium.tensors / medium.diffusivity[:, None, None]
    return replace(medium, tensors=np.where(chosen[:, None, None], value * shapes, medium.tensors))


def media_of(axes: Sequence[Axis], base: Medium) -> list[Medium]:
    """At each point, with the last axis changing fastest. A tensor keeps its shape."""
    chosen = [named(axis.quantity, axis.where, base.anatomy) for axis in axes]
    for index, (axis, mine) in enumerate(zip(axes, chosen, strict=True)):
        if not mine.any():
            raise InputError("the geometry has no such compartment or membrane to vary", axis.key)
        for other, theirs in zip(axes[:index], chosen, strict=False):
            if other.quantity == axis.quantity and (mine & theirs).any():
                raise InputError(f"is varied by {other.key} too; remove one", axis.key)
    media = []
    for point in itertools.product(*(axis.values for axis in axes)):
        medium = base
        for axis, mine, value in zip(axes, chosen, point, strict=True):
            medium = _set(medium, axis.quantity, mine, value)
        if not medium.density.any():
            raise InputError("is 0 everywhere at a point of the sweep; remove it", "tissue.density")
        media.append(medium)
    return media


def corners(axes: Sequence[Axis]) -> list[int]:
    """The points at which every property is least or greatest."""
    ends = [{int(axis.values.argmin()), int(axis.values.argmax())} for axis in axes]
    shape = [len(axis.values) for axis in axes]
    return sorted(int(np.ravel_multi_index(point, shape)) for point in itertools.product(*ends))
