"""Telling a mistyped PETSc option from one that a run merely does not need.

PETSc's record of unused options cannot do that: it depends on the method, on the rank, and on
what was resumed. PETSc lists its names nowhere, but each is a string in its shared library.
"""

import difflib
import functools
import re
from collections.abc import Sequence
from pathlib import Path

from spindoctor_fx.core.errors import warn
from spindoctor_fx.solvers.petsc import PREFIX

_NAME = re.compile(rb"-((?:ts|snes|ksp|pc|mat|vec|viewer)[\w%]+)\0")
_INNER_SOLVERS = re.compile(
    r"stage_|sub_(\d+_)?|mg_(levels_(\d+_)?|coarse_|fine_)|(pc_gamg_)?esteig_|fieldsplit_[^_]+_"
    r"|(redundant|redistribute|telescope|deflation|hmg_inner|npc|ksp)_|pc_bddc_[^_]+_"
)
"""The prefixes of solvers within solvers. The first is ours, and the others are PETSc's."""


def warn_of_unknown_options(names: Sequence[str]) -> None:
    """Warn of each name, given without our prefix, that none of PETSc's solvers would read."""
    for name in names:
        if _known_names() and not _is_known(name.lower()):
            nearest = difflib.get_close_matches(name.lower().removeprefix(PREFIX), _known_names())
            cure = f"did you mean {nearest[0]!r}?" if nearest else "see PETSc's manual"
            warn(
                f"PETSc's solvers have no option {name!r} (in solver.petsc_options, or "
                f"-{PREFIX}{name} in PETSC_OPTIONS), so it has no effect; {cure}"
            )


def _is_known(name: str) -> bool:
    if not _known_names().isdisjoint({name, re.sub(r"\d+", "%d", name)}):
        return True
    prefix = _INNER_SOLVERS.match(name)
    inner = "" if prefix is None else name[prefix.end() :]
    return bool(inner) and _is_known(inner)


@functools.cache
def _known_names() -> frozenset[str]:
    """Read the names from the loaded library. There are none if it cannot be found."""
    try:
        maps = Path("/proc/self/maps").read_text(errors="surrogateescape")
        libraries = set(re.findall(r"(?m) (/.*/lib\w*petsc[^/\n]*)$", maps))
        names = {name for path in libraries for name in _NAME.findall(Path(path).read_bytes())}
    except OSError:
        return frozenset()
    return frozenset(name.decode().lower() for name in names if b"ksp_type" in names)
