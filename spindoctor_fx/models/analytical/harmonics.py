"""Orthonormal functions of the direction, and the products of a coordinate with them."""

import numpy as np
from numpy.polynomial.legendre import leggauss

from spindoctor_fx.core.arrays import Floats, Ints


def harmonics(dimension: int, orders: int, axes: int) -> tuple[Ints, Floats]:
    """Return the order of each real harmonic, and the matrices of x/r for so many axes.

    A gradient along one axis excites only those that are symmetric about it; in a plane of a
    sphere, only those that are even across it. The first is the constant 1.
    """
    if dimension == 1:
        return np.arange(2), np.array([[[0.0, 1], [1, 0]]])
    turn = np.linspace(0, 2 * np.pi, 2 * orders + 2, endpoint=False)
    if dimension == 2:
        signed = np.arange(0 if axes == 1 else 1 - orders, orders)
        m = signed[np.argsort(np.abs(signed), kind="stable")][:, None]
        order, values = np.abs(m[:, 0]), np.where(m < 0, np.sin(m * turn), np.cos(m * turn))
        weights, coordinates = np.ones(len(turn)), np.array([np.cos(turn), np.sin(turn)])
    else:
        from scipy.special import sph_harm_y

        heights, weights = leggauss(orders + 1)
        turn = turn if axes > 1 else turn[:1]
        weights = weights.repeat(len(turn))
        polar, turn = map(np.ravel, np.meshgrid(np.arccos(heights), turn, indexing="ij"))
        pairs = [(n, m) for n in range(orders) for m in range(-n * (axes > 2), n * (axes > 1) + 1)]
        order, m = np.array(pairs).T
        waves = sph_harm_y(order[:, None], np.abs(m)[:, None], polar, turn)
        values = np.where(m[:, None] < 0, waves.imag, waves.real)
        across = np.sin(polar)
        coordinates = np.array([np.cos(polar), across * np.cos(turn), across * np.sin(turn)])
    weights = weights / weights.sum()
    values = values / np.sqrt(values**2 @ weights)[:, None]
    return order, np.array([values * (weights * x) @ values.T for x in coordinates[:axes]])
