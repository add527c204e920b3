"""The parameters that a sweep varies, and their values at its points."""

import itertools
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import TypeAdapter

from spindoctor_fx.case.geometry_keys import GeometryKey
from spindoctor_fx.case.unit_warnings import flag_tissue
from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.spec import checked
from spindoctor_fx.core.units import Whole
from spindoctor_fx.geometry.base import Geometry
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import QUANTITIES, Parameter, Setter, with_values
from spindoctor_fx.physics.ranges import Ranges, corners

_MOST_POINTS = 100_000
_MOST_WHOLE = 2**53  # Beyond it, a float no longer tells whole numbers apart.
_SAMPLINGS = ("sobol", "random")


@dataclass(frozen=True, eq=False)
class Axis[Key: (Parameter, GeometryKey)]:
    """The values that a sweep gives to one parameter, or to one number of the geometry.

    Attributes:
        values: The values along a dimension of a grid; or, of samples, the value at each point.
        drawn_from: Of samples, the least and the greatest value that could have been drawn.
    """

    parameter: Key
    values: Array
    drawn_from: Array | None = None

    @property
    def key(self) -> str:
        """The key of the parameter in a case file."""
        return self.parameter.key

    @property
    def name(self) -> str:
        """The name of its coordinate in the dataset."""
        return re.sub(r"\W", "_", self.parameter.name)

    @property
    def ends(self) -> Array:
        """The least and the greatest value in their order, or the only one."""
        values = self.values if self.drawn_from is None else self.drawn_from
        return values[sorted({values.argmin(), values.argmax()})]


type Axes = Sequence[Axis[Any]]


@dataclass(frozen=True)
class Sampling:
    """How many points are drawn, and how."""

    count: int
    method: str
    seed: int

    @classmethod
    def of(cls, count: object, method: object, seed: object) -> "Sampling | None":
        """Check the arguments of `sweep`. Without a count, the sweep is a grid."""
        word, start = str(method).strip().lower(), checked(Whole, seed, "seed")
        if count is None and (word != _SAMPLINGS[0] or start):
            raise InputError(
                "sampling and seed apply to samples, so give their number; for another packing, "
                "set or vary geometry.seed"
            )
        if count is None:
            return None
        if not 1 <= (number := checked(Whole, count, "samples")) <= _MOST_POINTS:
            raise InputError(f"samples must be from 1 to {_MOST_POINTS:,}; got {number:,}")
        if word not in _SAMPLINGS:
            raise InputError(f"there is no sampling {method!r}; {suggest(word, _SAMPLINGS)}")
        if start < 0:
            raise InputError(f"the seed must be 0 or more; got {start}")
        return cls(number, word, start)

    def draw(self, dimension: int) -> Floats:
        """Return points of the unit cube by (axis, point). More samples keep the first ones."""
        random = np.random.default_rng(self.seed)
        if self.method == "random":
            return random.random((self.count, dimension)).T
        from scipy.stats import qmc

        points = qmc.Sobol(dimension, seed=random).random_base2((self.count - 1).bit_length())
        return np.asarray(points[: self.count].T)


def _numbers(items: Iterable[Any], kind: Any, key: str) -> Array:
    adapter, values = TypeAdapter(kind), []
    for item in items:
        try:
            values.append(adapter.validate_python(item))
        except ValueError:  # That call is slower, and says what is wrong in our words.
            values.append(checked(kind, item, key))
    if kind is Whole and any(abs(value) > _MOST_WHOLE for value in values):
        raise InputError(f"give whole numbers up to {_MOST_WHOLE}", key)
    return np.array(values)


def _rounded(values: Floats) -> Floats:
    """Keep the digits that the CSV files show."""
    return np.array([float(f"{value:.12g}") for value in values.tolist()])


def _values(given: Any, kind: Any, key: str) -> Array:
    if isinstance(given, str) and ":" in given:
        values = _range([word.strip() for word in given.split(":")], kind, key)
    else:
        if isinstance(given, str):
            given = [word.strip(" \"'") for word in given.strip().strip("[]").split(",")]
        given = given.tolist() if hasattr(given, "tolist") else given
        values = _numbers(given if isinstance(given, Iterable) else [given], kind, key)
    if not 0 < len(values) == len(set(values)):
        raise InputError("give one value or more, and each only once", key)
    return values


def _ends(words: Sequence[Any], log: bool, kind: Any, key: str) -> Array:
    ends = _numbers(words[:2], kind, key)
    if not np.isfinite(ends).all() or (log and np.sign(ends).prod() <= 0):
        raise InputError("a range cannot reach inf, nor a log one 0; list the values instead", key)
    return ends


def _range(words: Sequence[str], kind: Any, key: str) -> Array:
    tail = [word.lower() for word in words[2:]]
    if tail in ([], ["log"]) or tail[1:] not in ([], ["log"]):
        raise InputError(
            "write a range as FIRST:LAST:COUNT, or FIRST:LAST:COUNT:log; or give a number of "
            "samples to draw from LOW:HIGH",
            key,
        )
    ends, count = _ends(words, len(tail) > 1, kind, key), checked(Whole, words[2], key)
    if not 2 <= count <= _MOST_POINTS:
        raise InputError(f"the count, third, must be from 2 to {_MOST_POINTS:,}", key)
    values = _rounded((np.geomspace if tail[1:] else np.linspace)(ends[0], ends[1], count))
    if kind is Whole and (values % 1).any():
        raise InputError("this range has steps that are not whole; list the values instead", key)
    return values.astype(ends.dtype)


def _drawn(given: Any, kind: Any, key: str, uniform: Floats) -> tuple[Array, Array]:
    """Return the values for numbers from 0 to 1, and the ends of what they are drawn from."""
    words = given.split(":") if isinstance(given, str) else given
    words = words if isinstance(given, str | tuple) else ()
    tail = [str(word).strip().lower() for word in words[2:]]
    if len(words) < 2 or tail not in ([], ["log"]):
        choices = _values(given, kind, key)
        return choices[(uniform * len(choices)).astype(int)], np.sort(choices)[[0, -1]]
    low, high = ends = _ends(words, bool(tail), kind, key)
    if not low < high:
        raise InputError(f"the range must rise, as LOW:HIGH; got {low:g} to {high:g}", key)
    top = high + (kind is Whole)
    values = low * (top / low) ** uniform if tail else low + (top - low) * uniform
    values = np.floor(values) if kind is Whole else _rounded(values)
    return np.clip(values, low, high).astype(ends.dtype), ends


def _parameter(key: str, geometry: Geometry | None) -> Any:
    first = re.split(r"[.\[]", key.strip().lower().removeprefix("geometry."))[0]
    if geometry is None or first in ("tissue", *QUANTITIES):
        return Parameter.of(key)
    return GeometryKey.of(key, geometry)


def read_axes(
    given: Mapping[str, Any], geometry: Geometry | None = None, sampling: Sampling | None = None
) -> list[Axis[Any]]:
    """Read the axes from a map of keys such as "diffusivity.ecs" to lists, or to text ranges."""
    if not isinstance(given, Mapping) or not given:
        raise InputError('say what to vary, as in {"diffusivity": [1e-3, 2e-3]}')
    axes, cube = list[Axis[Any]](), sampling.draw(len(given)) if sampling else None
    for index, (key, values) in enumerate(given.items()):
        parameter = _parameter(str(key), geometry)
        if cube is None:
            axis = Axis(parameter, _values(values, parameter.kind, key))
        else:
            axis = Axis(parameter, *_drawn(values, parameter.kind, key, cube[index]))
        if isinstance(parameter, Parameter):
            flag_tissue(parameter.quantity, axis.ends.tolist())
        else:
            for other in (a for a in axes if remeshes(a) and parameter.overlaps(a.parameter)):
                raise InputError(f"is varied by {other.key} too; remove one", parameter.key)
        axes.append(axis)
    if (count := math.prod(shape_of_points(axes))) > _MOST_POINTS:
        raise InputError(f"{count:,} points are more than {_MOST_POINTS:,}; split the sweep")
    return axes


def remeshes(axis: Axis[Any]) -> bool:
    """Tell whether each value of an axis needs its own mesh."""
    return isinstance(axis.parameter, GeometryKey)


def are_samples(axes: Axes) -> bool:
    """Tell whether the axes hold samples, and do not span a grid."""
    return any(axis.drawn_from is not None for axis in axes)


def shape_of_points(axes: Axes) -> tuple[int, ...]:
    """Return the sizes of a sweep's leading dimensions."""
    return tuple(len(axis.values) for axis in (axes[:1] if are_samples(axes) else axes))


def values_of(axes: Axes) -> Floats:
    """Return the values by (point, axis), last axis fastest. Without axes there is one point."""
    if are_samples(axes):
        return np.column_stack([axis.values for axis in axes])
    return np.array(list(itertools.product(*(axis.values for axis in axes))))


def corner_values(axes: Axes) -> Floats:
    """Return the values at which every parameter is least or greatest, in the points' order."""
    if not are_samples(axes):
        return np.array(list(itertools.product(*(axis.ends for axis in axes))))
    low, high = np.transpose([axis.ends[[0, -1]] for axis in axes])
    signs = corners(int(np.sum(low < high)))
    values = np.tile(low, (len(signs), 1))
    values[:, low < high] = np.where(signs < 0, low[low < high], high[low < high])
    return values


def ranges_of(axes: Axes) -> Ranges | None:
    """Return the ranges of the axes with several values, if there are some and all are finite."""
    varied = [axis for axis in axes if len(axis.ends) > 1]
    if not varied or not all(np.isfinite(axis.ends).all() for axis in varied):
        return None
    low, high = np.transpose([np.sort(axis.ends) for axis in varied])
    return Ranges(tuple(axis.parameter for axis in varied), low, high)


@dataclass(frozen=True, eq=False)
class PointCoefficients(Sequence[Coefficients]):
    """The coefficients at each point of a sweep. They are made when asked for, and not kept."""

    base: Coefficients
    setters: Sequence[Setter]
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Any:
        return with_values(self.base, self.setters, self.values[index])
