"""Merge the shells that share triangles, and cut their long edges alike."""

from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.numbering import stacked
from spindoctor_fx.geometry.surfaces.shells import Shell
from spindoctor_fx.geometry.surfaces.triangles import Edges


def _first_come(rows: Floats | Ints) -> tuple[Ints, Ints]:
    """Return where each distinct row first occurs, in rising order, and which of those each is."""
    _, first, numbers = np.unique(rows, axis=0, return_index=True, return_inverse=True)
    return np.sort(first), np.argsort(np.argsort(first))[numbers.ravel()]


def merged(shells: Sequence[Shell]) -> tuple[Shell, list[Ints]]:
    """Return all the points and triangles, once each, and which triangles each shell has."""
    points, triangles = stacked((shell.points, shell.triangles) for shell in shells)
    kept, numbers = _first_come(points)
    once, which = _first_come(np.sort(numbers[triangles], axis=1))
    members = np.split(which, np.cumsum([len(shell.triangles) for shell in shells])[:-1])
    return Shell(points[kept], numbers[triangles[once]]), members


def bisected(shells: Sequence[Shell], length: float) -> list[Shell]:
    """Halve the edges that are longer than `length`, alike in all the shells that have them."""
    points, triangles = stacked((shell.points, shell.triangles) for shell in shells)
    kept, numbers = _first_come(points)
    points, triangles = points[kept], numbers[triangles]
    owners = np.repeat(np.arange(len(shells)), [len(shell.triangles) for shell in shells])
    while True:
        edges = Edges.of(triangles)
        ends = edges.ends[np.unique(edges.numbers, return_index=True)[1]]
        lengths = np.linalg.norm(points[ends[:, 0]] - points[ends[:, 1]], axis=1)
        if lengths.max() <= length:
            break
        # An edge is halved once it is the longest of all its triangles.
        own = edges.numbers.reshape(-1, 3)
        longest = np.argsort(np.argsort(lengths))[own].argmax(axis=1)
        chosen = own[np.arange(len(own)), longest]
        unanimous = np.bincount(chosen, minlength=len(ends)) == np.bincount(edges.numbers)
        halved = unanimous & (lengths > length)
        cut = halved[chosen]
        a, b, c = (triangles[cut, (longest[cut] + i) % 3] for i in range(3))
        middles = len(points) + np.cumsum(halved)[chosen[cut]] - 1
        points = np.vstack([points, points[ends[halved]].mean(axis=1)])
        triangles[cut] = np.column_stack([a, middles, c])
        triangles = np.vstack([triangles, np.column_stack([middles, b, c])])
        owners = np.append(owners, owners[cut])
    parts = (np.unique(triangles[owners == i], return_inverse=True) for i in range(len(shells)))
    return [Shell(points[used], corners.reshape(-1, 3)) for used, corners in parts]
