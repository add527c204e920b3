"""A shot is the RF pulses that form an echo, as the file plays them."""

from dataclasses import dataclass, field

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.physics.acquisition.pulseq.pathways import Pathway, Tracer
from spindoctor_fx.physics.acquisition.pulseq.timeline import Pulse
from spindoctor_fx.physics.acquisition.shells import UNWEIGHTED_B

INVERTING = 135.0
"""The flip angle, in degrees, from which a pulse refocuses or inverts: midway from 90 to 180."""

NEARLY_RIGHT = 70.0
"""From this flip angle, in degrees, a pulse leaves at most a third of the magnetization along z."""


@dataclass(eq=False)
class Played:
    """This is a pulse as it is played at one place in the file.

    Attributes:
        role: "excitation", "refocusing", "storage" or "other"; None while it is not known.
        stated: Whether the case gave that role.
        readouts: The start and end, in µs, of the readouts between it and the next pulse.
        turn: The factor on the phase from before the pulse: -1 if it refocuses, 0 if it stores,
            and -1 or 1 if it recalls, since storage holds both the phase and its opposite.
    """

    time: float
    block: int
    pulse: Pulse
    role: str | None
    stated: bool
    readouts: Floats = field(default_factory=lambda: np.empty((0, 2)))
    turn: int = -1

    def __str__(self) -> str:
        return f"RF pulse {self.pulse.number} ({self.pulse.flip:.0f}°, block {self.block})"


type Shot = list[Played]
"""An excitation and the pulses that refocus, store or recall, up to the last that is read out."""


def pathway_of(pulses: Shot) -> Pathway:
    """Return the pathway in which the first pulse excites, and the others act by their `turn`."""
    signs, sign = [], 1
    for played in pulses[:0:-1]:
        signs.append(sign if played.turn else 0)
        sign *= played.turn or 1
    return Pathway(tuple(played.time for played in pulses), (sign, *signs[::-1]))


def in_other_slice(first: Pulse, second: Pulse) -> bool:
    """Tell whether two pulses select parallel slices that do not overlap."""
    if first.slab is None or second.slab is None:
        return False
    (normal, place, thickness), (other, other_place, other_thickness) = first.slab, second.slab
    cosine = float(normal @ other)
    apart = abs(place - cosine * other_place) > (thickness + other_thickness) / 2
    return abs(cosine) > 0.999 and apart


def at_spin_echo(pulses: Shot, tip: Played) -> bool:
    """Tell whether `tip` is played at the echo of the pulses before it."""
    pathway, length = pathway_of(pulses), tip.time - pulses[0].time
    return abs(pathway.spin_echo - length) < 0.02 * (length - pathway.mixing_time)


def is_preparation(tracer: Tracer, pulses: Shot, tip: Played) -> bool:
    """Tell whether the pulses make a whole diffusion weighting, which `tip` turns back onto z."""
    pathway, length = pathway_of(pulses), tip.time - pulses[0].time
    if len(pulses) > 1:
        tipped_up = at_spin_echo(pulses, tip)
    else:  # Without a refocusing pulse there is no time to spare, unlike in a dummy scan.
        tipped_up = 1 < length < 1e5 and min(tip.pulse.flip, pulses[0].pulse.flip) > NEARLY_RIGHT
    if not tipped_up:
        return False
    q = tracer.gradient(pathway, tip.time).integral
    refocused = np.linalg.norm(q(q.duration)) < 0.1 * q.knot_peak
    return bool(refocused and np.trace(q.gram) > UNWEIGHTED_B)
