"""Finding the points that are one and the same, in a plain space or in one that repeats."""

from typing import SupportsFloat

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints


def twins(points: Floats, tolerance: SupportsFloat, period: Floats | None = None) -> Ints:
    """For each point the first one in the same place. `period` is that of the first axes."""
    from scipy.sparse import coo_array, csgraph
    from scipy.spatial import KDTree

    sides, inside = np.zeros(points.shape[1]), points.copy()
    if period is not None:
        sides[: len(period)] = period
        # Twice, since a tiny negative number first gives the period itself.
        inside[:, : len(period)] = points[:, : len(period)] % period % period
    tree = KDTree(inside, boxsize=None if period is None else sides)
    pairs, count = tree.query_pairs(float(tolerance), output_type="ndarray"), len(points)
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(count, count))
    groups = csgraph.connected_components(graph, directed=False)[1]
    return np.asarray(np.unique(groups, return_index=True)[1][groups])


def whole_periods(offsets: Floats, period: Floats) -> Floats:
    """The shift by whole periods that is nearest to each offset."""
    shifts = np.zeros_like(offsets)
    shifts[..., : len(period)] = np.round(offsets[..., : len(period)] / period) * period
    return shifts
