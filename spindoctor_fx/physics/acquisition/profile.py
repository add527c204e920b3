"""Solvers see the time profile f(t) of a gradient only as a piecewise polynomial."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.storage import digest, rounded

DEGREE = 12
"""Pieces of a smooth profile have this degree, which follows half a period of a sine to 1e-11."""

NODES, WEIGHTS = legendre.leggauss(DEGREE + 2)
_TRANSFORM = (np.arange(DEGREE + 1) + 0.5)[:, None] * legendre.legvander(NODES, DEGREE).T * WEIGHTS


def fit_piece(values: Floats) -> Floats:
    """Return the Legendre coefficients of the polynomial with these values at `NODES`."""
    return _TRANSFORM @ values


@dataclass(frozen=True, eq=False)
class Profile:
    """A profile is a function of time up to the echo, with one channel, or several for a vector.

    Attributes:
        knots: The ends of the pieces, in µs. The function is smooth between them.
        coefficients: The Legendre coefficients on each piece, (piece, degree, channel).
        stored: The start and the end of each time in which the magnetization is stored along the
            field, as in a stimulated echo. Both are knots, and the function is zero between them.
    """

    knots: Floats
    coefficients: Floats
    stored: tuple[tuple[float, float], ...] = ()

    @classmethod
    def join(cls, pieces: Sequence[tuple[float, Floats]]) -> Self:
        """Join (duration, coefficients) pairs. Empty pieces go, and equal constants merge."""
        total = sum(duration for duration, _ in pieces)
        knots, kept = [0.0], list[Floats]()
        for duration, terms in pieces:
            if duration <= 1e-12 * total:
                continue
            padded = np.zeros((DEGREE + 1, terms.shape[1]))
            padded[: len(terms)] = terms
            if kept and not padded[1:].any() and np.array_equal(padded, kept[-1]):
                knots[-1] += duration
            else:
                knots.append(knots[-1] + duration)
                kept.append(padded)
        used = np.flatnonzero(np.any(kept, axis=(0, 2)))
        return cls(np.array(knots), np.array(kept)[:, : used.max(initial=0) + 1])

    @classmethod
    def steps(cls, steps: Sequence[tuple[float, float]]) -> Self:
        """Return a piecewise-constant profile from (duration, value) pairs."""
        return cls.join([(duration, np.array([[value]], float)) for duration, value in steps])

    @classmethod
    def smooth(cls, function: Callable[[Floats], Floats], duration: float, parts: int) -> Self:
        """Fit a scalar function that `parts` equal polynomial pieces resolve."""
        times = duration / parts * (np.arange(parts)[:, None] + (NODES + 1) / 2)
        return cls.join([(duration / parts, fit_piece(function(t)[:, None])) for t in times])

    def pieces(self, factor: float = 1) -> list[tuple[float, Floats]]:
        """Return the pairs that `join` takes, with the values times a factor."""
        return list(zip(np.diff(self.knots).tolist(), factor * self.coefficients, strict=True))

    def centred_in(self, duration: float) -> Self:
        """Return the profile padded with zero before and after, to last `duration`."""
        silence = ((duration - self.duration) / 2, np.zeros((1, self.channels)))
        padded = self.join([silence, *self.pieces(), silence])
        return padded.storing(
            [(start + silence[0], end + silence[0]) for start, end in self.stored]
        )

    def storing(self, intervals: Sequence[tuple[float, float]]) -> Self:
        """Return the profile with storage in these intervals. A gradient has no effect in them."""
        if not len(intervals):
            return self
        ends = np.ravel(intervals)
        nearest = self.knots[np.abs(self.knots[:, None] - ends).argmin(axis=0)]
        ends = np.where(np.abs(nearest - ends) < 1e-9 * self.duration, nearest, ends)
        knots, stored = (
            np.union1d(self.knots, ends),
            tuple(map(tuple, ends.reshape(-1, 2).tolist())),
        )
        owners = np.searchsorted(self.knots, knots[:-1], "right") - 1
        terms = self.coefficients[owners]
        for piece in np.flatnonzero((np.bincount(owners) > 1)[owners] & ~self.constant[owners]):
            times = knots[piece] + (knots[piece + 1] - knots[piece]) * (NODES + 1) / 2
            terms[piece] = fit_piece(self(times, owners[piece]))[: terms.shape[1]]
        found = type(self)(knots, terms, stored)
        terms[found.is_stored((knots[1:] + knots[:-1]) / 2)] = 0
        return found

    def stretched(self, factor: float) -> Self:
        """Return the profile played so many times as slowly."""
        stored = tuple((factor * start, factor * end) for start, end in self.stored)
        return type(self)(factor * self.knots, self.coefficients, stored)

    def is_stored(self, times: float | Floats) -> Array:
        """Tell whether the magnetization is stored at these times."""
        return np.asarray(np.searchsorted(np.ravel(self.stored), times) % 2 == 1)

    def stored_until(self, times: float | Floats) -> Floats:
        """Return for how long the magnetization has been stored by these times, in µs."""
        spans = (np.clip(times, start, end) - start for start, end in self.stored)
        return np.asarray(sum(spans, np.zeros_like(times, float)))

    def kept(self, times: float | Floats) -> Floats:
        """Return the part of the magnetization that makes the echo; each storage halves it."""
        return np.asarray(0.5 ** np.searchsorted([start for start, _ in self.stored], times))

    @property
    def timing(self) -> tuple[float, tuple[tuple[float, float], ...]]:
        """The echo time and the storage, which are all that a signal at b = 0 depends on."""
        return self.duration, self.stored

    def linear_on(self, knots: Floats) -> "Profile":
        """Cut a piecewise-linear profile at more knots. Beyond its own it is zero."""
        middles, lengths = (knots[1:] + knots[:-1]) / 2, np.diff(knots)
        index = np.searchsorted(self.knots[1:-1], middles, "right")
        start, end = self.knots[index], self.knots[index + 1]
        inside = ((start < middles) & (middles < end))[:, None]
        mean, rise = inside * self.coefficients[index].swapaxes(0, 1)
        slope = rise / np.where(end > start, end - start, 1)[:, None]
        mean = mean + slope * (2 * middles - start - end)[:, None]
        return Profile(knots, np.stack([mean, slope * lengths[:, None]], axis=1))

    @property
    def duration(self) -> float:
        """The echo time, in µs."""
        return float(self.knots[-1])

    @property
    def channels(self) -> int:
        """The number of components."""
        return self.coefficients.shape[2]

    def __call__(self, time: float | Floats, piece: int | None = None) -> Floats:
        """Return the value, (..., channel). At a knot, `piece` says which side is meant."""
        index = np.searchsorted(self.knots[1:-1], time, "right") if piece is None else piece
        start, end = self.knots[index], self.knots[index + 1]
        x = np.asarray(2 * (time - start) / (end - start) - 1)
        basis = legendre.legvander(x, self.coefficients.shape[1] - 1).reshape(*x.shape, 1, -1)
        return (basis @ self.coefficients[index])[..., 0, :]

    @cached_property
    def integral(self) -> "Profile":
        """The integral F(t) from 0."""
        terms = legendre.legint(self.coefficients, lbnd=-1, axis=1)
        terms *= np.diff(self.knots)[:, None, None] / 2
        terms[1:, 0] += np.cumsum(terms.sum(axis=1), axis=0)[:-1]
        return Profile(self.knots, terms)

    @cached_property
    def derivative(self) -> "Profile":
        """The derivative f'(t) within the pieces."""
        terms = legendre.legder(self.coefficients, axis=1)
        return Profile(self.knots, terms * 2 / np.diff(self.knots)[:, None, None])

    @cached_property
    def gram(self) -> Floats:
        """The integral over time of the product of each two channels."""
        terms = self.coefficients
        norms = np.diff(self.knots)[:, None] / (2 * np.arange(terms.shape[1]) + 1)
        return np.einsum("pd,pda,pdb->ab", norms, terms, terms)

    @cached_property
    def peak(self) -> float:
        """The greatest magnitude."""
        degree = self.coefficients.shape[1] - 1
        basis = legendre.legvander(np.linspace(-1, 1, 257 if degree > 1 else 2), degree)
        return float(np.linalg.norm(basis @ self.coefficients, axis=2).max())

    def peak_along(self, axes: Floats) -> float:
        """Return the greatest magnitude of axes @ f(t), or a bound that is at most 25% above it."""
        bound = float(np.linalg.svd(axes, compute_uv=False).max(initial=0)) * self.peak
        if self.channels == 1:
            return bound
        # The fingerprints of stored meshes depend on the bound, so it stays wherever it is close.
        peak = Profile(self.knots, self.coefficients @ axes.T).peak
        return bound if bound <= 1.25 * peak else peak

    @property
    def knot_peak(self) -> float:
        """The greatest magnitude at the end of a piece: a cheap lower bound on `peak`."""
        return float(np.linalg.norm(self.coefficients.sum(axis=1), axis=1).max())

    @cached_property
    def constant(self) -> Array:
        """For each piece, whether it is constant."""
        return np.asarray(~self.coefficients[:, 1:].any(axis=(1, 2)))

    @cached_property
    def silent(self) -> Array:
        """For each piece, whether it is zero."""
        return np.asarray(~self.coefficients.any(axis=(1, 2)))

    @cached_property
    def jumps(self) -> Array:
        """For each piece, whether it starts away from where the one before ended."""
        signs = (-1.0) ** np.arange(self.coefficients.shape[1])
        gaps = signs @ self.coefficients[1:] - self.coefficients[:-1].sum(axis=1)
        return np.append(True, np.linalg.norm(gaps, axis=1) > 1e-6 * self.peak)

    @cached_property
    def residue(self) -> float:
        """The ratio of |F| at the echo to its peak: 0 when the gradient refocuses."""
        return float(np.linalg.norm(self.integral(self.duration))) / (self.integral.peak or 1)

    @property
    def refocused(self) -> bool:
        """Whether F is zero at the echo, to rounding."""
        return self.residue < 1e-7

    @cached_property
    def mirrored(self) -> bool:
        """Whether f(T - t) = -f(t), so that the second half undoes the first; storage too."""
        ends = np.ravel(self.stored)
        if np.abs(ends + ends[::-1] - self.duration).max(initial=0) > 1e-9 * self.duration:
            return False
        times = self.knots[:-1, None] + np.diff(self.knots)[:, None] * (NODES + 1) / 2
        echo, integral = self.duration - times, self.integral
        return bool(np.abs(integral(times) - integral(echo)).max() <= 1e-9 * integral.peak)

    @cached_property
    def time_scale(self) -> float:
        """The time over which F changes: 1/ω of an oscillation, sqrt(δΔ/2) of narrow pulses."""
        return float(np.sqrt(np.trace(self.integral.gram) / np.trace(self.gram)))

    @cached_property
    def path(self) -> float:
        """The integral ∫ |f| dt, which is how far F travels, back and forth."""
        times = np.union1d(self.knots, np.linspace(0, self.duration, 400))
        return float(np.linalg.norm(np.diff(self.integral(times), axis=0), axis=1).sum())

    @cached_property
    def fingerprint(self) -> str:
        """A name that is the same in every run and on every machine."""
        stored = rounded(np.ravel(self.stored)) if self.stored else ()
        return digest(*rounded(self.knots), *rounded(self.coefficients), *stored)

    def backwards(self) -> "Profile":
        """Return f(T - t)."""
        signs = (-1.0) ** np.arange(self.coefficients.shape[1])[:, None]
        echo = self.duration
        stored = tuple((echo - end, echo - start) for start, end in self.stored[::-1])
        return Profile(echo - self.knots[::-1], self.coefficients[::-1] * signs, stored)

    def spans(self, start: float, end: float) -> list[tuple[int, float, float]]:
        """Return the (piece, from, to) that cover this stretch of time."""
        cut = np.clip(self.knots, start, end).tolist()
        return [
            (piece, cut[piece], cut[piece + 1])
            for piece in np.flatnonzero(np.diff(cut) > 1e-12 * self.duration).tolist()
        ]
