"""Sequences that store the magnetization along the field: stimulated echoes and filter exchange."""

from dataclasses import replace
from typing import Literal

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.units import BValue, Duration
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.sequences import PGSE, Pulsed, TimeCourse, time_course


class STEAM(Pulsed):
    """A stimulated echo is a PGSE whose magnetization is stored between the lobes.

    While it is stored, T1 acts in place of T2 and of the walls' relaxivity. Half of it is kept.

    Attributes:
        small_delta: The time δ from the start of a lobe's rise to the start of its fall, in µs.
        big_delta: The time Δ from the start of one lobe to the start of the next, in µs.
        mixing_time: The time of storage, in µs. It is centred between the lobes, and by default
            fills that gap.
        ramp: The time of each rise and each fall, in µs.
        echo_time: The time from the excitation to the echo in µs, with the mixing time in it. The
            gradient is centred in it; by default it fills it.

    Examples:
        >>> steam = sd.STEAM(small_delta="5 ms", big_delta="200 ms")
        >>> protocol = sd.Protocol(sequences=steam, b=0, directions=[1, 0, 0])
        >>> result = sd.simulate(case, protocol=protocol)
        >>> round((result.signal.real / result.volume).item(), 3)
        0.5
    """

    kind: Literal["steam"] = "steam"
    mixing_time: Duration | None = None

    def _compile(self) -> TimeCourse:
        lobes, gap = self._two_lobes(), self.big_delta - self.small_delta - self.ramp
        if gap <= 1e-9 * self.big_delta:
            raise InputError("leaves no time between the lobes for storage; raise it", "big_delta")
        if (mixing := self.mixing_time or gap) > gap * (1 + 1e-9):
            raise InputError(
                f"must fit between the lobes, which are {gap:g} µs apart; shorten it, or raise "
                "big_delta",
                "mixing_time",
            )
        start = (lobes.duration - min(mixing, gap)) / 2
        return TimeCourse.of(lobes.storing([(start, lobes.duration - start)]), self.echo_time)


class FEXI(Pulsed):
    """Filter exchange is a PGSE filter, at once a mixing time in storage, and at once a PGSE.

    Both blocks point along the measurement's direction. The protocol's b is that of the second
    block, and the attenuation is relative to b = 0 with the filter on.

    Attributes:
        filter_b: The b-value of the filter, in s/mm².
        filter_small_delta: The δ of the filter, in µs.
        filter_big_delta: The Δ of the filter, in µs.
        mixing_time: The time of storage between the blocks, in µs.
        small_delta: The δ of the second block, in µs.
        big_delta: The Δ of the second block, in µs.
        ramp: The time of each rise and each fall, in µs.
        echo_time: The time from the excitation to the echo in µs, with the mixing time in it. The
            gradient is centred in it; by default it fills it.

    Examples:
        >>> block = {"small_delta": "5 ms", "big_delta": "15 ms"}
        >>> first = {f"filter_{key}": time for key, time in block.items()}
        >>> sd.FEXI(filter_b=2000, mixing_time="200 ms", **first, **block).mixing_time
        200000.0
    """

    kind: Literal["fexi"] = "fexi"
    filter_b: BValue
    filter_small_delta: Duration
    filter_big_delta: Duration
    mixing_time: Duration

    def _compile(self) -> TimeCourse:
        times = {"small_delta": self.filter_small_delta, "big_delta": self.filter_big_delta}
        try:
            first = time_course(PGSE(ramp=self.ramp, **times)).profile  # type: ignore[arg-type]
        except InputError as error:
            key = f"filter_{error.key}" if error.key in times else error.key
            raise InputError(f"for the filter, {error.problem}", key) from None
        pieces = [(time, terms * [1, 0]) for time, terms in first.pieces()]
        pieces.append((self.mixing_time, np.zeros((1, 2))))
        pieces += [(time, terms * [0, 1]) for time, terms in self._two_lobes().pieces()]
        stored = (first.duration, first.duration + self.mixing_time)
        course = TimeCourse.of(Profile.join(pieces).storing([stored]), self.echo_time)
        return replace(course, filter_b=self.filter_b)
