"""Read a Pulseq file as measurements: one for each excitation that is read out."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Literal, Self

import numpy as np
from pydantic import PrivateAttr

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.units import GAMMA
from spindoctor_fx.physics.acquisition.directions import main_axis
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.measurements import Acquisition, Measurement
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.pulseq.compression import (
    compress,
    representatives,
    weighted_q,
)
from spindoctor_fx.physics.acquisition.pulseq.echoes import Echo, find_echoes
from spindoctor_fx.physics.acquisition.pulseq.grouping import by_timing
from spindoctor_fx.physics.acquisition.pulseq.pathways import Tracer
from spindoctor_fx.physics.acquisition.pulseq.roles import find_shots
from spindoctor_fx.physics.acquisition.pulseq.sections import Sections
from spindoctor_fx.physics.acquisition.pulseq.timeline import Timeline
from spindoctor_fx.physics.acquisition.sequences import Sequence, TimeCourse

type Weighting = tuple[Floats, float, float, Encoding]
"""A measurement's direction, b, g and encoding at b = 1."""


class PulseqSequence(Sequence):
    """This sequence is a timing that some measurements of a Pulseq file share, on their own axes.

    Attributes:
        pulses: The roles that were found, in words.
    """

    kind: Literal["pulseq"] = "pulseq"
    pulses: str
    _shared: Profile = PrivateAttr()

    def sharing(self, profile: Profile) -> Self:
        """Give the sequence the profile that its measurements share."""
        self._shared = profile
        return self

    def _compile(self) -> TimeCourse:
        shared = self._shared
        return TimeCourse(shared, shared, shared.duration, np.eye(3, shared.channels), np.eye(3)[0])


def read_pulseq(path: Path, roles: Mapping[int, str], echo: Collection[int] | None) -> Acquisition:
    """Return the sequences and the measurements of a file.

    Args:
        path: The file.
        roles: The role of RF pulses by their ids: "excitation", "refocusing", "storage" or
            "ignore".
        echo: The echoes to measure, by the count of pulses between the excitation and them.
    """
    echoes = read_echoes(path, roles, echo)
    firsts: dict[Profile, Echo] = {}
    for one in echoes:
        firsts.setdefault(one.gradient, one)
    different = list(firsts.values())
    if not any(one.gradient.coefficients.any() for one in different):
        raise InputError(f"{path} has no gradient at all between an excitation and its echo")
    sequences: list[Sequence] = []
    found: dict[Profile, tuple[int, Floats, float, float, Encoding]] = {}
    groups = sorted(by_timing(path, different), key=lambda group: different.index(group[0][0]))
    for number, (members, waveforms) in enumerate(groups, start=1):
        profile, weightings = _weightings(waveforms)
        sequences.append(PulseqSequence(pulses=members[0].pulses).sharing(profile))
        found |= {one.gradient: (number, *w) for one, w in zip(members, weightings, strict=True)}
    rows = [Measurement(*found[one.gradient]) for one in echoes]
    return Acquisition(tuple(sequences), rows, pulseq=True)


def read_echoes(path: Path, roles: Mapping[int, str], echo: Collection[int] | None) -> list[Echo]:
    """Return the effective gradient of each measurement, exactly as the file plays it."""
    timeline = Timeline(Sections(path))
    if not (timeline.pulses or timeline.readouts.size or roles or echo):
        warn(f"{path} has no RF pulse and no ADC; all of it is taken as one effective gradient")
        return [Echo(timeline.gradient(0, timeline.duration), 0, "none")]
    tracer = Tracer(timeline)
    if not (shots := find_shots(tracer, roles)):
        raise InputError(
            f"{path} has no excitation that is followed by an ADC; add both, or name a pulse "
            'that is off resonance or over 135°, as in pulses = { 1 = "excitation" }'
        )
    return find_echoes(tracer, shots, echo)


def _weightings(waveforms: Profile) -> tuple[Profile, list[Weighting]]:
    count = waveforms.channels // 3
    if np.sum(weighted_q(waveforms) ** 2) < 1e-20:
        # Only the timing matters, but every sequence needs an encoding at b = 1.
        profile = _bipolar(*waveforms.timing)
        unit = Encoding(profile, np.eye(3, 1) / np.sqrt(profile.integral.gram))
        return profile, [(np.zeros(3), 0.0, 0.0, unit)] * count
    profile, axes = compress(waveforms)
    # In these coordinates the distance of two encodings is that of their q(t).
    points = (axes @ np.linalg.qr(weighted_q(profile).T, mode="r").T).reshape(count, -1)
    b = np.sum(points**2, axis=1)
    weighted = np.flatnonzero(b > 1e-20)
    # Files round amplitudes to six digits, so one direction's shells are parallel only that far.
    radii = np.full(len(weighted), 4e-6)
    heads = weighted[representatives(points[weighted] / np.sqrt(b[weighted, None]), radii)].tolist()
    units = {head: Encoding(profile, axes[head] / np.sqrt(b[head])) for head in set(heads)}
    directions = {head: _direction(unit) for head, unit in units.items()}
    ends = np.concatenate([waveforms.coefficients.swapaxes(1, 2) @ [1, side] for side in (-1, 1)])
    g = np.linalg.norm(ends.reshape(-1, count, 3), axis=2).max(axis=0) / GAMMA
    weightings: list[Weighting] = [(np.zeros(3), 0.0, 0.0, units[heads[0]])] * count
    for index, head in zip(weighted.tolist(), heads, strict=True):
        weightings[index] = (directions[head], float(b[index]), float(g[index]), units[head])
    return profile, weightings


def _bipolar(duration: float, stored: tuple[tuple[float, float], ...]) -> Profile:
    """Return two opposite lobes, before and after any storage."""
    lobe = min(stored[0][0], duration - stored[-1][1]) if stored else duration / 2
    return Profile.steps([(lobe, 1), (duration - 2 * lobe, 0), (lobe, -1)]).storing(stored)


def _direction(unit: Encoding) -> Floats:
    """Return the main axis of the b-tensor, with the sign of the first strong lobe."""
    axis = main_axis(unit.b_tensor)
    q = unit.profile.integral.coefficients[:, 0] @ (axis @ unit.axes)
    lobe = q[np.argmax(np.abs(q) >= np.abs(q).max() / 3)]
    return np.asarray((axis if lobe > -1e-12 else -axis).round(12) + 0)
