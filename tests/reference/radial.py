"""Signals of concentric layers and boxes, by a spectral method that shares no code with ours.

The magnetization is a sum of angular harmonics, each with a polynomial in r on each layer. A
sequence is a list of (duration, value) pieces, where a value may be a function of time.
"""

import math

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.integrate import cumulative_simpson, simpson
from scipy.linalg import eigh, null_space
from scipy.sparse.linalg import splu


def pgse(small, big):
    return [(small, 1), (big - small, 0), (small, -1)]


def double_pgse(small, big, pause=0):
    return [*pgse(small, big), (pause, 0), *pgse(small, big)]


def ogse(small, big, periods, wave):
    def lobe(t):
        return getattr(np, wave)(2 * np.pi * periods * t / small)

    return [(small, lobe), (big - small, 0), (small, lambda t: -lobe(t))]


def _moments(pieces):
    """∫F² and the greatest |F|, with F the integral of the sequence."""
    level = total = peak = 0
    for duration, value in (piece for piece in pieces if piece[0]):
        t = np.linspace(0, duration, 20_001)
        area = level + cumulative_simpson(
            value(t) if callable(value) else 0 * t + value, x=t, initial=0
        )
        level, total, peak = area[-1], total + simpson(area**2, x=t), max(peak, np.abs(area).max())
    return total, peak


class _Modes:
    """The eigenfunctions of diffusion in layers of dimension 1, 2 or 3, up to a wavenumber."""

    def __init__(self, dimension, radii, wavenumber, diffusivity, permeability, t2, relaxivity):
        edges = np.append(0, radii)
        degrees = (9 + 0.8 * wavenumber * np.diff(edges)).astype(int)
        starts = np.append(0, np.cumsum(degrees + 1))
        mass, stiffness, angular, moment = np.zeros((4, starts[-1], starts[-1]))
        inner, outer, integrals = np.zeros((3, len(radii), starts[-1]))
        for i, degree in enumerate(degrees):
            x, w = legendre.leggauss(degree + 40)
            half, own = (edges[i + 1] - edges[i]) / 2, slice(starts[i], starts[i + 1])
            r = edges[i] + half * (x + 1)
            w = w * half * r ** (dimension - 1)
            u = legendre.legvander(x, degree).T
            du = legendre.legval(x, legendre.legder(np.eye(degree + 1))) / half
            mass[own, own], moment[own, own] = u * w @ u.T, u * w * r @ u.T
            stiffness[own, own] = diffusivity[i] * du * w @ du.T + mass[own, own] / t2[i]
            angular[own, own] = diffusivity[i] * u * w / r**2 @ u.T
            inner[i, own], outer[i, own] = (-1.0) ** np.arange(degree + 1), 1
            integrals[i, own] = u @ w
        jumps = [*(outer[:-1] - inner[1:]), outer[-1]]
        for jump, radius, kappa in zip(jumps, radii, [*permeability, relaxivity], strict=True):
            stiffness += kappa * radius ** (dimension - 1) * np.outer(jump, jump)
        rates, shapes = [], []
        for order in range(2 if dimension == 1 else int(10 + 1.15 * wavenumber * radii[-1])):
            basis = null_space(inner[:1]) if order else np.eye(len(mass))
            energy = stiffness + order * (order + dimension - 2) * angular
            values, vectors = eigh(basis.T @ energy @ basis, basis.T @ mass @ basis)
            rates.append(values)
            shapes.append(basis @ vectors)
        blocks = [[None] * len(shapes) for _ in shapes]
        for n in range(len(shapes) - 1):
            cosine = [1, 0.5 if n else 0.5**0.5, (n + 1) / np.sqrt((2 * n + 1) * (2 * n + 3))]
            blocks[n][n + 1] = cosine[dimension - 1] * shapes[n].T @ moment @ shapes[n + 1]
            blocks[n + 1][n] = blocks[n][n + 1].T
        self.rates, self.radius = np.concatenate(rates), radii[-1]
        self.x = sparse.block_array(
            [[b if b is None else sparse.coo_array(b) for b in row] for row in blocks]
        )
        self.integrals = np.zeros((len(radii), len(self.rates)))
        self.integrals[:, : len(mass)] = integrals @ shapes[0]

    def signal(self, pieces, strength, density):
        initial = density @ self.integrals
        state = initial.astype(complex)
        for duration, value in pieces:
            if callable(value):
                coarse, fine = (
                    self._split(state, duration, value, strength, n) for n in (1500, 3000)
                )
                state = (4 * fine - coarse) / 3
            elif value * strength:
                state = self._pade(state, duration, value * strength)
            else:
                state = state * np.exp(-duration * self.rates)
        return self.integrals @ state / (self.integrals.sum(axis=0) @ initial)

    def _pade(self, state, duration, strength):
        """Steps with the (4, 5) Padé approximant of the exponential, in partial fractions."""
        steps = 12 + int(abs(strength) * duration * self.radius)
        matrix = -duration / steps * (sparse.diags_array(self.rates) + 1j * strength * self.x)
        top, bottom = (
            np.polynomial.Polynomial(
                [math.comb(n, k) / math.perm(9, k) * sign**k for k in range(n + 1)]
            )
            for n, sign in ((4, 1), (5, -1))
        )
        poles, identity = bottom.roots(), sparse.eye_array(len(state))
        factors = [splu((matrix - pole * identity).tocsc(), "NATURAL") for pole in poles]
        residues = top(poles) / bottom.deriv()(poles)
        for _ in range(steps):
            state = residues @ np.array([factor.solve(state) for factor in factors])
        return state

    def _split(self, state, duration, function, strength, steps):
        """Strang's splitting into diffusion and precession."""
        places, vectors = eigh(self.x.toarray())
        step = duration / steps
        half = np.exp(-self.rates * step / 2)[:, None] * vectors
        whole, state = half.T @ half, half.T @ state
        for index, value in enumerate(function((np.arange(steps) + 0.5) * step)):
            if index:
                state = (whole @ state.view(float).reshape(-1, 2)).view(complex).ravel()
            state = state * np.exp(-1j * strength * value * step * places)
        return half @ state


def _layers(
    dimension, radii, pieces, b, diffusivity, permeability=0, density=1, t2=np.inf, relaxivity=0
):
    square, peak = _moments(pieces)
    strengths = np.sqrt(np.asarray(b) / square)
    diffusivity, density, t2 = (np.broadcast_to(v, len(radii)) for v in (diffusivity, density, t2))
    wavenumber = min(strengths.max() * peak, 4 * (strengths.max() / diffusivity.min()) ** (1 / 3))
    shortest = min(duration for duration, value in pieces if value != 0)
    wavenumber += 0.4 / np.sqrt(diffusivity.min() * shortest)
    permeability = np.broadcast_to(permeability, len(radii) - 1)
    modes = _Modes(dimension, radii, wavenumber, diffusivity, permeability, t2, relaxivity)
    return np.array([modes.signal(pieces, strength, density) for strength in strengths])


def box_signal(sides, pieces, b, direction, diffusivity):
    """The attenuation in a box with reflecting walls, by b-value."""
    shares = np.square(direction) / np.sum(np.square(direction))
    slabs = [
        _layers(1, [side / 2], pieces, np.multiply(b, share), diffusivity)[:, 0]
        for side, share in zip(sides, shares, strict=True)
    ]
    return np.prod(slabs, axis=0)


def signal(shape, radii, pieces, b, direction, *, diffusivity, height=1, **physics):
    """By b-value and layer, over the initial magnetization of all layers.

    With a gradient along a cylinder, layers that exchange water must have one diffusivity.
    """
    if shape == "sphere":
        return _layers(3, radii, pieces, b, diffusivity, **physics)
    axial = direction[2] ** 2 / np.sum(np.square(direction))
    section = _layers(2, radii, pieces, np.multiply(b, 1 - axial), diffusivity, **physics)
    if not axial:
        return section
    slabs = [
        _layers(1, [height / 2], pieces, np.multiply(b, axial), sigma)
        for sigma in np.broadcast_to(diffusivity, len(radii))
    ]
    return section * np.hstack(slabs)
