"""Find the points that coincide, in plain or in periodic space."""

from typing import SupportsFloat

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.mesh.numbering import components


def twins(points: Floats, tolerance: SupportsFloat, period: Floats | None = None) -> Ints:
    """Return for each point the first in the same place. `period` is that of the first axes."""
    from scipy.spatial import KDTree

    sides, inside = np.zeros(points.shape[1]), points.copy()
    if period is not None:
        sides[: len(period)] = period
        # Twice, since a tiny negative number first gives the period itself.
        inside[:, : len(period)] = points[:, : len(period)] % period % period
    tree = KDTree(inside, boxsize=None if period is None else sides)
    return components(len(points), *tree.query_pairs(float(tolerance), output_type="ndarray").T)


def whole_periods(offsets: Floats, period: Floats) -> Floats:
    """Return the shift by whole periods that is nearest to each offset."""
    shifts = np.zeros_like(offsets)
    shifts[..., : len(period)] = np.round(offsets[..., : len(period)] / period) * period
    return shifts
