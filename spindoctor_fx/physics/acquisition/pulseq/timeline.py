"""Lay the blocks of a Pulseq file out in time: their gradients, pulses and readouts."""

import functools
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.pulseq.pulses import Envelope, read_envelope
from spindoctor_fx.physics.acquisition.pulseq.sections import USES, Event, Sections

_RADIANS_PER_HERTZ = 2e-12 * np.pi
"""This factor converts a gradient in Hz/m to γ g in rad/(µs µm)."""

_HERTZ_PER_PPM = 127.7
"""This holds at 3 T. Files state no field, and it only tells fat saturation from excitation."""

MOST_CORNERS = 20_000_000
"""The gradients of distinct blocks and shots may have so many corners, which take about 1 GB."""


@dataclass(frozen=True, eq=False)
class Pulse:
    """A pulse is an RF event as a block plays it.

    Attributes:
        number: Its id in [RF].
        family: A key shared by pulses that differ only in frequency and phase, as slices' do.
        use: The initial of the role that the file states, or "u".
        centre: The time at which it acts, in µs from the start of the block.
        flip: The flip angle in the middle of its band, in degrees.
        misses_water: Whether it is off resonance and selects no slice, as fat saturation is.
        slab: The normal, position and thickness, in m, of the slice that it selects, if any.
    """

    number: int
    family: tuple[float, ...]
    use: str
    centre: float
    flip: float
    misses_water: bool
    slab: tuple[Floats, float, float] | None


@dataclass(frozen=True, eq=False)
class _Block:
    """A block has a piecewise-linear gradient, and the start and end of any readout, in µs."""

    gradient: Profile
    readout: tuple[float, float] | None


class Timeline:
    """A timeline has the blocks of a file, one after another. Times are in µs from its start.

    Attributes:
        pulses: Each RF pulse, with the time of its centre and the number of its block.
        readouts: The start and the end of each ADC event, (readout, 2).
    """

    def __init__(self, file: Sections) -> None:
        self.file, self._corners = file, 0
        self._envelopes: dict[tuple[float, ...], Envelope] = {}
        self._flip_angle = functools.cache(Envelope.flip_angle)
        self._blocks: list[_Block] = []
        self.pulses: list[tuple[float, int, Pulse]] = []
        known: dict[tuple[float, ...], int] = {}
        played: dict[tuple[float, int], Pulse] = {}
        starts, kinds, readouts = [0.0], [], []
        for row in file.rows("BLOCKS"):
            rotation = self._rotation(row)
            events = (row["gx"], row["gy"], row["gz"], row["adc"])
            if (key := (least := self._least_duration(row), *events, *rotation)) not in known:
                known[key] = len(self._blocks)
                self._blocks.append(self._block(row, least, rotation))
            block, start = self._blocks[kind := known[key]], starts[-1]
            if row["rf"]:
                if (row["rf"], kind) not in played:
                    played[row["rf"], kind] = self._pulse(row, block)
                pulse = played[row["rf"], kind]
                self.pulses.append((start + pulse.centre, int(row["id"]), pulse))
            if block.readout:
                readouts.append((start + block.readout[0], start + block.readout[1]))
            kinds.append(kind)
            starts.append(start + block.gradient.duration)
        if not 0 < starts[-1] < 1e11:
            raise file.fault(0, "its [BLOCKS] are missing, take no time, or last over a day")
        self._starts, self._kinds = np.array(starts), np.array(kinds)
        self.duration, self.readouts = starts[-1], np.reshape(readouts, (-1, 2))

    def signature(self, start: float, end: float) -> tuple[float, bytes]:
        """Return what is equal for stretches of time with the same gradients and readouts."""
        first, last = self._span(start, end)
        return round(start - self._starts[first], 3), self._kinds[first:last].tobytes()

    def gradient(self, start: float, end: float) -> Profile:
        """Return γ g as played from `start` to `end`, in rad/(µs µm), with time 0 at `start`."""
        first, last = self._span(start, end)
        parts = [self._blocks[kind].gradient for kind in self._kinds[first:last].tolist()]
        counts = [len(part.coefficients) for part in parts]
        self._spend(sum(counts))
        ends = np.concatenate([part.knots[1:] for part in parts])
        offsets = self._starts[first:last] - start
        knots = np.append(offsets[0], ends + np.repeat(offsets, counts)).round(3)
        whole = Profile(knots, np.concatenate([part.coefficients for part in parts]))
        length = round(end - start, 3)
        return whole.linear_on(np.unique(np.clip(np.append(knots, length), 0, length)))

    def _span(self, start: float, end: float) -> tuple[int, int]:
        first = min(int(self._starts.searchsorted(start, "right")), len(self._kinds)) - 1
        return first, min(max(int(self._starts.searchsorted(end)), first + 1), len(self._kinds))

    def _spend(self, corners: int) -> None:
        self._corners += corners
        if self._corners > MOST_CORNERS:
            raise self.file.fault(
                0, f"its gradients have over {MOST_CORNERS:,} corners", "write fewer shots"
            )

    def _least_duration(self, row: Event) -> float:
        """Return a block's stated duration (version 1.4 on), or that of its pulse or delay."""
        file, end = self.file, 0.0
        if row["rf"]:
            event = file.event("RF", row["rf"], row)
            end = event["delay"] + self._envelope(event).duration
        if "duration" in row:
            return max(end, row["duration"] * file.raster("BlockDurationRaster", 10))
        return max(end, file.event("DELAYS", row["delay"], row)["delay"] if row["delay"] else 0)

    def _rotation(self, row: Event) -> tuple[float, ...]:
        """Follow a block's list of extensions to its quaternion, if it has one."""
        file, number, seen = self.file, row.get("ext", 0), set[float]()
        while number and file.rotation_type is not None:
            entry = file.event("EXTENSIONS", number, row)
            if number in seen or len(seen) > 1000:
                raise file.fault(entry["line"], "the list of extensions has no end")
            if entry["type"] == file.rotation_type:
                event = file.event("ROTATIONS", entry["ref"], entry)
                if abs(sum(event[part] ** 2 for part in "wxyz") - 1) > 0.01:
                    raise file.fault(event["line"], "the rotation is not a unit quaternion")
                return tuple(event[part] for part in "wxyz")
            seen.add(number)
            number = entry["next"]
        return ()

    def _block(self, row: Event, least: float, rotation: tuple[float, ...]) -> _Block:
        axes = {i: self._corners_of(row[f"g{x}"], row) for i, x in enumerate("xyz") if row[f"g{x}"]}
        readout = None
        if row["adc"]:
            adc = self.file.event("ADC", row["adc"], row)
            readout = (adc["delay"], adc["delay"] + 1e-3 * adc["num"] * adc["dwell"])
        end = max(least, readout[1] if readout else 0, *(times[-1] for times, _ in axes.values()))
        if "duration" in row:
            stated = row["duration"] * self.file.raster("BlockDurationRaster", 10)
            if end > stated + 1:
                raise self.file.fault(
                    row["line"], f"the block lasts {stated:g} µs, but its events take {end:g} µs"
                )
            end = stated
        knots = np.unique(np.concatenate([[0, end], *(t for t, _ in axes.values())]).clip(0, end))
        self._spend(len(knots))
        # Two inner points give each piece's line, whatever jumps there are at its ends.
        inner = knots[:-1, None] + np.diff(knots)[:, None] * [0.25, 0.75]
        terms = np.zeros((len(inner), 2, 3))
        for axis, (times, values) in axes.items():
            early, late = np.interp(inner, times, values, left=0, right=0).T
            terms[:, 0, axis], terms[:, 1, axis] = (early + late) / 2, late - early
        if rotation:
            w, *vector = np.array(rotation) / np.linalg.norm(rotation)
            across = np.cross(vector, terms)
            terms += 2 * w * across + 2 * np.cross(vector, across)
        return _Block(Profile(knots, _RADIANS_PER_HERTZ * terms), readout)

    def _corners_of(self, number: float, row: Event) -> tuple[Floats, Floats]:
        """Return the times and the values, in Hz/m, between which a gradient event is linear."""
        file = self.file
        if number not in file.events["GRADIENTS"]:
            event = file.event("TRAP", number, row)
            times = np.cumsum([event[part] for part in ("delay", "rise", "flat", "fall")])
            return times, event["amplitude"] * np.array([0.0, 1, 1, 0])
        event, raster = file.events["GRADIENTS"][number], file.raster("GradientRasterTime", 10)
        if number in file.events["TRAP"]:
            raise file.fault(event["line"], f"the gradient {number:g} is in [TRAP] too")
        values = event["amplitude"] * file.shape(event["shape_id"], event)
        if event.get("time_id", 0) > 0:
            steps = file.shape(event["time_id"], event)
            if len(steps) != len(values) or np.any(np.diff(steps, prepend=0) < 0):
                raise file.fault(event["line"], "the gradient needs a time, in order, per sample")
        else:
            if event.get("time_id", 0) < 0:  # Oversampled: a sample every half step.
                steps = np.arange(len(values) + 2) / 2
            else:
                steps = np.concatenate([[0], np.arange(len(values)) + 0.5, [len(values)]])
            # Before version 1.5 the ends are not stored. Holding the outer samples keeps the area.
            first, last = event.get("first", values[0]), event.get("last", values[-1])
            values = np.concatenate([[first], values, [last]])
        return (event["delay"] + raster * steps).round(3), values

    def _envelope(self, event: Event) -> Envelope:
        key = (event["mag_id"], event["phase_id"], event.get("time_id", 0))
        if key not in self._envelopes:
            self._envelopes[key] = read_envelope(self.file, event)
        return self._envelopes[key]

    def _pulse(self, row: Event, block: _Block) -> Pulse:
        event = self.file.event("RF", row["rf"], row)
        envelope, amplitude = self._envelope(event), event["amplitude"]
        if not 0 <= event.get("center", 0) <= envelope.duration:
            raise self.file.fault(event["line"], "the center of the pulse is not within it")
        flip = self._flip_angle(envelope, amplitude, envelope.band)
        during = event["delay"] + envelope.duration * np.linspace(0.3, 0.7, 9)
        gradients = block.gradient(during) / _RADIANS_PER_HERTZ
        slab, misses_water = None, False
        if not gradients.any():
            offset = event["freq"] + _HERTZ_PER_PPM * event.get("freq_ppm", 0)
            on_water = self._flip_angle(envelope, amplitude, -offset)
            misses_water = on_water < flip / 3 and not envelope.multiband
        elif np.ptp(gradients, axis=0).max() <= 1e-6 * (size := np.linalg.norm(gradients[0])):
            slab = (gradients[0] / size, event["freq"] / size, envelope.bandwidth / size)
        use = USES[int(event.get("use", 0))]
        family = (amplitude, event["mag_id"], event["phase_id"], event.get("use", 0))
        centre = event["delay"] + event.get("center", envelope.centre)
        return Pulse(int(event["id"]), family, use, centre, flip, misses_water, slab)
