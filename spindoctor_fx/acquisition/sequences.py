"""The named sequences. Each only says what its profile f(t) is."""

import math
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError
from spindoctor_fx.spec import Spec
from spindoctor_fx.units import POSITIVE, Duration, Number, Time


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

    def _strength(self) -> float | None:
        """The T/m that f = 1 stands for, if the sequence has an amplitude of its own."""
        return None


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

    def _lobe(self) -> Profile:
        return Profile.steps([(self.small_delta, 1)])

    def _encoding(self) -> Profile:
        lobe = self._lobe()
        gap = (self.big_delta - self.small_delta, np.zeros((1, 1)))
        return Profile.join([*lobe.pieces(), gap, *lobe.pieces(-1)])


class PGSE(_TwoLobes):
    """Pulsed-gradient spin echo.

    Attributes:
        small_delta: δ, the length of each lobe, in µs.
        big_delta: Δ, from the start of one lobe to the start of the next, in µs.
    """

    kind: Literal["pgse"] = "pgse"


class DoublePGSE(_TwoLobes):
    """Two equal PGSE blocks.

    Attributes:
        pause: From the end of the first block to the start of the second, in µs.
    """

    kind: Literal["double_pgse"] = "double_pgse"
    pause: Time = 0

    def _encoding(self) -> Profile:
        block = super()._encoding().pieces()
        return Profile.join([*block, (self.pause, np.zeros((1, 1))), *block])


class _OGSE(_TwoLobes):
    periods: Annotated[Number, POSITIVE, Field(le=1000)]

    def _oscillation(self, wave: Callable[[Floats], Floats]) -> Profile:
        frequency = 2 * np.pi * self.periods / self.small_delta
        parts = math.ceil(2 * self.periods)
        return Profile.smooth(lambda t: wave(frequency * t), self.small_delta, parts)


class SinOGSE(_OGSE):
    """Oscillating-gradient spin echo with `periods` sine periods in each lobe."""

    kind: Literal["sin_ogse"] = "sin_ogse"

    def _lobe(self) -> Profile:
        return self._oscillation(np.sin)


class CosOGSE(_OGSE):
    """Oscillating-gradient spin echo with `periods` cosine periods in each lobe."""

    kind: Literal["cos_ogse"] = "cos_ogse"

    def _lobe(self) -> Profile:
        return self._oscillation(np.cos)
