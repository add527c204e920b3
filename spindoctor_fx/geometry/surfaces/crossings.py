"""Find where surfaces cross or touch."""

from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.numbering import stacked
from spindoctor_fx.geometry.mesh.simplex import determinant
from spindoctor_fx.geometry.surfaces.shells import Shell

_CHUNK = 2000
_SLACK = 1e-9  # This relative margin for rounding makes touching count as crossing.


def _piercings(points: Floats, edges: Ints, triangles: Ints) -> Floats:
    """Return the places at which edges pass through their triangles."""
    apart = (edges[:, :, None] != triangles[:, None]).all(axis=(1, 2))
    ends, corners = points[edges[apart]], points[triangles[apart]]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    heights = np.einsum("nei,ni->ne", ends - corners[:, :1], normals)
    lengths = np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) * np.linalg.norm(normals, axis=1)
    rises = heights[:, 0] - heights[:, 1]
    through = (np.abs(rises) > 1e-6 * lengths) & (heights.prod(axis=1) <= _SLACK * rises**2)
    ends, corners, normals = ends[through], corners[through], normals[through]
    fractions = heights[through, 0] / rises[through]
    places = ends[:, 0] + fractions[:, None] * (ends[:, 1] - ends[:, 0])
    arms = corners - places[:, None]
    spans = np.stack(np.broadcast_arrays(arms, np.roll(arms, -1, axis=1), normals[:, None]), 2)
    return places[determinant(spans).min(axis=1) >= -_SLACK * np.sum(normals**2, axis=1)]


def first_crossing(shells: Sequence[Shell]) -> Floats | None:
    """Return a place where a shell meets itself or another, which Gmsh may crash on or miss."""
    from scipy.spatial import KDTree

    points, triangles = stacked((shell.points, shell.triangles) for shell in shells)
    low, high = points[triangles].min(axis=1), points[triangles].max(axis=1)
    centres, sizes = (low + high) / 2, (high - low).max(axis=1)
    tree, order = KDTree(centres), np.argsort(sizes)
    for chunk in np.array_split(order, 1 + len(order) // _CHUNK):  # The larger finds the smaller.
        near = tree.query_ball_point(centres[chunk], sizes[chunk], p=np.inf)
        a, b = np.repeat(chunk, [len(found) for found in near]), np.concatenate(near).astype(int)
        kept = (sizes[b] <= sizes[a]) & ((low[a] <= high[b]) & (low[b] <= high[a])).all(axis=1)
        first = triangles[np.append(a[kept], b[kept])]
        second = triangles[np.append(b[kept], a[kept])]
        for edge in ([0, 1], [1, 2], [2, 0]):
            for found in _piercings(points, first[:, edge], second)[:1]:
                return np.asarray(found)
    return None
