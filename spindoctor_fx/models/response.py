"""Signals and their derivatives in three dimensions, from those of a solid or a cross-section.

This needs only NumPy.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.physics.acquisition.encoding import ACROSS, ALONG, Encoding
from spindoctor_fx.physics.acquisition.length_scales import Wavenumbers
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Parameter, Variation
from spindoctor_fx.solvers.parametric.dynamics import ReducedTerms
from spindoctor_fx.solvers.parametric.expansion import Expansion
from spindoctor_fx.solvers.parametric.reduced import ReducedSolver

_OF_SLABS = (Parameter("diffusivity"), Parameter("scale"))


class SectionSolver(Protocol):
    """A `ReducedSolver` or an `AdjointSolver`. Its signals lack the phase of the `centres`."""

    centres: Floats

    def __call__(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        variations: Sequence[Variation],
        weights: Complexes,
        tolerance: float,
    ) -> tuple[Complexes, Floats]:
        """Return the signals, and the derivatives of the real parts of their weighted sums."""


def _slab(sigma: float, enlargement: float) -> Coefficients:
    return replace(Coefficients.slabs(np.array([sigma])), enlargement=enlargement)


def _cosines(length: float, count: int, points: Sequence[Coefficients]) -> ReducedTerms:
    """Return the terms of an interval with reflecting ends in its eigenmodes, for a mean of 1."""
    expansion, n = Expansion.spanning(points, [], np.eye(1), False), np.arange(count)
    odd = (n[:, None] + n) % 2
    moment = -4 * length / np.pi**2 * odd * (n[:, None] ** 2 + n**2)
    moment /= np.where(odd, (n[:, None] ** 2 - n**2) ** 2, 1)
    moment *= np.outer(*[np.where(n, 1, 0.5**0.5)] * 2)
    matrices = (np.diag((np.pi * n / length) ** 2), moment)
    terms = [
        w[:, 0, None, None, None] * m for w, m in zip(expansion.weights, matrices, strict=True)
    ]
    return ReducedTerms(expansion, terms, np.eye(1, count), np.zeros((1, 1)))


class Response:
    """Multiplies the signals of a section by those of an axis, and by the phase of its centres.

    Args:
        section: The solver of the solid, or of the cross-section.
        length: The length of a separate axis on the mesh, in µm: infinite without ends, and 0 if
            there is none.
        extremes: The corners of the parameters' ranges.
    """

    def __init__(
        self, section: SectionSolver, length: float, extremes: Sequence[Coefficients]
    ) -> None:
        self.section, self.length, self.extremes = section, length, extremes
        ends = {(s, e.enlargement) for e in extremes for s in e.tensors[:, 2, 2].tolist()}
        ranked = sorted(ends, key=lambda end: end[0] / end[1] ** 2)
        self._slab_ends = [
            _slab(*end) for end in (ranked[0], ranked[-1], max(ranked, key=lambda e: e[1]))
        ]
        self._slabs: dict[int, ReducedSolver] = {}

    def across(self, encodings: Sequence[Encoding]) -> Sequence[Encoding]:
        """Return the encodings that the section sees."""
        return [encoding.along(ACROSS) for encoding in encodings] if self.length else encodings

    def _slab_solver(self, along: Sequence[Encoding]) -> ReducedSolver:
        """Take enough cosines for an error of 1e-6, which falls with their fifth power."""
        waves = (Wavenumbers.of(along, e.slowest).scaled(e.enlargement) for e in self._slab_ends)
        count = 16 * math.ceil(1.5 + max(k.wall + k.fleeting for k in waves) * self.length / 20)
        if count not in self._slabs:
            terms = _cosines(self.length, count, self._slab_ends)
            self._slabs[count] = ReducedSolver(terms, self._slab_ends)
        return self._slabs[count]

    def _axis(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        variations: Sequence[Variation],
        tolerance: float,
    ) -> tuple[Complexes, Floats]:
        """Return the axis's factors by (encoding, compartment), and their derivatives."""
        sigmas, along = coefficients.tensors[:, 2, 2], [e.along(ALONG) for e in encodings]
        b = np.array([encoding.b for encoding in along]) * bool(self.length)
        of_sigmas = np.array([v(lambda c: c.tensors[:, 2, 2]) for v in variations])
        of_sigmas = of_sigmas.reshape(len(variations), len(sigmas)).T
        if math.isinf(self.length) or not b.any():
            factors = np.exp(-np.outer(b, sigmas))
            return factors + 0j, -(b[:, None] * factors)[..., None] * of_sigmas
        solver, (distinct, which) = self._slab_solver(along), np.unique(sigmas, return_inverse=True)
        found, ones = [], np.ones((len(along), 1), complex)
        for slab in (_slab(sigma, coefficients.enlargement) for sigma in distinct):
            own = [Variation(p.on(slab.graph), slab) for p in _OF_SLABS if variations]
            found.append(solver(along, slab, own, ones, tolerance))
        factors = np.hstack([signals for signals, _ in found])[:, which]
        if not variations:
            return factors, np.empty((*factors.shape, 0))
        slopes = np.stack([slopes for _, slopes in found], axis=1)[:, which]
        of_scale = np.array([v(lambda c: c.enlargement) for v in variations])
        return factors, slopes[..., :1] * of_sigmas + slopes[..., 1:] * of_scale

    def __call__(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        variations: Sequence[Variation],
        tolerance: float,
    ) -> tuple[Complexes, Floats]:
        """Return the signals by (encoding, compartment), in the measure of the section's mesh.

        Also return the derivatives of the real part of their sum, by (encoding, parameter).
        """
        factors, of_factors = self._axis(encodings, coefficients, variations, tolerance)
        centres = self.section.centres
        left = np.array([e.q(e.profile.duration)[: centres.shape[1]] for e in encodings])
        angles = left @ centres.T * np.array([[not e.profile.refocused] for e in encodings])
        kept = np.array([[e.profile.kept(e.profile.duration)] for e in encodings])
        phases = kept * np.exp(-1j * coefficients.enlargement * angles)
        signals, slopes = self.section(
            self.across(encodings), coefficients, variations, factors * phases, tolerance
        )
        slopes = slopes + np.einsum("ec,ecp->ep", (phases * signals).real, of_factors)
        signals = factors * phases * signals
        of_scale = [v(lambda c: c.enlargement) for v in variations]
        return signals, slopes + np.outer(np.sum(angles * signals.imag, axis=1), of_scale)


def attenuations_and_slopes(rows: Floats) -> tuple[Floats, Floats]:
    """Return the attenuations and the logarithms of the signals at b = 0, with their derivatives.

    `rows` has a signal and then its derivatives, for each measurement and then for each at b = 0.
    The results are laid out likewise, by (measurement, 1 + parameter).
    """
    signals, rests = np.split(rows, 2)
    sizes = np.where(rests[:, :1] > 0, rests[:, :1], np.nan)
    ratios, logarithms = signals / sizes, rests / sizes
    ratios[:, 1:] -= ratios[:, :1] * logarithms[:, 1:]
    logarithms[:, :1] = np.log(sizes)
    return ratios, logarithms
