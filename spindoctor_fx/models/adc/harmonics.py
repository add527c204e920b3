"""Interpolation over the sphere with even spherical harmonics."""

import numpy as np

from spindoctor_fx.core.arrays import Floats

_HIGHEST_ORDER = 8
_WORST_CONDITION = 10


def even_harmonics(directions: Floats, order: int) -> Floats:
    """Return the real, orthonormal harmonics by (direction, harmonic), in rising degree."""
    from scipy.special import sph_harm_y

    x, y, z = (directions / np.linalg.norm(directions, axis=1, keepdims=True)).T
    polar, azimuth = np.arccos(np.clip(z, -1, 1)), np.arctan2(y, x) % (2 * np.pi)
    columns = []
    for degree in range(0, order + 1, 2):
        columns.append(sph_harm_y(degree, 0, polar, azimuth).real)
        for m in range(1, degree + 1):
            harmonic = np.sqrt(2) * sph_harm_y(degree, m, polar, azimuth)
            columns += [harmonic.real, harmonic.imag]
    return np.column_stack(columns)


def interpolate(directions: Floats, values: Floats, wanted: Floats) -> Floats:
    """Interpolate values by (direction, ...), with the highest order that the data determine.

    The result is NaN if they do not determine order 2, which takes six independent directions.
    """
    for order in range(_HIGHEST_ORDER, 0, -2) if directions.any() else ():
        basis = even_harmonics(directions, order)
        limit = _WORST_CONDITION if order > 2 else 1e3
        if basis.shape[0] >= basis.shape[1] and np.linalg.cond(basis) < limit:
            return np.tensordot(even_harmonics(wanted, order) @ np.linalg.pinv(basis), values, 1)
    return np.full((len(wanted), *values.shape[1:]), np.nan)
