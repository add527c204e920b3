"""Follow a coherence pathway through the gradients, and see what its readouts find."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.pulseq.timeline import Timeline

SMALL_RESIDUE = 0.01
"""This fraction of the greatest |q| counts as refocused. Real diffusion EPI leaves 1/3 of it."""

_READOUT_POINTS = np.linspace(0, 1, 33)


@dataclass(frozen=True)
class Pathway:
    """A pathway is the history of the magnetization that forms an echo. Pulses are instants.

    Attributes:
        times: The time of the excitation and of each later pulse, in µs from the start of the file.
        signs: The sign of the gradient after each pulse: ±1, or 0 while stored along z.
    """

    times: tuple[float, ...]
    signs: tuple[int, ...]

    @property
    def stored(self) -> tuple[tuple[float, float], ...]:
        """The start and the end of each storage, in µs after the excitation."""
        times = np.subtract(self.times, self.times[0]).round(3).tolist()
        return tuple((times[n], times[n + 1]) for n, sign in enumerate(self.signs) if not sign)

    @property
    def mixing_time(self) -> float:
        """The whole time in storage, in µs."""
        return sum(end - start for start, end in self.stored)

    @property
    def spin_echo(self) -> float:
        """The time at which static dephasing cancels, in µs after the excitation."""
        dephasing = np.diff(self.times) @ self.signs[:-1]
        return round(float(self.times[-1] - self.times[0] - self.signs[-1] * dephasing), 3)


@dataclass(frozen=True)
class Reading:
    """A reading is what the readouts after a pathway's last pulse find; q is in rad/µm.

    Attributes:
        echo_time: The spin echo, if they read it, or else their centre of k-space; in µs.
        is_spin_echo: Whether it is the former.
        miss: Their least distance from q = 0.
        extent: The size of the part of k-space that they cover.
        refocused: Whether the miss is no more than imaging explains.
        lines: The number of readouts.
        central_lines: The number of readouts that come equally near to q = 0.
    """

    echo_time: float
    is_spin_echo: bool
    miss: float
    extent: float
    refocused: bool
    lines: int
    central_lines: int


class Tracer:
    """A tracer follows pathways through a file. Shots that repeat are followed once."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self._gradients: dict[Hashable, Profile] = {}
        self._readings: dict[Hashable, Reading] = {}

    def _key(self, pathway: Pathway, end: float) -> Hashable:
        times = np.subtract([*pathway.times, end], pathway.times[0]).round(3)
        return self.timeline.signature(pathway.times[0], end), times.tobytes(), pathway.signs

    def gradient(self, pathway: Pathway, end: float) -> Profile:
        """Return the effective γ g from the excitation to `end`; the same object for repeats."""
        if (key := self._key(pathway, end)) not in self._gradients:
            self._gradients[key] = self._effective(pathway, end)
        return self._gradients[key]

    def _effective(self, pathway: Pathway, end: float) -> Profile:
        played = self.timeline.gradient(pathway.times[0], end)
        times = np.subtract(pathway.times, pathway.times[0]).round(3)
        played = played.linear_on(np.union1d(played.knots, times))
        signs = np.take(pathway.signs, times.searchsorted(played.knots[:-1], "right") - 1)
        return Profile(played.knots, signs[:, None, None] * played.coefficients, pathway.stored)

    def read(self, pathway: Pathway, readouts: Floats) -> Reading:
        """Find the echo in the readouts, (start, end), that follow the pathway's last pulse."""
        if (key := self._key(pathway, readouts[-1, 1])) not in self._readings:
            self._readings[key] = self._read(pathway, readouts)
        return self._readings[key]

    def _read(self, pathway: Pathway, readouts: Floats) -> Reading:
        windows = (readouts - pathway.times[0]).clip(0)
        first, last, echo = windows[0, 0], windows[-1, 1], pathway.spin_echo
        # A readout may start just after its echo, as a spiral does, or end just before it.
        slack = 0.02 * (last - pathway.mixing_time)
        near = echo > pathway.times[-1] - pathway.times[0] and first - slack <= echo <= last + slack
        q = self._effective(pathway, max(readouts[-1, 1], pathway.times[0] + 1)).integral
        times = windows[:, :1] + np.diff(windows) * _READOUT_POINTS
        points = q(times)
        extent = float(np.linalg.norm(np.ptp(points, axis=1), axis=1).max())
        misses, centres = _nearest(times, points)
        tolerance = max(extent, SMALL_RESIDUE * q.knot_peak)
        miss = float(misses.min())
        near = near and (miss > tolerance or np.linalg.norm(q(min(echo, last))) <= tolerance)
        centres = centres[misses <= miss + 1e-3 * tolerance]
        if not near:
            # Navigators pass through the centre too, but the image's lines are in the middle.
            echo = max(round(float(centres[np.abs(centres - (first + last) / 2).argmin()])), 1)
        if pathway.stored:  # A readout may start before the centre of the pulse that recalls.
            echo = max(echo, pathway.stored[-1][1] + 1)
        return Reading(echo, bool(near), miss, extent, miss <= tolerance, len(times), len(centres))


def _nearest(times: Floats, points: Floats) -> tuple[Floats, Floats]:
    """Find how near each readout's path comes to q = 0, and when; at rest, that is its middle."""
    start, step = points[:, :-1], np.diff(points, axis=1)
    lengths = np.sum(step**2, axis=2)
    along = np.clip(-np.sum(start * step, axis=2) / np.maximum(lengths, 1e-30), 0, 1)
    distances = np.linalg.norm(start + along[..., None] * step, axis=2)
    best = np.arange(len(times)), distances.argmin(axis=1)
    when = (times[:, :-1] + along * np.diff(times))[best]
    return distances[best], np.where(lengths.max(axis=1) > 1e-26, when, times.mean(axis=1))
