"""Find the role of each RF pulse, and so the excitation that each readout belongs to."""

import itertools
from collections.abc import Mapping

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.physics.acquisition.pulseq.pathways import Pathway, Tracer
from spindoctor_fx.physics.acquisition.pulseq.shots import (
    INVERTING,
    Played,
    Shot,
    in_other_slice,
    is_preparation,
    pathway_of,
)
from spindoctor_fx.physics.acquisition.pulseq.storage import find_stimulated

_LOOK_BACK = 4
"""So many exciting pulses before a readout are searched for a pathway; the cost is cubic in it."""

_BY_USE = {"e": "excitation", "r": "refocusing", "u": None}


def find_shots(tracer: Tracer, stated: Mapping[int, str]) -> list[Shot]:
    """List the excitations that are read out. `stated` has the case's roles, by RF id."""
    shots, pulses = find_stimulated(tracer, _acting(tracer, stated))
    search = _Search(tracer, pulses)
    if not shots or any(len(played.readouts) for played in pulses):
        search.refuse_preparations()
    last_read: dict[int, int] = {}
    for index, played in enumerate(pulses):
        if len(played.readouts) and (start := search.excitation_for(index)) is not None:
            last_read[start] = index
    shots += [pulses[start : end + 1] for start, end in last_read.items()]
    for shot in shots:
        for played in shot[1:]:
            if not played.stated and in_other_slice(shot[0].pulse, played.pulse):
                raise search.unclear(played, f"selects another slice than {shot[0]}")
    return sorted(shots, key=lambda shot: shot[-1].time)


def _acting(tracer: Tracer, stated: Mapping[int, str]) -> list[Played]:
    """List the pulses that act on water, with the roles that need no search."""
    timeline = tracer.timeline
    families = {pulse.number: pulse.family for _, _, pulse in timeline.pulses}
    for number in sorted(stated.keys() - families.keys()):
        raise InputError(
            f"{timeline.file.path} plays no RF pulse {number}; use an id from its [RF] section",
            "pulses",
        )
    by_family = {families[number]: role for number, role in stated.items()}
    acting = []
    for time, block, pulse in timeline.pulses:
        given = stated.get(pulse.number) or by_family.get(pulse.family)
        role = given or _BY_USE.get(pulse.use, "other")
        idle = pulse.misses_water or not pulse.flip
        if role != "ignore" and not (idle and role in (None, "other")):
            # An inversion pulse passes for a refocusing pulse whose echo is never read.
            role = role or ("refocusing" if pulse.flip >= INVERTING else None)
            acting.append(Played(time, block, pulse, role, given is not None))
    cuts = timeline.readouts[:, 1].searchsorted([played.time for played in acting], "right")
    for played, readouts in zip(acting, np.split(timeline.readouts, cuts)[1:], strict=True):
        played.readouts = readouts
    return acting


class _Search:
    """A search decides between pathways by which of them the gradients refocus in a readout."""

    def __init__(self, tracer: Tracer, pulses: list[Played]) -> None:
        self._tracer, self._pulses, self._path = tracer, pulses, tracer.timeline.file.path
        self._shortcuts: dict[int, int] = {}
        self._tipping = np.flatnonzero([played.pulse.flip < INVERTING for played in pulses])

    def unclear(self, played: Played, why: str) -> InputError:
        """Make the error that asks the case for a pulse's role."""
        return InputError(
            f"{self._path}: the role of {played} is ambiguous: it {why}; state it in the "
            f'acquisition, as in pulses = {{ {played.pulse.number} = "refocusing" }}, '
            'or "excitation" or "ignore"'
        )

    def _stimulated(self, storing: Played, why: str) -> InputError:
        return InputError(
            f"{self._path}: {storing} may store the magnetization for a stimulated echo, but "
            f"{why}; state its role in the acquisition, as in "
            f'pulses = {{ {storing.pulse.number} = "storage" }}, or "ignore"'
        )

    def _origin(self, index: int) -> int:
        """Find the last pulse up to this one that does not refocus, or -1."""
        start = index
        while start >= 0 and self._pulses[start].role == "refocusing":
            start = self._shortcuts.get(start, start - 1)
        if start < index:
            self._shortcuts[index] = start
        return start

    def excitation_for(self, index: int) -> int | None:
        """Find the excitation of the readouts after a pulse, and settle the roles in between."""
        pulses, start = self._pulses, self._origin(index)
        if start < 0 or (start == 0 and pulses[0].role == "other"):
            return None
        head, readouts = pulses[start], pulses[index].readouts
        if head.role == "storage":
            raise self.unclear(head, "is said to store, but lacks an excitation or a recall")
        if head.role == "other":
            self._refuse_storage(index)
            raise self.unclear(head, "neither excites nor refocuses, but comes before a readout")
        if head.role and index - start > _LOOK_BACK:  # Far into an echo train, all is settled.
            return start
        direct = self._tracer.read(pathway_of(pulses[start : index + 1]), readouts).refocused
        earlier = None
        if head.role is None or not (direct or head.stated):
            earlier = self._spin_echo_from(start, index)
        if earlier is not None:
            if head.role is None and (not direct or head.pulse.flip > 100):
                for played in pulses[earlier + 1 : index + 1]:
                    played.role = "refocusing"
                pulses[earlier].role = "excitation"
                return earlier
            if not (direct and len(pulses[earlier].readouts)):
                raise self.unclear(head, f"may excite, or refocus the signal of {pulses[earlier]}")
        if not (direct or _excites(head)):
            self._refuse_storage(index)
        head.role = "excitation"
        return start

    def _spin_echo_from(self, start: int, index: int) -> int | None:
        """Find an earlier excitation whose spin echo is read if all later pulses refocus."""
        readouts = self._pulses[index].readouts
        for _ in range(_LOOK_BACK):
            later, start = self._pulses[start], self._origin(start - 1)
            if start < 0 or self._pulses[start].role == "other":
                break
            pathway = pathway_of(self._pulses[start : index + 1])
            in_time = readouts[0, 0] <= pathway.times[0] + pathway.spin_echo <= readouts[-1, 1]
            if in_time and self._tracer.read(pathway, readouts).refocused:
                return start
            if later.role or self._pulses[start].role:
                break
        return None

    def _refuse_storage(self, index: int) -> None:
        """Refuse a stimulated echo after this pulse that `find_stimulated` was not sure of."""
        recent = self._tipping[: self._tipping.searchsorted(index, "right")][-_LOOK_BACK - 1 :]
        for first, storing, recalling in itertools.combinations(recent.tolist(), 3):
            before = pathway_of(self._pulses[first:storing])
            after = pathway_of(self._pulses[recalling : index + 1])
            times = (*before.times, self._pulses[storing].time, *after.times)
            for sign in (-1, 1):
                signs = (*(sign * s for s in before.signs), 0, *after.signs)
                if self._tracer.read(Pathway(times, signs), self._pulses[index].readouts).refocused:
                    raise self._stimulated(self._pulses[storing], "the timing leaves doubt")

    def refuse_preparations(self) -> None:
        """Refuse diffusion weighting that is tipped back onto z, and that no shot follows."""
        pulses = self._pulses
        for first, last in itertools.pairwise(self._tipping.tolist()):
            tip = pulses[last]
            if tip.role == "refocusing" or any(len(p.readouts) for p in pulses[first : last + 1]):
                continue
            if not _excites(tip) and is_preparation(self._tracer, pulses[first:last], tip):
                raise self._stimulated(tip, "no gradient sets that echo apart from fresh signal")


def _excites(played: Played) -> bool:
    return played.stated and played.role == "excitation"
