"""Parse the text of a Pulseq file, versions 1.2 to 1.5, into its tables and shapes."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.textfile import read_text

MOST_SAMPLES = 20_000_000
"""The shapes in use may have so many samples: 20 s of RF pulses, or 200 s of shaped gradients."""

USES = "uerispo"
"""The initials of: undefined, excitation, refocusing, inversion, saturation, preparation, other."""

# The columns after the id, by the first minor version that has them.
_COLUMNS = {
    "BLOCKS": {2: "delay rf gx gy gz adc", 3: "delay rf gx gy gz adc ext"}
    | {4: "duration rf gx gy gz adc ext"},
    "RF": {
        2: "amplitude mag_id phase_id delay freq phase",
        4: "amplitude mag_id phase_id time_id delay freq phase",
        5: "amplitude mag_id phase_id time_id center delay freq_ppm phase_ppm freq phase use",
    },
    "GRADIENTS": {
        2: "amplitude shape_id delay",
        4: "amplitude shape_id time_id delay",
        5: "amplitude first last shape_id time_id delay",
    },
    "TRAP": {2: "amplitude rise flat fall delay"},
    "ADC": {
        2: "num dwell delay freq phase",
        5: "num dwell delay freq_ppm phase_ppm freq phase phase_id",
    },
    "DELAYS": {2: "delay"},
    "EXTENSIONS": {2: "type ref next"},
    "ROTATIONS": {2: "w x y z"},
}
_NOT_NEGATIVE = {"delay", "duration", "rise", "flat", "fall", "num", "dwell"}
_SECTIONS = {*_COLUMNS, "VERSION", "DEFINITIONS", "SHAPES", "SIGNATURE"}
# Soft delays keep the durations of their blocks, and the others do not touch the gradients.
_EXTENSIONS = {"ROTATIONS", "TRIGGERS", "LABELSET", "LABELINC", "DELAYS", "RF_SHIMS"}

type Line = tuple[int, list[str]]
type Event = dict[str, float]


class Sections:
    """The sections hold the content of a file, with times in µs and amplitudes in Hz or Hz/m.

    Attributes:
        events: The rows of each section but [BLOCKS], by their ids.
        minor: The minor version of the format.
        rotation_type: The number by which the list of extensions refers to rotations.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.rotation_type: float | None = None
        self._lines: dict[str, list[Line]] = {}
        self._split(read_text(path))
        self.minor = self._version()
        self._definitions = {w[0]: (n, w[1:]) for n, w in self._lines.get("DEFINITIONS", [])}
        line, required = self._definitions.get("RequiredExtensions", (0, []))
        for name in sorted(set(required) - _EXTENSIONS):
            raise self.fault(line, f"it requires the unknown extension {name:.40}", "do without it")
        self.events = {name: self._by_id(name) for name in _COLUMNS if name != "BLOCKS"}
        self._packed = self._packed_shapes()
        self._shapes: dict[float, Floats] = {}
        self._samples = 0.0

    def fault(self, line: float, problem: str, cure: str = "write it again") -> InputError:
        """Make the error for a fault in a line, or in the whole file if the line is 0."""
        place = f"line {line:.0f}: " if line else ""
        return InputError(f"{self.path} cannot be read as Pulseq: {place}{problem}; {cure}")

    def _split(self, text: str) -> None:
        current: list[Line] | None = None
        for number, line in enumerate(text.split("\n"), start=1):
            if not (words := line.partition("#")[0].split()):
                continue
            if words[0][0] == "[":
                name = "".join(words).strip("[]").upper()
                if name not in _SECTIONS:
                    raise self.fault(number, f"the section [{name:.40}] is unknown")
                current = self._lines.setdefault(name, [])
            elif words[0] == "extension" and len(words) == 3:
                current = []
                if words[1] == "ROTATIONS":
                    self.rotation_type = self._number(number, words[2])
                    current = self._lines.setdefault("ROTATIONS", [])
                elif words[1] not in _EXTENSIONS:
                    warn(f"{self.path}, line {number}: the extension {words[1]:.40} is ignored")
            elif current is None:
                raise self.fault(number, "there is text before the first section, [VERSION]")
            else:
                current.append((number, words))

    def _version(self) -> int:
        given = {words[0].lower(): words[-1] for _, words in self._lines.get("VERSION", [])}
        if not {"major", "minor"} <= given.keys():
            raise self.fault(0, "it has no [VERSION] with a major and a minor number")
        version = f"{given['major']}.{given['minor']}"
        if not re.fullmatch(r"1\.[2-5]", version):
            raise self.fault(0, f"its version is {version:.20}", "write it as 1.2 to 1.5")
        return int(given["minor"])

    def _number(self, line: int, word: str) -> float:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not abs(value) < 1e15:
            raise self.fault(line, f"{word!r:.40} is not a number in range")
        return value

    def raster(self, name: str, default: float) -> float:
        """Return a raster time in µs. Files before version 1.4 need not define it."""
        if name not in self._definitions:
            if self.minor >= 4:
                raise self.fault(0, f"[DEFINITIONS] lacks {name}", "add it")
            return default
        line, words = self._definitions[name]
        if not 1e-9 <= (seconds := self._number(line, " ".join(words))) <= 1:
            raise self.fault(line, f"{name} must be a time in seconds, from 1e-9 to 1")
        return round(1e6 * seconds, 9)

    def rows(self, section: str) -> Iterator[Event]:
        """Yield a section's rows by the names of the columns, with their `id` and `line`."""
        layouts = _COLUMNS[section]
        names = ["id", *layouts[max(minor for minor in layouts if minor <= self.minor)].split()]
        times = _NOT_NEGATIVE.intersection(names)
        for line, words in self._lines.get(section, []):
            if section == "RF" and self.minor < 5 and len(words) == len(names) + 2:
                del words[-2:]  # The shims of parallel transmission, which a fork of Pulseq adds.
            if len(words) != len(names):
                raise self.fault(
                    line, f"in version 1.{self.minor} a row of [{section}] is: {' '.join(names)}"
                )
            if names[-1] == "use":
                if len(words[-1]) != 1 or words[-1] not in USES:
                    raise self.fault(line, f"the use of a pulse must be one of the letters {USES}")
                words = [*words[:-1], str(USES.index(words[-1]))]
            event = {name: self._number(line, w) for name, w in zip(names, words, strict=True)}
            for name in times:
                if event[name] < 0:
                    raise self.fault(line, f"the {name} is negative")
            event["line"] = line
            yield event

    def _by_id(self, section: str) -> dict[float, Event]:
        events: dict[float, Event] = {}
        for event in self.rows(section):
            if events.setdefault(event["id"], event) is not event:
                raise self.fault(event["line"], f"[{section}] has the id {event['id']:g} twice")
        return events

    def event(self, section: str, number: float, user: Event) -> Event:
        """Return the row that another row, `user`, refers to."""
        if number not in self.events[section]:
            raise self.fault(user["line"], f"there is no event {number:g} in [{section}]")
        return self.events[section][number]

    def _packed_shapes(self) -> dict[float, tuple[int, list[float]]]:
        """Collect each shape's line, and its count of samples followed by its stored values."""
        shapes: dict[float, tuple[int, list[float]]] = {}
        values: list[float] | None = None
        for line, words in self._lines.get("SHAPES", []):
            key, value = " ".join(words[:-1]).lower(), self._number(line, words[-1])
            if key == "shape_id" and value not in shapes:
                values = []
                shapes[value] = (line, values)
            elif values is not None and key == ("" if values else "num_samples"):
                values.append(value)
            else:
                raise self.fault(line, "a shape is a new shape_id, num_samples, and a value a line")
        return shapes

    def shape(self, number: float, user: Event) -> Floats:
        """Return the samples of the shape that the row `user` refers to."""
        if number not in self._shapes:
            if number not in self._packed:
                raise self.fault(user["line"], f"there is no shape {number:g} in [SHAPES]")
            line, values = self._packed[number]
            count, stored = values[0] if values else 0, values[1:]
            self._samples += max(count, 0)
            if self._samples > MOST_SAMPLES:
                raise self.fault(line, f"the shapes exceed {MOST_SAMPLES:,} samples", "split it")
            # From version 1.4 on, the full count of values marks a shape as not compressed.
            plain = self.minor >= 4 and len(stored) == count
            samples = np.array(stored) if plain else decompress(stored, count)
            if samples is None or not samples.size:
                raise self.fault(line, f"shape {number:g} does not have its {count:g} samples")
            self._shapes[number] = samples
        return self._shapes[number]


def decompress(stored: list[float], count: float) -> Floats | None:
    """Undo the run-length coding of a shape's differences; None if that is not `count` samples.

    A value that stands twice is followed by the number of its further repeats.
    """
    steps, repeats, place = [], [], 0
    while place < len(stored):
        steps.append(stored[place])
        run = place + 2 < len(stored) and stored[place] == stored[place + 1]
        repeats.append(round(stored[place + 2]) + 2 if run else 1)
        if run and repeats[-1] < 2:
            return None
        place += 3 if run else 1
    return np.cumsum(np.repeat(steps, repeats)) if repeats and sum(repeats) == count else None
