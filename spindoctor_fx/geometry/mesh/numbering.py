"""Number connected components, and the nodes of joined parts, without SciPy's slow import."""

from collections.abc import Iterable

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints


def components(count: int, first: Ints, second: Ints) -> Ints:
    """Return the lowest node in the connected component of each of `count` linked nodes."""
    root = np.arange(count)
    while len(first):
        np.minimum.at(root, np.maximum(first, second), np.minimum(first, second))
        while not np.array_equal(root, above := root[root]):
            root = above
        apart = root[first] != root[second]
        first, second = root[first[apart]], root[second[apart]]
    return root


def stacked(parts: Iterable[tuple[Floats, Ints]]) -> tuple[Floats, Ints]:
    """Join the points and the cells of parts, each of which numbers its own points from 0."""
    points, cells = zip(*parts, strict=True)
    starts = np.cumsum([0, *map(len, points[:-1])])
    return np.vstack(points), np.vstack([c + start for c, start in zip(cells, starts, strict=True)])
