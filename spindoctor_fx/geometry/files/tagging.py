"""Which of a file's cell arrays holds the compartment numbers."""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError, suggest, warn

ARRAY = "compartment"
"""The name under which we write the tags."""

_KEY = "geometry.tags"
_KNOWN = re.compile(
    r"(compartment|(cell|mesh)?tag|(cell)?marker|region|(sub)?domain|material|label)(id)?s?"
    r"|gmshphysical|(medit|tetgen)ref|cellentityids|nametoread"
    r"|physicalregion|celldomains|materialindicators|pmk|objectid"
)
_BOOKKEEPING = re.compile(
    r"vtk.*|gmshgeometrical|(global|pedigree)?(cell|element)ids?|(part(ition)?|proc(ess(or)?)?)ids?"
    r"|partition(ing)?|(mpi)?rank|ghost.*"
)
# An array with a different value in each of more cells than this numbers the cells.
_FEW_CELLS = 20


def _is_whole(values: Array) -> bool:
    """Say whether an array holds whole numbers, or NaN, that do not just count the cells."""
    if values.dtype.kind not in "iuf" or np.isinf(values).any():
        return False
    given = values[~np.isnan(values)]
    return not (given % 1).any() and not _FEW_CELLS < len(values) == len(np.unique(given))


def _could_be_tags(values: Array) -> bool:
    """Integers; or whole numbers with NaN for the cells that were left without one."""
    return _is_whole(values) and bool(values.dtype.kind != "f" or np.isnan(values).any())


def choose_tags(path: Path, arrays: dict[str, Array], wanted: str | None) -> Array | None:
    """The `wanted` array, or else the one that can be meant; each has one value to a cell."""
    if wanted is not None:
        if wanted not in arrays:
            cure = suggest(wanted, arrays) if arrays else "it has none, so remove this key"
            raise InputError(f"{path} has no cell array {wanted!r}; {cure}", _KEY)
        return arrays[wanted]
    if ARRAY in arrays:
        return arrays[ARRAY]
    # A complex build of DOLFINx writes the two parts of each function as arrays of their own.
    plain = {name: re.sub("^real_|_real$|[^a-z]", "", name.lower()) for name in arrays}
    plain = {name: word for name, word in plain.items() if not re.search("^imag_|_imag$", name)}
    names = [name for name in plain if not _BOOKKEEPING.fullmatch(plain[name])]
    candidates = [name for name in names if _KNOWN.fullmatch(plain[name])] or [
        name for name in names if _could_be_tags(arrays[name])
    ]
    if not all(np.array_equal(arrays[name], arrays[candidates[0]]) for name in candidates[1:]):
        raise InputError(
            f"{path} has the cell arrays {', '.join(map(repr, candidates))}; "
            "name the one that holds the compartment numbers",
            _KEY,
        )
    if candidates:
        return arrays[candidates[0]]
    # FEniCS keeps markers in functions of real numbers too, under any name.
    stepped = [name for name in names if _is_whole(arrays[name]) and np.ptp(arrays[name])]
    if len(stepped) == 1 and arrays[stepped[0]].min() >= 0:
        warn(
            f"{path}: the cell array {stepped[0]!r} holds only whole numbers, and is taken for "
            f"the compartment numbers; name it in {_KEY} to confirm that, or remove it"
        )
        return arrays[stepped[0]]
    if shown := [name for name in arrays if not name.startswith("vtk")]:
        warn(
            f"{path} is read as one compartment; if one of its cell arrays "
            f"({', '.join(map(repr, shown))}) holds compartment numbers, name it in {_KEY}"
        )
    return None


def refuse_choice(path: Path, wanted: str | None) -> None:
    """For formats that leave no choice."""
    if wanted is not None:
        raise InputError(f"{path} has no named cell arrays; remove this key", _KEY)
