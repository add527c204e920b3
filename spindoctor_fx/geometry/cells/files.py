"""Read cells from a table, or from the description that SpinDoctor stores."""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.textfile import read_table, read_text
from spindoctor_fx.core.textfile.columns import named_columns, without_counters
from spindoctor_fx.core.textfile.fields import is_number, value_of
from spindoctor_fx.geometry.cells.packing import NARROWEST, Packing

_DESCRIPTION = re.compile(r"[^\n]*number of[^\n]*\n\s*\d+\s*\n\s*[a-z]", re.IGNORECASE)
_NAMES = {"radius": "r", "cx": "x", "cy": "y", "cz": "z", "n": "", "id": "", "cell": "", "": ""}


def read_cells(path: Path, dimension: int, box: Floats | None = None) -> Packing:
    """Read disks or balls, and refuse any that overlap, also across the period of a `box`."""
    text = read_text(path).lstrip("\n")
    rows, lines = _description(path, text) if _DESCRIPTION.match(text) else _table(path)
    if rows.shape[1] != dimension + 1:
        wanted = "x, y, r for cylinders" if dimension == 2 else "x, y, z, r for spheres"
        raise InputError(
            f"{path} has {rows.shape[1]} numbers for each cell; give {wanted}, or change the shape"
        )
    packing = Packing(rows[:, :-1], rows[:, -1], box).wrapped()
    for cell in np.flatnonzero(packing.radii <= 0)[:1]:
        raise InputError(f"{path}, line {lines[cell]}: the radius, last, must be greater than 0")
    pairs, gaps = packing.pairs(0)
    for index in np.flatnonzero(
        gaps < -NARROWEST * packing.radii[pairs].min(axis=1, initial=np.inf)
    )[:1]:
        first, second = lines[pairs[index]]
        if first == second:
            raise InputError(f"{path}, line {first}: this cell is wider than the box; shrink it")
        raise InputError(
            f"{path}, lines {first} and {second}: these cells overlap by {-gaps[index]:.3g} µm"
            f"{'' if box is None else ', as they repeat'}; move or shrink one"
        )
    return packing


def _table(path: Path) -> tuple[Floats, Ints]:
    table = without_counters(read_table(path))
    names, values = named_columns(path, table, lambda names: ["µm"] * len(names))
    names = [_NAMES.get(name, name) for name in names]
    if "diameter" in names:
        values[:, names.index("diameter")] /= 2
        names[names.index("diameter")] = "r"
    if not names:
        return values, table.lines
    if sorted(filter(None, names)) not in (["r", "x", "y"], ["r", "x", "y", "z"]):
        raise InputError(f"{path}: name the columns x, y, [z,] r; not {', '.join(table.header)}")
    return values[:, [names.index(name) for name in "xyzr" if name in names]], table.lines


def _description(path: Path, text: str) -> tuple[Floats, Ints]:
    """Read SpinDoctor's forms of 2019, with a heading for each cell, or of 2021, with a row."""
    rows = []
    for number, line in enumerate(text.split("\n"), start=1):
        words = re.split(r"[\s;]+|,\s+", line.strip())
        if all(map(is_number, words)):
            rows.append((number, [value_of(word) for word in words]))
        elif is_number(words[0]):
            raise InputError(f"{path}, line {number}: {line.strip()[:60]!r} is not all numbers")
    count, cells = int(rows[0][1][0]), list[tuple[int, list[float]]]()
    sliced, spheres = "slices" in text.lower(), "normal" in text.lower()
    for number, row in rows[1 if spheres and not sliced else 2 :]:
        width = 8 if sliced else 9 if spheres else int(rows[1][1][0]) + 2
        if len(row) != width:
            raise InputError(f"{path}, line {number}: {len(row)} numbers, where {width} belong")
        cell = [*row[1:3], row[7]] if sliced else [*row[:3], row[6]] if spheres else row[1:]
        if sliced and row[0] != 1 and cells:
            if not np.allclose(cell, cells[-1][1]):
                raise InputError(f"{path}, line {number}: only straight cylinders can be read")
        elif width == 9 and not np.allclose(row[6:], row[6]):
            raise InputError(f"{path}, line {number}: the three radii differ; give spheres")
        else:
            cells.append((number, cell))
    if len(cells) != count or not count:
        raise InputError(f"{path} announces {count} cells but has {len(cells)}; save it again")
    return np.array([cell for _, cell in cells]), np.array([number for number, _ in cells])
