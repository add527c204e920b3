"""Find the stimulated echoes of a file: which pulses store the magnetization, and recall it.

A period is a pulse that tips the magnetization, with the refocusing pulses after it. A chain is
the periods of one slice that lead to a readout: transverse, stored, transverse, and so on.
"""

import functools
import itertools
from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.errors import warn
from spindoctor_fx.physics.acquisition.pulseq.pathways import Reading, Tracer
from spindoctor_fx.physics.acquisition.pulseq.shots import (
    INVERTING,
    NEARLY_RIGHT,
    Played,
    Shot,
    at_spin_echo,
    in_other_slice,
    is_preparation,
    pathway_of,
)

_MOST_STORAGES = 4
"""Filter exchange with stimulated echoes in both blocks has three. Each doubles the search."""

_LOOK_BACK = 1000
"""So many periods are searched, since those of other slices may fill a mixing time."""

_SMALL_FLIP = 30.0
"""Unread pulses under so many degrees, as at the start of a readout train, leave storage intact."""

type Chain = list[list[Played]]
type Turns = tuple[int, ...]


def find_stimulated(tracer: Tracer, pulses: list[Played]) -> tuple[list[Shot], list[Played]]:
    """Return the shots that store the magnetization, and the pulses that are not theirs."""
    search = _Search(tracer, pulses)
    found = search.settle()
    used = {played for chain, _ in found for period in chain for played in period}
    if unused := [p for chain, _ in found for own in chain[1::2] for p in own if len(p.readouts)]:
        warn(
            f"{tracer.timeline.file.path}: what is read during storage, as after {unused[0]}, "
            "is left out"
        )
    shots = [_shot(chain, turns) for chain, turns in found]
    return shots, [played for played in pulses if played not in used]


def _tips(played: Played) -> bool:
    if played.stated:
        return played.role != "refocusing"
    # Files call the later pulses of a stimulated echo refocusing too, but those are near 90°.
    return played.pulse.flip < (180 - NEARLY_RIGHT if played.role == "refocusing" else INVERTING)


def _is_read(*periods: list[Played]) -> bool:
    return any(len(played.readouts) for period in periods for played in period)


def _is_stated(played: Played, role: str) -> bool:
    return played.stated and played.role == role


def _shot(chain: Chain, turns: Turns) -> Shot:
    """List the pulses of a chain with their turns. An inversion does nothing to what is stored."""
    shot = list(chain[0])
    for stored, (recall, *rest), turn in zip(chain[1::2], chain[2::2], turns, strict=True):
        storing = replace(stored[0], turn=0, readouts=np.empty((0, 2)))
        shot += [storing, replace(recall, turn=turn), *rest]
    return shot


def _pattern(chain: Chain) -> Hashable:
    """Return what the shots of one experiment share, whatever their gradients and mixing times."""
    return tuple(
        (played.pulse.family, round(end.time - played.time), bool(len(played.readouts)))
        for period, stored in zip(chain[:-1:2], chain[1::2], strict=True)
        for played, end in zip(period, [*period[1:], stored[0]], strict=True)
    ), tuple(period[0].pulse.family for period in chain)


class _Search:
    """A search follows chains back from each readout, and keeps the longest that has evidence."""

    def __init__(self, tracer: Tracer, pulses: list[Played]) -> None:
        self._tracer, self._periods = tracer, list[list[Played]]()
        self._elsewhere = functools.cache(in_other_slice)
        self._recalls: set[Played] = set()
        for played in pulses:
            if played.pulse.use == "s" and not played.stated:
                continue
            if _tips(played):
                self._periods.append([played])
            elif self._periods:
                self._periods[-1].append(played)

    def settle(self) -> list[tuple[Chain, Turns]]:
        """Return the chain of each stimulated echo, with the turns of its recalls."""
        chains = {i: self._chains(i) for i, own in enumerate(self._periods) if _is_read(own)}
        evident = {i: best for i, some in chains.items() if (best := self._evident(some))}
        patterns = {_pattern(chain): turns for chain, turns in evident.values()}
        found: dict[Played, tuple[Chain, Turns]] = {}
        for index, some in chains.items() if patterns else ():
            best = evident.get(index)
            # Without its gradients, a shot at b = 0 is known only by its likeness to the others.
            for chain in some[1 + (len(best[1]) if best else 0) :]:
                if (turns := patterns.get(_pattern(chain))) and self._read(chain, turns).refocused:
                    best = chain, turns
            last = next(self._earlier(index), None)
            if best is None and last and last[0] in found:
                best = self._recalled_again(*found[last[0]], some[0])
            if best:
                found[self._periods[index][0]] = best
        return list(found.values())

    def _earlier(self, index: int) -> Iterator[list[Played]]:
        """Yield the periods before this one that act on its slice, the latest first."""
        own = self._periods[index][0].pulse
        for number in range(index - 1, max(index - _LOOK_BACK, -1), -1):
            if not self._elsewhere(own, self._periods[number][0].pulse):
                yield self._periods[number]

    def _chains(self, index: int) -> list[Chain]:
        """List the chains that end with a period, by their number of storages from 0."""
        own = self._periods[index]
        chains = [[own[: 1 + max(n for n, played in enumerate(own) if len(played.readouts))]]]
        earlier = itertools.dropwhile(
            lambda period: period[0].pulse.flip < _SMALL_FLIP and not _is_read(period),
            self._earlier(index),
        )
        for stored in itertools.islice(earlier, _MOST_STORAGES):
            # The later pulses of an echo train store too, but the train is read as spin echoes.
            if _is_read(stored) and not (len(chains) == 1 and _is_stated(stored[0], "storage")):
                break
            if (first := next(earlier, None)) is None:
                break
            chain = [first, stored, *chains[-1]]
            exciting = [period[0] for period in chain if _is_stated(period[0], "excitation")]
            # One id may serve all three pulses, so naming it does not rule storage out.
            if any(played.pulse.family != first[0].pulse.family for played in exciting):
                break
            chains.append(chain)
        return chains

    def _read(self, chain: Chain, turns: Turns) -> Reading:
        """Read the chain's first echo. A readout before a refocusing pulse may be a navigator."""
        shot = _shot(chain, turns)
        ends = [n for n in range(len(shot) - len(chain[-1]), len(shot)) if len(shot[n].readouts)]
        trains = [shot[: end + 1] for end in ends[:2]]
        return min((self._tracer.read(pathway_of(t), t[-1].readouts) for t in trains), key=_rank)

    def _evident(self, chains: list[Chain]) -> tuple[Chain, Turns] | None:
        """Choose the longest chain for which the gradients and the times speak, if it stores."""
        if len(chains) == 1 or chains[1][1][0] in self._recalls:
            return None
        best: tuple[Chain, Turns] = (chains[0], ())
        shorter = self._read(*best)
        if shorter.refocused and _is_stated(chains[0][0][0], "excitation"):
            return None
        for count, chain in enumerate(chains[1:], start=1):
            options = [(t, self._read(chain, t)) for t in itertools.product((-1, 1), repeat=count)]
            turns, reading = min(options, key=lambda option: _rank(option[1]))
            if _is_stated(chain[1][0], "storage"):
                accepted = count == 1 or (reading.refocused and reading.is_spin_echo)
            elif not reading.refocused or self._is_spin_echo(chain):
                accepted = False
            elif shorter.refocused:
                accepted = self._adds_to(len(best[0]), shorter, chain, turns, reading)
            else:
                accepted = reading.is_spin_echo or (count == 1 and _unlike_dummy_scans(chain))
            if accepted:
                best, shorter = (chain, turns), reading
        if not best[1]:
            return None
        self._recalls.add(best[0][-1][0])
        return best

    def _is_spin_echo(self, chain: Chain) -> bool:
        """Tell whether the echo also forms if all pulses refocus, as in a train of weak ones."""
        pulses = [played for period in chain[:-1] for played in period] + chain[-1]
        reading = self._read([pulses], ()) if not _is_read(*chain[:-1]) else None
        return reading is not None and reading.refocused and reading.is_spin_echo

    def _adds_to(
        self, length: int, shorter: Reading, chain: Chain, turns: Turns, reading: Reading
    ) -> bool:
        """Tell whether a chain is meant, although its last `length` periods make an echo alone."""
        *before, stored = chain[:-length]
        if _is_read(*before) or chain[-length][0].pulse.flip < NEARLY_RIGHT:
            return False
        if [len(period) for period in chain] == [1, 1, 1] and reading.is_spin_echo:
            return _no_worse(reading, shorter)
        return is_preparation(self._tracer, _shot(before, turns[: len(before) // 2]), stored[0])

    def _recalled_again(self, chain: Chain, turns: Turns, own: Chain) -> tuple[Chain, Turns] | None:
        """Continue a train of weak pulses, each of which recalls a part of what is stored."""
        if chain[-1][0].pulse.flip >= NEARLY_RIGHT:
            return None
        longer, alone = chain[:-1] + own, self._read(own, ())
        reading = self._read(longer, turns)
        meant = reading.refocused and (not alone.refocused or _no_worse(reading, alone))
        return (longer, turns) if meant else None


def _unlike_dummy_scans(chain: Chain) -> bool:
    """Tell whether the mixing time is the longest wait, or starts at a spin echo."""
    first, stored, recall = (period[0].time for period in chain)
    waits = recall - stored > 1.01 * (stored - first)
    return not _is_read(chain[0]) and (waits or at_spin_echo(chain[0], chain[1][0]))


def _rank(reading: Reading) -> tuple[bool, bool, float]:
    return not reading.refocused, not reading.is_spin_echo, round(reading.miss, 9)


def _no_worse(reading: Reading, other: Reading) -> bool:
    return reading.miss <= other.miss + 1e-9
