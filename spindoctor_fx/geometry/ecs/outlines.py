"""Build the outer wall of the extra-cellular space around a cross-section."""

import numpy as np

from spindoctor_fx.core.arrays import Floats


def outline_around(edges: Floats, kind: str, gap: float, radius: float) -> Floats:
    """Return the corners of the wall that lies `gap` from some edges, given as (edge, end, axis).

    The tight wrap is traced by a disk of this radius, or a larger one if that bridges all gaps.
    """
    import shapely

    lines, points = shapely.line_merge(shapely.multilinestrings(edges)), edges.reshape(-1, 2)
    extent = float(np.ptp(points, axis=0).max())
    if kind == "box":
        wall = shapely.box(*(points.min(axis=0) - gap), *(points.max(axis=0) + gap))
    else:
        wall, disk = lines.convex_hull.buffer(gap), radius
        while kind == "tight" and disk < 10 * extent:
            bands = shapely.buffer(shapely.get_parts(lines), gap + disk, quad_segs=64)
            pieces = shapely.get_parts(shapely.union_all(bands))
            closed = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(pieces)))
            if len(shapely.get_parts(closed := closed.buffer(-disk, quad_segs=64))) == 1:
                wall = closed
                break
            disk *= 1.4
        wall = wall.simplify(0.01 * min(gap, radius))
    return np.array(wall.exterior.segmentize(max(2 * gap, extent / 6)).coords[:-1])
