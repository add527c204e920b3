"""Read a table of spheres by the names of its columns, and sort the spheres into cells."""

import contextlib
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.textfile import Table, read_table
from spindoctor_fx.core.textfile.columns import find_columns, in_order

MOST_BYTES = 2**26
"""The largest file that is read. It holds about a million spheres."""

_COLUMNS = {
    "id_cell": "id(?:cell|ax|axon)|(?:cell|ax|axon)id|cell",
    "X": "x",
    "Y": "y",
    "Z": "z",
    "Rout": "rout|outerradius|r|radius",
    "Rin": "rin|innerradius",
}
_LABELS = {
    "axon|neuron": "out",
    "glia|astrocyte|oligodendrocyte|^cellsoma|^process": "glia",
    "vessel": "vessel",
}
"""The label of each type of cell. Older versions name the part too, as in AstrocyteProcesses."""


@dataclass(frozen=True, eq=False)
class Chains:
    """Cells, of which each is the union of its spheres.

    Attributes:
        centres: The centre of each sphere.
        outer: The radius of each sphere, with any myelin.
        inner: The radius of each sphere within its myelin.
        cells: The index of each sphere's cell. Cells are in the order of the file.
        labels: The label of each cell, which is "in" if any of its spheres has myelin.
    """

    centres: Floats
    outer: Floats
    inner: Floats
    cells: Ints
    labels: tuple[str, ...]


def read_chains(path: Path, scale: float = 1) -> Chains:
    """Read the spheres of a file whose unit of length is `scale` µm."""
    with contextlib.suppress(OSError):  # Reading the table explains a missing file.
        if (size := path.stat().st_size) > MOST_BYTES:
            raise InputError(
                f"{path} has {size / 2**20:.0f} MB, and at most {MOST_BYTES / 2**20:.0f} MB are "
                "read; grow a smaller box, or keep only the rows of the spheres that you need"
            )
    table = read_table(path)
    rows = _numbers(path, table)
    centres, (outer, inner) = rows[:, 1:4], _radii(path, rows[:, 4], rows[:, -1], table.lines)
    labels, soma = _types(path, table)
    cells = _cells(labels, rows[:, 0], soma, centres, outer)
    first = np.unique(cells, return_index=True)[1]
    names = np.where(np.bincount(cells, inner < outer) > 0, "in", labels[first])
    return Chains(scale * centres, scale * outer, scale * inner, cells, tuple(names.tolist()))


def _numbers(path: Path, table: Table) -> Floats:
    """Return the columns in the order of `_COLUMNS`. The last may be missing."""
    found = find_columns(table, _COLUMNS.values())
    missing = [name for place, name in enumerate(list(_COLUMNS)[:-1]) if place not in found]
    for column in table.text if missing else ():
        if re.fullmatch(_COLUMNS["id_cell"], _plain(column.name)):
            row = next(i for i, cell in enumerate(column.cells) if not cell.isdecimal())
            raise InputError(
                f"{path}, line {table.lines[row]}: {column.cells[row][:40]!r} is not the number "
                "of a cell; give a whole number"
            )
    if "id_cell" in missing and table.values.shape[1] == 7 and -1 in table.values[:, 6]:
        raise InputError(
            f'{path} is an SWC morphology, and not a table of spheres; set geometry.kind = "swc"'
        )
    if missing:
        raise InputError(
            f"{path} needs just one column of numbers named {', '.join(missing)}; start the file "
            "with the names of its columns, as in 'id_cell Type X Y Z Rin Rout'"
        )
    patterns = list(_COLUMNS.values())[: len(found)]
    units = {pattern: "µm" if place else "" for place, pattern in enumerate(patterns)}
    return in_order(path, table, units).values[:, : len(found)]


def _radii(path: Path, outer: Floats, inner: Floats, lines: Ints) -> tuple[Floats, Floats]:
    for line in lines[np.minimum(outer, inner) <= 0][:1]:
        raise InputError(
            f"{path}, line {line}: both radii must be greater than 0; without myelin they are equal"
        )
    if (inner > outer).any() and (inner >= outer).all():
        warn(
            f"{path} has its inner and outer radii in each other's columns, as one version of "
            "CATERPillar writes them; the greater is taken as the outer"
        )
        return inner, outer
    for line in lines[inner > outer][:1]:
        raise InputError(f"{path}, line {line}: the inner radius exceeds the outer; swap them")
    return outer, inner


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name).lower()


def _types(path: Path, table: Table) -> tuple[Array, Array]:
    """Return the label that each sphere's type stands for, and whether the sphere is a soma."""
    text = {_plain(column.name): column.cells for column in table.text}
    if find_columns(table, ["(?:cell)?type"]):
        raise InputError(
            f"{path} has numbers for the types of its cells; write axon, neuron, glia or vessel, "
            "or remove that column"
        )
    if "component" in text and not text.keys() & {"celltype", "type"}:
        raise InputError(f"{path} lacks the column cell_type, which tells cells apart; add it")
    types = text.get("celltype") or text.get("type") or ("axon",) * len(table.lines)
    known = {}
    for name in dict.fromkeys(types):
        matches = [label for key, label in _LABELS.items() if re.search(key, _plain(name))]
        if not matches:
            raise InputError(
                f"{path}, line {table.lines[types.index(name)]}: {name[:40]!r} is not a type of "
                "cell; write axon, neuron, glia or vessel"
            )
        known[name] = matches[0]
    soma = ["soma" in part.lower() for part in text.get("component", types)]
    return np.array([known[name] for name in types]), np.array(soma)


def _cells(labels: Array, ids: Floats, soma: Array, centres: Floats, radii: Floats) -> Ints:
    """Return the index of each sphere's cell.

    The file's numbers start again with each type, and with each population of glia, which has no
    name of its own. So a soma starts a new cell, unless it overlaps the last soma of its number.
    """
    current, somas = dict[tuple[str, float], int](), dict[tuple[str, float], int]()
    cells, count = np.empty(len(ids), int), 0
    for row, key in enumerate(zip(labels.tolist(), ids.tolist(), strict=True)):
        new = key not in current
        if soma[row]:
            last = somas.get(key, row)
            new |= bool(np.linalg.norm(centres[row] - centres[last]) >= radii[row] + radii[last])
            somas[key] = row
        if new:
            current[key], count = count, count + 1
        cells[row] = current[key]
    return cells
