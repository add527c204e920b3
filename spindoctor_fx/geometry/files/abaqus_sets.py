"""Choose the sections, element sets or instances of an Abaqus model that are its compartments."""

import re
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Ints
from spindoctor_fx.core.errors import InputError, suggest, warn

Groups = list[tuple[str, Ints]]
"""Each group is a name with the rows of its tetrahedra."""

_KEY = "geometry.tags"
# Gmsh's names for an elementary entity, and for a physical group that has no name.
_ELEMENTARY = re.compile(r"(?:volume|surface)\d+")
_NUMBERED = re.compile(r"(?:physical)?(?:volume|surface)(\d{1,9})")


def compartments(
    path: Path, count: int, sections: Groups, sets: Groups, instances: Groups, wanted: str | None
) -> tuple[Ints, dict[int, str]]:
    """Return the compartment of each of `count` tetrahedra, and the labels.

    `wanted` names element sets, with commas between them. Without it, the first kind of group
    that divides the mesh is taken.
    """
    sets = [(name, cells) for name, cells in sets if len(cells)]
    if wanted is not None:
        return _numbered(count, _chosen(path, count, dict(sets), wanted))
    # Abaqus/CAE begins the names of the sets that it makes for itself with an underscore.
    sets = [group for group in sets if not group[0].startswith("_")]
    sets = [group for group in sets if not _ELEMENTARY.fullmatch(group[0])] or sets
    partial = [group for group in sets if len(group[1]) < count]
    partial = list({cells.tobytes(): (name, cells) for name, cells in partial[::-1]}.values())[::-1]
    sections = [group for group in sections if len(group[1])]
    for groups in (sections, partial, _smallest(count, partial), instances):
        if len(groups) > 1 and (_cover(count, groups) == 1).all():
            return _numbered(count, groups)
    if partial:
        names = ", ".join(repr(name) for name, _ in partial[:8]) + ", ..." * (len(partial) > 8)
        warn(
            f"{path} is read as one compartment, since its element sets ({names}) overlap or "
            f"leave elements out; to make compartments of some, list them in {_KEY}"
        )
    whole = [group for group in (*sections, *sets) if len(group[1]) == count]
    return _numbered(count, whole[:1] or [("", np.arange(count))])


def _cover(count: int, groups: Groups) -> Ints:
    """Count the groups that each tetrahedron is in."""
    return np.bincount(np.concatenate([cells for _, cells in groups]), minlength=count)


def _smallest(count: int, groups: Groups) -> Groups:
    """Leave out each group that overlaps a smaller one, as a union of others does."""
    taken, kept = np.zeros(count, bool), set()
    for name, cells in sorted(groups, key=lambda group: len(group[1])):
        if not taken[cells].any():
            taken[cells] = True
            kept.add(name)
    return [group for group in groups if group[0] in kept]


def _chosen(path: Path, count: int, sets: dict[str, Ints], wanted: str) -> Groups:
    """Return the sets that the user names, and then the tetrahedra that are in none of them."""
    groups = []
    for name in (name.strip().lower() for name in wanted.split(",")):
        if name not in sets:
            cure = suggest(name, sets) if sets else "it has none, so remove this key"
            raise InputError(f"{path} has no set of tetrahedra {name!r}; {cure}", _KEY)
        groups.append((name, sets[name]))
    cover = _cover(count, groups)
    if cover.max() > 1:
        raise InputError(f"the sets {wanted!r} of {path} overlap; name sets that do not", _KEY)
    return groups if cover.all() else [*groups, ("", np.flatnonzero(cover == 0))]


def _numbered(count: int, groups: Groups) -> tuple[Ints, dict[int, str]]:
    """Number the groups from 1, unless Gmsh has put a number of its own in each name."""
    given = [int(match[1]) for name, _ in groups if (match := _NUMBERED.fullmatch(name))]
    is_gmsh = len(set(given)) == len(groups)
    tags, labels = np.zeros(count, int), {}
    for index, (name, cells) in enumerate(groups):
        tags[cells] = given[index] if is_gmsh else index + 1
        if name and not is_gmsh:
            labels[index + 1] = name
    return tags, labels
