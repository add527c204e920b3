"""Find where surfaces cross or touch."""

from collections.abc import Iterator, Sequence

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.numbering import stacked
from spindoctor_fx.geometry.surfaces.shells import Shell
from spindoctor_fx.geometry.surfaces.triangles import area_vectors, members_of

_CHUNK = 2000
_NEXT = np.array([1, 2, 0])
_SLACK = 1e-9  # This relative margin for rounding makes touching count as crossing.


def _piercings(points: Floats, first: Ints, second: Ints, normals: Floats) -> tuple[Floats, Ints]:
    """Return where edges of the first triangles pass through the second ones, and which pairs."""
    free = (first != second[:, :1]) & (first != second[:, 1:2]) & (first != second[:, 2:])
    heights = np.einsum("nci,ni->nc", points[first] - points[second[:, :1]], normals)
    following = heights[:, _NEXT]
    rises = heights - following
    pair, edge = np.nonzero(free & free[:, _NEXT] & (heights * following <= _SLACK * rises**2))
    starts, normals, rises = points[first[pair, edge]], normals[pair], rises[pair, edge]
    steps = points[first[pair, _NEXT[edge]]] - starts
    steep = np.abs(rises) > 1e-6 * np.linalg.norm(steps, axis=1) * np.linalg.norm(normals, axis=1)
    places = starts[steep] + (heights[pair, edge][steep] / rises[steep])[:, None] * steps[steep]
    arms, normals = points[second[pair[steep]]] - places[:, None], normals[steep]
    spans = np.einsum("nci,ni->nc", np.cross(arms, arms[:, _NEXT]), normals)
    hit = spans.min(axis=1) >= -_SLACK * np.sum(normals**2, axis=1)
    return places[hit], pair[steep][hit]


def _near_pairs(corners: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Yield batches of the pairs of triangles whose bounding boxes meet, each pair once."""
    from scipy.spatial import KDTree

    low, high = corners.min(axis=1), corners.max(axis=1)
    order = np.argsort((high - low).max(axis=1))
    low, high = low[order], high[order]
    centres, sizes = (low + high) / 2, (high - low).max(axis=1)
    low, high = low.T.copy(), high.T.copy()
    # Triangles are searched in classes of like size, or the largest would set the reach of all.
    levels = np.floor(np.log2(np.maximum(sizes, 1e-6 * sizes[-1])))
    classes = [(members, KDTree(centres[members])) for members in members_of(levels.astype(int))]
    for count, (members, tree) in enumerate(classes, start=1):
        for chunk in np.array_split(members[tree.indices], 1 + len(members) // _CHUNK):
            few = KDTree(centres[chunk])
            for smaller, others in classes[:count]:
                reach = (0.5 + 1e-6) * (sizes[chunk].max() + sizes[smaller[-1]])
                near = few.sparse_distance_matrix(others, reach, np.inf, output_type="ndarray")
                a, b = chunk[near["i"]], smaller[near["j"]]
                a, b = a[b < a], b[b < a]
                for lows, highs in zip(low, high, strict=True):
                    meet = (lows[a] <= highs[b]) & (lows[b] <= highs[a])
                    a, b = a[meet], b[meet]
                yield order[a], order[b]


def crossings(shells: Sequence[Shell]) -> Iterator[tuple[Floats, int, int]]:
    """Yield the places where a shell meets itself or another, each with the two shells."""
    points, triangles = stacked((shell.points, shell.triangles) for shell in shells)
    owners = np.repeat(np.arange(len(shells)), [len(shell.triangles) for shell in shells])
    normals = 2 * area_vectors(points, triangles)
    for a, b in _near_pairs(points[triangles]):
        for first, second in ((a, b), (b, a)):
            places, pairs = _piercings(points, triangles[first], triangles[second], normals[second])
            yield from zip(
                places, owners[first[pairs]].tolist(), owners[second[pairs]].tolist(), strict=True
            )


def first_crossing(shells: Sequence[Shell]) -> Floats | None:
    """Return a place where a shell meets itself or another, which Gmsh may crash on or miss."""
    return next((at for at, _, _ in crossings(shells)), None)
