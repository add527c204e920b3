"""Which of a file's cell arrays holds the compartment numbers."""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.arrays import Array
from spindoctor_fx.errors import InputError, suggest, warn

ARRAY = "compartment"
"""The name under which we write the tags."""

_KEY = "geometry.tags"
_KNOWN = re.compile(
    r"(compartment|(cell|mesh)?tag|(cell)?marker|region|(sub)?domain|material|label)(id)?s?"
    r"|gmshphysical|(medit|tetgen)ref|cellentityids|nametoread"
)
_BOOKKEEPING = re.compile(r"vtk.*|gmshgeometrical|(global)?(cell|element)ids?|partition|rank")


def _could_be_tags(values: Array) -> bool:
    """Integers; or whole numbers with NaN for the cells that were left without one."""
    if values.dtype.kind != "f":
        return values.dtype.kind in "iu"
    missing = np.isnan(values)
    return bool(missing.any() and not (values[~missing] % 1).any())


def choose_tags(path: Path, arrays: dict[str, Array], wanted: str | None) -> Array | None:
    """The `wanted` array, or else the one that can be meant; each has one value to a cell."""
    if wanted is not None:
        if wanted not in arrays:
            cure = suggest(wanted, arrays) if arrays else "it has none, so remove this key"
            raise InputError(f"{path} has no cell array {wanted!r}; {cure}", _KEY)
        return arrays[wanted]
    if ARRAY in arrays:
        return arrays[ARRAY]
    plain = {name: re.sub("[^a-z]", "", name.lower()) for name in arrays}
    names = [name for name in arrays if not _BOOKKEEPING.fullmatch(plain[name])]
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
    if arrays:
        warn(
            f"{path} is read as one compartment; if one of its cell arrays "
            f"({', '.join(map(repr, arrays))}) holds compartment numbers, name it in {_KEY}"
        )
    return None


def refuse_choice(path: Path, wanted: str | None) -> None:
    """For formats that leave no choice."""
    if wanted is not None:
        raise InputError(f"{path} has no named cell arrays; remove this key", _KEY)
