"""The eigenfunctions of diffusion in concentric layers: harmonics times functions of the radius.

The radial functions are Bessel's. They are found as polynomials on each layer, which converge
exponentially, and need no search for the roots of a determinant.
"""

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import block_diag, eigh, null_space

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.models.analytical.harmonics import harmonics
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.modal.laboratory import LaboratorySystem

_MOST_MODES = 5000


class _Radial:
    """Integrals over r of Legendre polynomials of these degrees, one set for each layer."""

    def __init__(
        self, dimension: int, radii: Floats, degrees: Ints, coefficients: Coefficients
    ) -> None:
        blocks, edges = [], np.append(0, radii)
        for low, high, degree in zip(edges[:-1], radii, degrees, strict=True):
            x, w = legendre.leggauss(degree + 20 + int(4 * np.sqrt(high / (low or high))))
            r = low + (high - low) * (x + 1) / 2
            w = w * (high - low) / 2 * r ** (dimension - 1)
            u = legendre.legvander(x, degree).T
            slope = legendre.legval(x, legendre.legder(np.eye(degree + 1))) * 2 / (high - low)
            ends = legendre.legvander([-1, 1], degree)
            products = (u * w @ u.T, u * w * r @ u.T, slope * w @ slope.T, u * w / r**2 @ u.T)
            blocks.append((*products, u @ w, *ends))
        self.mass, self.moment, slopes, turning, self.integrals, inner, outer = (
            block_diag(*parts) for parts in zip(*blocks, strict=True)
        )
        sigma = np.repeat(coefficients.diffusivity, degrees + 1)[:, None]
        rates = np.repeat(1 / coefficients.t2, degrees + 1)[:, None]
        sides, areas = coefficients.sides, radii ** (dimension - 1)
        jumps = np.vstack([sides[:, :1] * outer[:-1] - sides[:, 1:] * inner[1:], outer[-1]])
        leaks = np.append(coefficients.permeability, coefficients.relaxivity[-1]) * areas
        self._stiffness = sigma * slopes + rates * self.mass + jumps.T * leaks @ jumps
        change = np.repeat(1 / coefficients.t1, degrees + 1)[:, None] - rates
        self.change = change * self.mass - leaks[-1] * np.outer(outer[-1], outer[-1])
        self._turning, self._dimension = sigma * turning, dimension
        self._zero_at_centre = null_space(inner[:1])

    def modes(self, order: int) -> tuple[Floats, Floats]:
        """Return the decay rates and the modes, as columns, for harmonics of this order."""
        basis = self._zero_at_centre if order else np.eye(len(self.mass))
        energy = self._stiffness + order * (order + self._dimension - 2) * self._turning
        rates, mixes = eigh(basis.T @ energy @ basis, basis.T @ self.mass @ basis)
        shapes = basis @ mixes
        if not order:  # The slowest rates drown in the rounding of the fastest.
            rates = np.einsum("im,ij,jm->m", shapes, energy, shapes)
        return np.maximum(rates, 0), shapes


def layered_model(
    dimension: int,
    radii: Floats,
    coefficients: Coefficients,
    axes: int,
    wavenumber: float,
    level: int,
    stores: bool,
) -> LaboratorySystem:
    """Return the system for gradients in so many axes. Each level resolves the wavenumber better.

    Its integrals give the mean over each layer times the layer's part of the whole volume.
    """
    reach = wavenumber * (0.7 + 0.15 * level)
    degrees = (4 + 2 * level + 0.6 * reach * np.diff(radii, prepend=0)).astype(int)
    orders = int(4 + 2 * level + reach * radii[-1])
    count = 2 if dimension == 1 else orders if axes == 1 else 2 * orders
    count = orders**2 * (axes - 1) // 2 if dimension == 3 and axes > 1 else count
    if count * np.sum(degrees + 1) > _MOST_MODES:
        raise InputError(
            f'"analytical" would need more than {_MOST_MODES} modes for layers so large and '
            'gradients so strong; use "auto"',
            "solver.method",
        )
    radial = _Radial(dimension, radii, degrees, coefficients)
    order, cosines = harmonics(dimension, orders, axes)
    by_order = [radial.modes(n) for n in range(order.max() + 1)]
    rates, shapes = (np.hstack([by_order[n][part] for n in order]) for part in (0, 1))
    harmonic = np.repeat(np.arange(len(order)), [len(by_order[n][0]) for n in order])
    moments = cosines[:, harmonic[:, None], harmonic] * (shapes.T @ radial.moment @ shapes)
    integrals = radial.integrals @ shapes * (harmonic == 0)
    integrals *= np.sqrt(dimension / radii[-1] ** dimension)
    initial = (coefficients.density / coefficients.scale) @ integrals
    change = (
        (harmonic[:, None] == harmonic) * (shapes.T @ radial.change @ shapes) if stores else None
    )
    outputs = coefficients.scale[:, None] * integrals
    return LaboratorySystem(rates, np.eye(axes), moments, initial, outputs, change=change)
