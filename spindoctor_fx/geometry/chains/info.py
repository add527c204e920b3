"""Read the box and the volume fraction from the text file that CATERPillar writes."""

import math
import re
from dataclasses import dataclass
from pathlib import Path

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_text
from spindoctor_fx.core.textfile.fields import is_number, value_of


@dataclass(frozen=True)
class Info:
    """What the generator says of its substrate.

    Attributes:
        side: The side of the cubic box, in the unit of the spheres.
        fraction: The part of the box that all cells fill, with their myelin, if it is stated.
    """

    path: Path
    side: float
    fraction: float | None


def info_files(spheres: Path) -> list[Path]:
    """Return the text files beside a table of spheres that have a name of CATERPillar's."""
    stem = spheres.stem
    names = [f"{stem}_info", f"{stem}_growth_info", stem]
    if repeated := re.fullmatch(r"(.*)(_\d+)", stem):
        names.append(f"{repeated[1]}_growth_info{repeated[2]}")
    if first_version := re.fullmatch(r"Voxel(_\d+)?", stem):
        names.append(f"growth_info{first_version[1] or ''}")
    paths = [spheres.parent / f"{name}.txt" for name in names]
    return [path for path in paths if path != spheres and path.is_file()]


def read_info(spheres: Path) -> Info | None:
    """Return what the first file beside these spheres that gives a box says, if there is one."""
    for path in info_files(spheres):
        text = read_text(path)
        if (side := _field(r"voxel(?:[ _]size)?", text)) is None:
            continue
        if not (is_number(side) and 0 < value_of(side) < math.inf):
            raise InputError(
                f"{path}: {side[:40]!r} is not the side of the box; write a line such as 'Voxel 30'"
            )
        total = _field("total icvf", text) or ""
        stated = is_number(total) and 0 < value_of(total) < math.inf
        return Info(path, value_of(side), value_of(total) if stated else None)
    return None


def _field(name: str, text: str) -> str | None:
    found = re.search(rf"(?im)^[ \t]*{name}[ \t:=,;]+(?![a-z])(\S.*)$", text)
    return found[1].strip() if found else None
