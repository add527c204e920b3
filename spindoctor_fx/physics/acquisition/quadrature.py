"""Quadrature rules on the unit sphere, for functions that have mirror symmetries."""

import functools
import itertools

import numpy as np

from spindoctor_fx.core.arrays import Floats

type Signs = tuple[tuple[int, ...], ...]
"""A group of symmetries, each of which changes the signs of some coordinates."""

_LEBEDEV = (3, 5, 7, 9, 11, 15, 17, 19, 21, 23, 29, 31, *range(35, 132, 6))
"""The orders of SciPy's Lebedev rules, without those that have negative weights."""


def reflections(mirrors: tuple[int, ...], proper: bool = False) -> Signs:
    """Return the group of the inversion and the mirrors normal to some axes; or its rotations."""
    own = itertools.product(*((1, -1) if axis in mirrors else (1,) for axis in range(3)))
    group = {tuple(sign * entry for entry in signs) for signs in own for sign in (1, -1)}
    return tuple(sorted(signs for signs in group if not proper or np.prod(signs) > 0))


def _product(order: int, azimuths: int) -> tuple[Floats, Floats]:
    """Return Gauss's rule in the polar cosine times even steps in the azimuth."""
    from scipy.special import roots_legendre

    z, weights = roots_legendre(2 * (order // 4 + 1))  # Half of an odd count would be no fewer.
    angles, sines = 2 * np.pi * (np.arange(azimuths) + 0.5) / azimuths, np.sqrt(1 - z**2)[:, None]
    points = np.broadcast_arrays(sines * np.cos(angles), sines * np.sin(angles), z[:, None])
    return np.stack(points, axis=2).reshape(-1, 3), weights.repeat(azimuths)


def _folded(points: Floats, weights: Floats, group: Signs) -> tuple[Floats, Floats]:
    """Merge the points that are images of each other."""
    images = points[:, None] * np.array(group)
    chosen = (np.sign(images.round(12)) @ [2, 1, 4]).argmax(axis=1)
    points = images[np.arange(len(points)), chosen]
    _, firsts, which = np.unique(points.round(9) + 0, True, True, axis=0)
    return points[firsts].round(15) + 0, np.bincount(which.ravel(), weights) / weights.sum()


@functools.lru_cache(256)
def sphere_rule(order: int, azimuths: int, group: Signs) -> tuple[Floats, Floats]:
    """Return few unit vectors, with weights that add up to 1.

    They give the mean of any spherical harmonic up to the degree `order` that the group leaves
    unchanged, and that has fewer periods about z than `azimuths`.
    """
    rules = [_product(order, azimuths + azimuths % 2 * (azimuths > 1))]
    if azimuths > 1 and order <= _LEBEDEV[-1]:
        from scipy.integrate import lebedev_rule

        points, weights = lebedev_rule(next(n for n in _LEBEDEV if n >= order))
        rules.append((points.T, weights))
    return min((_folded(*rule, group) for rule in rules), key=lambda rule: len(rule[1]))
