"""Read Siemens' diffusion vector sets, .dvs, which have directions and relative b-values."""

import math
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, suggest, warn
from spindoctor_fx.core.textfile.fields import is_number, uncommented, value_of
from spindoctor_fx.physics.acquisition.schemes.rows import LENGTH_TOLERANCE, Row, Scheme, normalised

_SECTION = re.compile(r"(?im)^[ \t]*\[\s*directions\s*=\s*(\d{1,9})\s*\]")
_VECTOR = re.compile(r"(?i)vector\s*\[\s*(\d{1,9})\s*\]\s*=\s*\((.*)\)")
_SETTING = re.compile(r"(?i)(coordinatesystem|normali[sz]ation)\s*=\s*(.*)")
_COMMENT = re.compile(r"(?i)comment\s*(?:\[\s*\d+\s*\]\s*)?=")
_CHOICES = {"coordinatesystem": ("xyz", "prs"), "normalisation": ("none", "unity", "maximum")}


@dataclass
class _VectorSet:
    """A vector set is one section of a file, with the count that its first line announces."""

    line: int
    count: int
    settings: dict[str, str] = field(default_factory=dict)
    vectors: dict[int, list[float]] = field(default_factory=dict)


def is_vector_set(path: Path, text: str) -> bool:
    """Tell whether this is a Siemens file. Older scanners call theirs DiffusionVectors.txt."""
    return path.suffix.lower() == ".dvs" or _SECTION.search(text) is not None


def read_vector_set(path: Path, text: str, b: tuple[float, ...] | None) -> Scheme:
    """Return the file's vectors once for each b, which is the b-value of the longest vector."""
    if path.suffix.lower() != ".dvs":
        raise InputError(f"{path} is a Siemens vector set; end its name with .dvs, and give b")
    found = _only_set(path, _parse(path, text))
    if not b:
        raise InputError(
            f"is required, since {path} has no b-values; give that of its longest vector, "
            "as in b = 1000",
            "b",
        )
    vectors = np.array([found.vectors[index] for index in range(found.count)])
    if found.settings.get("coordinatesystem") == "prs":
        warn(f"{path}: the phase, read and slice axes are taken as the tissue's x, y and z")
    weights = _relative_b(path, vectors, found.settings.get("normalisation")).tolist()
    pairs = list(zip(normalised(vectors), weights, strict=True))
    return Scheme([Row(0, unit, b=greatest * weight) for greatest in b for unit, weight in pairs])


def _relative_b(path: Path, vectors: Floats, normalisation: str | None) -> Floats:
    """Return each vector's b-value over the greatest."""
    lengths = np.linalg.norm(vectors, axis=1)
    if not (longest := lengths.max()):
        raise InputError(f"{path}: every vector is zero; give at least one direction")
    if normalisation in ("unity", "maximum"):  # Both give all vectors one length.
        return np.asarray(lengths > 0, float)
    if normalisation is None and lengths[lengths > 0].min() < (1 - LENGTH_TOLERANCE) * longest:
        warn(
            f"{path} has no Normalisation, so b goes with the squared length of each vector; "
            "add 'Normalisation = unity' for one b-value, or 'Normalisation = none'"
        )
    if abs(longest - 1) >= LENGTH_TOLERANCE:
        warn(f"{path}: the longest vector has the length {longest:.3g}; b is taken as its b-value")
    return np.asarray((lengths / longest) ** 2)


def _parse(path: Path, text: str) -> list[_VectorSet]:
    sets: list[_VectorSet] = []
    for number, whole in enumerate(text.split("\n"), start=1):
        line, place = uncommented(whole).split("#")[0].strip(), f"{path}, line {number}"
        if not line or _COMMENT.match(line):
            continue
        if section := _SECTION.fullmatch(line):
            sets.append(_VectorSet(number, int(section[1])))
        elif not sets:
            raise InputError(f"{place}: start with [directions=N], and any comment with #")
        elif vector := _VECTOR.fullmatch(line):
            _add_vector(place, sets[-1], int(vector[1]), vector[2])
        elif setting := _SETTING.fullmatch(line):
            name, value = setting[1].lower().replace("z", "s"), setting[2].lower()
            if value not in _CHOICES[name]:
                cure = suggest(value, _CHOICES[name])
                raise InputError(f"{place}: unknown {setting[1]} {value[:40]!r}; {cure}")
            sets[-1].settings[name] = value
        else:
            raise InputError(
                f"{place}: {line[:60]!r} is not understood; give Vector[i] = (x, y, z), "
                "CoordinateSystem, Normalisation or Comment"
            )
    return sets


def _add_vector(place: str, found: _VectorSet, index: int, content: str) -> None:
    words = [word.strip() for word in content.split(",")]
    if len(words) != 3 or not all(is_number(w) and math.isfinite(value_of(w)) for w in words):
        raise InputError(
            f"{place}: ({content[:60]}) is not three numbers; write them like (0.6, 0, -0.8)"
        )
    if index in found.vectors or index >= found.count:
        raise InputError(
            f"{place}: Vector[{index}] does not belong in a set of {found.count} directions; "
            f"number them from 0 to {found.count - 1}, each once"
        )
    found.vectors[index] = [value_of(word) for word in words]


def _only_set(path: Path, sets: list[_VectorSet]) -> _VectorSet:
    """Return the file's one complete set. Which of several was scanned, the file does not say."""
    if len(sets) > 1:
        listed = ", ".join(f"{found.count} at line {found.line}" for found in sets[:12])
        raise InputError(
            f"{path} has {len(sets)} sets of directions ({listed}); copy the one that you want, "
            "from its [directions=N] line on, into a .dvs file of its own"
        )
    if not sets or not sets[0].count:
        raise InputError(f"{path} has no directions; give [directions=N], and then N vectors")
    [found] = sets
    if len(found.vectors) < found.count:
        missing = next(index for index in range(found.count) if index not in found.vectors)
        raise InputError(
            f"{path}, line {found.line}: {found.count} directions are announced, but "
            f"Vector[{missing}] is missing; add it, or copy the file again"
        )
    return found
