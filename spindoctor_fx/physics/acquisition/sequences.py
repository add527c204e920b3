"""The named sequences. Each only says what its profile f(t) is."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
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


class Sequence(Spec):
    """The effective gradient in time, with the signs of the refocusing pulses applied.

    Attributes:
        echo_time: TE, in µs. By default the end of the gradient; a longer one centres the
            gradient in it.
    """

    kind: str
    echo_time: Duration | None = None

    @abstractmethod
    def _encoding(self) -> Profile:
        """f(t) from the start of the gradient to its end."""

    @cached_property
    def _profile(self) -> Profile:
        profile = self._encoding()
        if self.echo_time is None:
            return profile
        if self.echo_time < profile.duration * (1 - 1e-9):
            raise InputError(
                f"{self.echo_time:g} µs is before the gradient ends; "
                f"give at least {profile.duration:g} µs, or leave it out",
                "echo_time",
            )
        return profile.centred_in(self.echo_time)

    @cached_property
    def _channels(self) -> tuple[Profile, Floats, Floats]:
        """The profile with as few channels as will do, their axes in space, and its main axis."""
        profile = self._profile
        if profile.channels < 3:
            return profile, np.eye(3)[:, :1], np.eye(3)[0]
        values, vectors = np.linalg.eigh(profile.gram)
        axes = vectors[:, values > 1e-14 * values[-1]]
        return (
            Profile(profile.knots, profile.coefficients @ axes),
            axes,
            main_axis(profile.integral.gram),
        )

    def _axes(self, direction: Floats) -> Floats:
        """Where those channels point when the main axis is turned onto this direction."""
        _, axes, axis = self._channels
        return rotation(axis, direction) @ axes

    def _strength(self) -> float | None:
        """The T/m that f = 1 stands for, if the sequence has an amplitude of its own."""
        return None

    @cached_property
    def _time_course(self) -> "TimeCourse":
        profile, _, axis = self._channels
        length = self._encoding().duration if self.echo_time else profile.duration
        return TimeCourse(profile, axis, self._axes, self._strength(), self._profile, length)


@dataclass(frozen=True, eq=False)
class TimeCourse:
    """A sequence as the rest of the package sees it.

    Attributes:
        profile: f(t) up to the echo, with as few channels as will do.
        axis: The direction in which the sequence encodes if it is not turned.
        axes: Gives where the channels point, once that axis is turned onto a direction.
        amplitude: The T/m that f = 1 stands for, if the sequence has an amplitude of its own.
        given: f(t) with the channels that were given, of which there are three for a vector.
        length: The time from the start of the gradient to its end, in µs.
    """

    profile: Profile
    axis: Floats
    axes: Callable[[Floats], Floats]
    amplitude: float | None
    given: Profile
    length: float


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
        _ = self._profile
        return self

    @abstractmethod
    def _lobe(self) -> Profile:
        """The first one."""

    def _encoding(self) -> Profile:
        return self._two_lobes()

    def _two_lobes(self) -> Profile:
        lobe = self._lobe()
        gap = (self.big_delta - lobe.duration, np.zeros((1, 1)))
        return Profile.join([*lobe.pieces(), gap, *lobe.pieces(-1)])


class _Pulsed(_TwoLobes):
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

    def _blocks(self, vectors: Floats, pause: float) -> Profile:
        """One PGSE block along each row of `vectors`."""
        block, pieces = self._two_lobes().pieces(), []
        for vector in vectors:
            pieces += [
                (pause, 0 * vector[None]),
                *((time, terms * vector) for time, terms in block),
            ]
        return Profile.join(pieces[1:])


class PGSE(_Pulsed):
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


class DoublePGSE(_Pulsed):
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

    def _encoding(self) -> Profile:
        if self.second_direction is not None and not any(self.second_direction):
            raise InputError("give three numbers, not all 0", "second_direction")
        return self._blocks(np.eye(2) if self.second_direction else np.ones((2, 1)), self.pause)

    def _axes(self, direction: Floats) -> Floats:
        if self.second_direction is None:
            return super()._axes(direction)
        second = np.array(self.second_direction) / np.linalg.norm(self.second_direction)
        return np.column_stack([direction, second])


class BTensor(_Pulsed):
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

    def _encoding(self) -> Profile:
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
