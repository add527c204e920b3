"""Choose the echo of each shot, and find the effective gradient up to it."""

import itertools
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.pulseq.pathways import Reading, Tracer
from spindoctor_fx.physics.acquisition.pulseq.shots import Shot, pathway_of

_DEPHASED = 1e-4
"""Under this q, in rad/µm, the phase turns less than once in 6 cm, and so in no voxel."""


@dataclass(frozen=True, eq=False)
class Echo:
    """An echo is one measurement as the file plays it.

    Attributes:
        gradient: The effective γ g from the excitation to the echo. Repeats share the object.
        extent: The size of the part of k-space that its readouts cover, in rad/µm.
        pulses: The roles of its pulses, in words.
    """

    gradient: Profile
    extent: float
    pulses: str


def find_echoes(tracer: Tracer, shots: list[Shot], wanted: Collection[int] | None) -> list[Echo]:
    """List the echoes in the file's order. Echo n is read after the nth pulse past the first."""
    path = tracer.timeline.file.path
    alike: dict[tuple[int, ...], list[Shot]] = {}
    for shot in shots:
        alike.setdefault(_read_echoes(shot), []).append(shot)
    read = sorted({number for numbers in alike for number in numbers})
    for number in sorted(set(wanted or ()) - set(read)):
        raise InputError(f"{path} does not read echo {number}; use one of {read!s:.80}", "echo")
    chosen = {
        numbers: [n for n in numbers if n in wanted] if wanted else [_choose(tracer, some, numbers)]
        for numbers, some in alike.items()
    }
    trains = [shot[: number + 1] for shot in shots for number in chosen[_read_echoes(shot)]]
    if left_out := sum(len(alike[numbers]) for numbers in alike if not chosen[numbers]):
        warn(f"{path}: {left_out} excitations are left out, as they do not read that echo")
    if doubt := next(filter(None, (_doubt(tracer, train) for train in trains)), None):
        warn(f"{path}: {doubt}")
    return [_echo(tracer, train) for train in trains]


def _doubt(tracer: Tracer, train: Shot) -> str | None:
    """Say how the measurement may differ from what a scanner would give, if it may."""
    reading = _reading(tracer, train)
    taken = f"the signal is taken {reading.echo_time:g} µs after {train[0]}"
    pairs = list(itertools.pairwise(train))
    weak = [p for before, p in pairs if before.turn and p.turn and p.pulse.flip < 150]
    if len(train) > 2 and weak:
        return f"{weak[0]} also makes stimulated echoes; only its spin echo is simulated"
    for storing in (played for played in train if not played.turn):
        q = tracer.gradient(pathway_of(train), train[0].time + reading.echo_time).integral
        if np.linalg.norm(q(storing.time - train[0].time)) < _DEPHASED:
            return (
                f"no gradient dephases what {storing} stores, so a scanner would add other "
                "pathways; only the stimulated echo is simulated, with half of the signal"
            )
    if len(train) > 1 and not reading.is_spin_echo:
        return f"the centre of k-space is not read at the spin echo of {train[-1]}; {taken}"
    if reading.central_lines > 1 and not reading.is_spin_echo:
        return f"{reading.central_lines} readouts pass the centre of k-space; {taken}"
    return None


def _read_echoes(shot: Shot) -> tuple[int, ...]:
    return tuple(number for number, played in enumerate(shot) if len(played.readouts))


def _reading(tracer: Tracer, train: Shot) -> Reading:
    return tracer.read(pathway_of(train), train[-1].readouts)


def _echo(tracer: Tracer, train: Shot) -> Echo:
    reading = _reading(tracer, train)
    gradient = tracer.gradient(pathway_of(train), train[0].time + reading.echo_time)
    words = [f"RF {train[0].pulse.number} excites"]
    shown = 4 + 2 * len(gradient.stored)
    for before, played in itertools.pairwise(train[:shown]):
        verb = "stores" if not played.turn else "refocuses" if before.turn else "recalls"
        words.append(f"RF {played.pulse.number} {verb} at {played.time - train[0].time:g} µs")
    return Echo(gradient, reading.extent, ", ".join(words + ["..."] * (len(train) > shown)))


def _choose(tracer: Tracer, shots: list[Shot], numbers: tuple[int, ...]) -> int:
    """Choose the echo that gives the image its contrast, for shots that read the same echoes."""
    # What is read between the excitation and the first refocusing pulse is a navigator.
    left = [number for number in numbers if number] or [0]
    if len(left) == 1:
        return left[0]
    readings = {n: [_reading(tracer, shot[: n + 1]) for shot in shots] for n in left}
    formed = [n for n in left if all(r.refocused and r.is_spin_echo for r in readings[n])]
    if formed == left[-1:]:
        return left[-1]
    if all(reading.lines == 1 for n in left for reading in readings[n]):
        # A turbo spin echo reads one line at each echo, and only one of them is the central line.
        misses = np.array([min(reading.miss for reading in readings[n]) for n in left])
        extent = max(reading.extent for reading in readings[left[0]])
        central = np.flatnonzero(misses <= 2 * misses.min() + extent / 2000)
        if extent > 1e-9 and len(central) == 1 and misses.max() <= extent:
            return left[central[0]]
    listed = [f"{n} at {readings[n][0].echo_time:g} µs, after {shots[0][n]}" for n in left[:4]]
    raise InputError(
        f"{tracer.timeline.file.path}: the echo is ambiguous, since {len(left)} are read: "
        f"{'; '.join(listed + ['...'] * (len(left) > 4))}; state it in the acquisition, as in "
        f"echo = {left[0]}, or echo = {left[:2]} for a measurement at each"
    )
