"""Each named sequence only says what its time profile f(t) is."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import WORD, Spec
from spindoctor_fx.core.units import POSITIVE, Duration, Number, Time
from spindoctor_fx.physics.acquisition.directions import main_axis, rotation
from spindoctor_fx.physics.acquisition.profile import Profile


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """A time course is a compiled sequence, as the rest of the package sees it.

    Attributes:
        profile: The profile f(t) up to the echo, with as few channels as will do.
        given: The profile with the channels that were given, of which a vector has three.
        length: The time from the start of the gradient to its end, in µs.
        basis: The direction of each channel of `profile`, as a column, before any rotation.
        axis: The direction in which the sequence encodes before any rotation.
        fixed: The direction of a second channel that is not rotated, if there is one.
        absolute: Whether f(t) is in T/m, so that the sequence has an amplitude of its own.
        filter_b: The b-value of the first of two channels, if that is a filter of fixed strength.
    """

    profile: Profile
    given: Profile
    length: float
    basis: Floats
    axis: Floats
    fixed: Floats | None = None
    absolute: bool = False
    filter_b: float | None = None

    @classmethod
    def of(cls, gradient: Profile, echo_time: float | None) -> Self:
        """Centre a gradient in the echo time, and drop the channels that it does not need."""
        length = gradient.duration
        if echo_time is not None and echo_time < length * (1 - 1e-9):
            raise InputError(
                f"{echo_time:g} µs is before the gradient ends; "
                f"give at least {length:g} µs, or leave it out",
                "echo_time",
            )
        given = gradient if echo_time is None else gradient.centred_in(echo_time)
        if given.channels < 3:
            return cls(given, given, length, np.eye(3, 1), np.eye(3)[0])
        values, vectors = np.linalg.eigh(given.gram)
        basis = vectors[:, values > 1e-14 * values[-1]]
        profile = Profile(given.knots, given.coefficients @ basis, given.stored)
        return cls(profile, given, length, basis, main_axis(given.integral.gram))

    def axes(self, direction: Floats) -> Floats:
        """Return where the channels point, once `axis` is rotated onto this direction."""
        if self.filter_b is not None:
            return np.outer(direction, [0, 1])
        if self.fixed is not None:
            return np.column_stack([direction, self.fixed])
        return rotation(self.axis, direction) @ self.basis


class Sequence(Spec):
    """A sequence is the effective gradient, with the signs of the refocusing pulses applied."""

    kind: str
    echo_time: Duration | None = None

    @abstractmethod
    def _compile(self) -> TimeCourse:
        """Build the time course, or raise an `InputError` if the timing is impossible."""

    @cached_property
    def _time_course(self) -> TimeCourse:
        return self._compile()


def time_course(sequence: Sequence) -> TimeCourse:
    """Return the time course of a sequence. Its profile is the same object every time."""
    return sequence._time_course  # noqa: SLF001


class _TwoLobes(Sequence):
    small_delta: Duration
    big_delta: Duration

    @model_validator(mode="after")
    def _check_timing(self) -> Self:
        if self.big_delta < self.small_delta:
            raise InputError(
                f"{self.big_delta:g} µs runs from the start of one lobe to the start of the "
                f"next, so it must be at least small_delta, {self.small_delta:g} µs",
                "big_delta",
            )
        time_course(self)
        return self

    @abstractmethod
    def _lobe(self) -> Profile:
        """Return the profile of the first lobe."""

    def _compile(self) -> TimeCourse:
        return TimeCourse.of(self._two_lobes(), self.echo_time)

    def _two_lobes(self) -> Profile:
        lobe = self._lobe()
        gap = (self.big_delta - lobe.duration, np.zeros((1, 1)))
        return Profile.join([*lobe.pieces(), gap, *lobe.pieces(-1)])


class Pulsed(_TwoLobes):
    """A sequence of trapezoids, whose rises and falls last `ramp`."""

    ramp: Time = 0

    def _lobe(self) -> Profile:
        flat, gap = self.small_delta - self.ramp, self.big_delta - self.small_delta
        if self.ramp > min(self.small_delta, gap):
            raise InputError(
                f"must be at most small_delta, and at most big_delta - small_delta, {gap:g} µs",
                "ramp",
            )
        rise, fall = np.array([[0.5], [0.5]]), np.array([[0.5], [-0.5]])
        return Profile.join([(self.ramp, rise), (flat, np.ones((1, 1))), (self.ramp, fall)])

    def _blocks(self, vectors: Floats, pause: float) -> TimeCourse:
        """Join one PGSE block along each row of `vectors`."""
        block, pieces = self._two_lobes().pieces(), []
        for vector in vectors:
            pieces.append((pause, 0 * vector[None]))
            pieces += [(time, terms * vector) for time, terms in block]
        return TimeCourse.of(Profile.join(pieces[1:]), self.echo_time)


class PGSE(Pulsed):
    """The pulsed-gradient spin echo is equation (4) of the paper, with optional ramps.

    Attributes:
        small_delta: The time δ from the start of a lobe's rise to the start of its fall, in µs.
        big_delta: The time Δ from the start of one lobe to the start of the next, in µs.
        ramp: The time of each rise and each fall, in µs.
        echo_time: The echo time, in µs. The gradient is centred in it; by default it fills it.

    Examples:
        >>> sd.PGSE(small_delta="10 ms", big_delta="13 ms").big_delta
        13000.0
    """

    kind: Literal["pgse"] = "pgse"


class DoublePGSE(Pulsed):
    """A double PGSE has two blocks of one timing and strength. b is that of both together.

    Attributes:
        small_delta: The time δ from the start of a lobe's rise to the start of its fall, in µs.
        big_delta: The time Δ between the starts of a block's two lobes, in µs.
        ramp: The time of each rise and each fall, in µs.
        pause: The time from the end of the first block to the start of the second, in µs.
        second_direction: The direction of the second block; by default that of the first.
        echo_time: The echo time, in µs. The gradient is centred in it; by default it fills it.

    Examples:
        >>> sd.DoublePGSE(small_delta="5 ms", big_delta="8 ms", pause="2 ms").pause
        2000.0
    """

    kind: Literal["double_pgse"] = "double_pgse"
    pause: Time = 0
    second_direction: tuple[Number, Number, Number] | None = None

    def _compile(self) -> TimeCourse:
        if self.second_direction is None:
            return self._blocks(np.ones((2, 1)), self.pause)
        if not any(self.second_direction):
            raise InputError("give three numbers, not all 0", "second_direction")
        second = np.array(self.second_direction) / np.linalg.norm(self.second_direction)
        return replace(self._blocks(np.eye(2), self.pause), fixed=second)


class BTensor(Pulsed):
    """Three PGSE blocks encode along the protocol's direction, across it, or along three axes.

    Attributes:
        shape: The shape of the b-tensor: "linear", "planar" or "spherical". All last equally long.
        small_delta: The time δ from the start of a lobe's rise to the start of its fall, in µs.
        big_delta: The time Δ between the starts of a block's two lobes, in µs.
        ramp: The time of each rise and each fall, in µs.
        pause: The time between the blocks, in µs.
        echo_time: The echo time, in µs. The gradient is centred in it; by default it fills it.

    Examples:
        >>> sd.BTensor(shape="Planar", small_delta="5 ms", big_delta="8 ms").shape
        'planar'
    """

    kind: Literal["b_tensor"] = "b_tensor"
    shape: Annotated[Literal["linear", "planar", "spherical"], WORD]
    pause: Time = 0

    def _compile(self) -> TimeCourse:
        angles = 2 * np.pi / 3 * np.arange(3)
        planar = np.column_stack([0 * angles, np.cos(angles), np.sin(angles)])
        vectors = {"linear": np.ones((3, 1)), "planar": planar, "spherical": np.eye(3)}
        return self._blocks(vectors[self.shape], self.pause)


class _OGSE(_TwoLobes):
    periods: Annotated[Number, POSITIVE, Field(le=1000)]

    def _oscillation(self, wave: Callable[[Floats], Floats]) -> Profile:
        frequency = 2 * np.pi * self.periods / self.small_delta
        parts = math.ceil(2 * self.periods)
        return Profile.smooth(lambda t: wave(frequency * t), self.small_delta, parts)


class SinOGSE(_OGSE):
    """This oscillating-gradient spin echo has a sine in each lobe.

    Attributes:
        small_delta: The duration of each lobe, in µs.
        big_delta: The time from the start of one lobe to the start of the next, in µs.
        periods: The number of periods in each lobe.
        echo_time: The echo time, in µs. The gradient is centred in it; by default it fills it.

    Examples:
        >>> ogse = sd.SinOGSE(small_delta="20 ms", big_delta="25 ms", periods=2)
        >>> 1e6 * ogse.periods / ogse.small_delta  # Hz
        100.0
    """

    kind: Literal["sin_ogse"] = "sin_ogse"

    def _lobe(self) -> Profile:
        return self._oscillation(np.sin)


class CosOGSE(_OGSE):
    """This oscillating-gradient spin echo has a cosine in each lobe: equation (5) of the paper.

    Attributes:
        small_delta: The duration T of each lobe, in µs.
        big_delta: The time τ from the start of one lobe to the start of the next, in µs.
        periods: The number n of periods in each lobe.
        echo_time: The echo time, in µs. The gradient is centred in it; by default it fills it.

    Examples:
        >>> ogse = sd.CosOGSE(small_delta="20 ms", big_delta="25 ms", periods=2)
        >>> protocol = sd.Protocol(sequences=ogse, g=0.3, directions=[1, 0, 0])
        >>> round(sd.simulate(case, protocol=protocol).dataset.b.item())  # Equation (8).
        326
    """

    kind: Literal["cos_ogse"] = "cos_ogse"

    def _lobe(self) -> Profile:
        return self._oscillation(np.cos)
