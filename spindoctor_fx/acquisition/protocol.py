"""Sequences, amplitudes and directions, and the list of measurements that they make."""

import numbers
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, SerializeAsAny, model_validator

from spindoctor_fx.acquisition.directions import main_axis, rotation, spread
from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.acquisition.sequences import PGSE, CosOGSE, DoublePGSE, Sequence, SinOGSE
from spindoctor_fx.acquisition.waveform import Waveform
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError
from spindoctor_fx.spec import ONE_OR_MORE, Spec, by_kind, checked
from spindoctor_fx.units import GAMMA, BValue, Gradient, Number, Whole

SEQUENCES = (PGSE, SinOGSE, CosOGSE, DoublePGSE, Waveform)

type Vector = tuple[float, float, float]


def _directions(value: Any) -> int | tuple[Vector, ...] | None:
    if value is None:
        return None
    if isinstance(value, numbers.Real | str):
        return int(checked(Annotated[Whole, Field(ge=1, le=100_000)], value))
    if isinstance(value, list | tuple) and value and isinstance(value[0], numbers.Real):
        value = [value]
    vectors = checked(Annotated[tuple[tuple[Number, ...], ...], Field(min_length=1)], value)
    for index, vector in enumerate(vectors, start=1):
        if len(vector) != 3 or not any(vector):
            raise InputError(f"give three numbers, not all 0; got {list(vector)}", f"[{index}]")
    return tuple(vectors)


@dataclass(frozen=True, eq=False)
class Measurement:
    """One row of a protocol.

    Attributes:
        sequence: Its number, from 1.
        direction: A unit vector.
        b: In s/mm².
        g: The amplitude, in T/m.
        unit: The encoding at b = 1, which the measurements along one direction share.
    """

    sequence: int
    direction: Floats
    b: float
    g: float
    unit: Encoding

    @property
    def encoding(self) -> Encoding:
        return Encoding(self.unit.profile, np.sqrt(self.b) * self.unit.axes).simplified()


class Protocol(Spec):
    """Every sequence, in every direction, at every amplitude; counted in that order.

    Attributes:
        sequences: One or more, numbered from 1.
        b: b-values in s/mm²; or else
        g: gradient amplitudes in T/m.
        directions: Vectors of any length, or a count to spread over the sphere.
    """

    sequences: Annotated[
        tuple[Annotated[SerializeAsAny[Sequence], by_kind(SEQUENCES)], ...],
        Field(min_length=1),
        ONE_OR_MORE,
    ]
    b: Annotated[tuple[BValue, ...], Field(min_length=1), ONE_OR_MORE] | None = None
    g: Annotated[tuple[Gradient, ...], Field(min_length=1), ONE_OR_MORE] | None = None
    directions: Annotated[Any, PlainValidator(_directions)] = None

    @model_validator(mode="after")
    def _check_complete(self) -> Self:
        if self.b is not None and self.g is not None:
            raise InputError("give the amplitudes as b or as g, not both", "g")
        for sequence in self.sequences:
            if self.b is None and self.g is None and sequence._strength() is None:
                raise InputError("is required, as in b = [0, 1000]; or give g", "b")
            if self.directions is None and sequence._profile.channels == 1:
                raise InputError(
                    "is required: a list such as [[1, 0, 0]], or a count", "directions"
                )
        return self

    @cached_property
    def _measurements(self) -> list[Measurement]:
        rows = []
        for number, sequence in enumerate(self.sequences, start=1):
            given = sequence._profile
            profile, axes, axis = _independent_channels(given)
            own = sequence._strength()
            peak = 1.0 if own is None else given.peak
            b_of_unit_g = float(np.trace(given.integral.gram)) * (GAMMA / peak) ** 2
            if self.b is not None:
                amplitudes = [(b, float(np.sqrt(b / b_of_unit_g))) for b in self.b]
            else:
                amplitudes = [(b_of_unit_g * g**2, g) for g in self.g or [peak * (own or 1)]]
            axes = axes * GAMMA / peak / np.sqrt(b_of_unit_g)
            for direction in self._unit_vectors(axis):
                unit = Encoding(profile, rotation(axis, direction) @ axes)
                unit.axes[np.abs(unit.axes) < 1e-14 * np.abs(unit.axes).max()] = 0
                rows += [Measurement(number, direction, b, g, unit) for b, g in amplitudes]
        return rows

    @cached_property
    def _profiles(self) -> list[Profile]:
        """Of each sequence, as its measurements have it."""
        return list({row.sequence: row.unit.profile for row in self._measurements}.values())

    def _unit_vectors(self, default: Floats) -> Floats:
        if self.directions is None:
            return default[None]
        count_given = isinstance(self.directions, int)
        vectors = spread(self.directions) if count_given else np.array(self.directions)
        vectors = vectors / np.abs(vectors).max(axis=1, keepdims=True)
        return np.asarray(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))


def _independent_channels(profile: Profile) -> tuple[Profile, Floats, Floats]:
    """The profile with as few channels as will do, their axes in space, and its main axis."""
    if profile.channels == 1:
        return profile, np.eye(3)[:, :1], np.eye(3)[0]
    values, vectors = np.linalg.eigh(profile.gram)
    axes = vectors[:, values > 1e-14 * values[-1]]
    return (
        Profile(profile.knots, profile.coefficients @ axes),
        axes,
        main_axis(profile.integral.gram),
    )
