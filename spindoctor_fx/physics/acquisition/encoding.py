"""An encoding is one gradient waveform at one strength and orientation."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.storage import digest, rounded
from spindoctor_fx.physics.acquisition.profile import NODES, WEIGHTS, Profile

ACROSS, ALONG = slice(0, 2), slice(2, 3)
"""The axes of space across cylinders and prisms, and that along them."""


@functools.cache
def _zero_profile(duration: float, stored: tuple[tuple[float, float], ...]) -> Profile:
    return Profile.steps([(duration, 0)]).storing(stored)


@dataclass(frozen=True, eq=False)
class Encoding:
    """An encoding is the gradient γ g(t) = axes @ profile(t), in rad/(µs µm).

    Attributes:
        axes: One column for each channel of the profile, one row for each axis of space.
    """

    profile: Profile
    axes: Floats

    def q(self, time: float) -> Floats:
        """Return the wave vector q = γ ∫ g dt from 0 to `time`, in rad/µm."""
        return self.axes @ self.profile.integral(time)

    @property
    def b_tensor(self) -> Floats:
        """The b-tensor ∫ q qᵀ dt, in s/mm²."""
        return self.axes @ self.profile.integral.gram @ self.axes.T

    @functools.cached_property
    def b(self) -> float:
        """The b-value, in s/mm². Equations (7) and (8) of the paper are special cases."""
        return float(np.trace(self.b_tensor))

    def b_until(self, time: float) -> float:
        """Return ∫ |q|² dt from 0 to `time`, in s/mm²."""
        b = 0.0
        for piece, start, end in self.profile.spans(0, time):
            q = self.profile.integral(start + (end - start) * (NODES + 1) / 2, piece) @ self.axes.T
            b += (end - start) / 2 * float(WEIGHTS @ np.sum(q**2, axis=1))
        return b

    @functools.cached_property
    def strength(self) -> float:
        """The greatest |γ g(t)|."""
        return self.profile.peak_along(self.axes)

    @functools.cached_property
    def q_max(self) -> float:
        """The greatest |q(t)|."""
        return self.profile.integral.peak_along(self.axes)

    @property
    def fingerprint(self) -> str:
        """A name that is the same in every run and on every machine."""
        return digest(self.profile.fingerprint, *rounded(self.axes))

    def equivalents(self) -> list[tuple["Encoding", bool]]:
        """Return the encodings that one solve of this answers, and whether by conjugation.

        The opposite gradient gives the complex conjugate magnetization. Physics that voids it,
        such as flow, changes this, and the rules for powders, which take real parts.
        """
        return [(self, False), (Encoding(self.profile, -self.axes), True)]

    def without_gradient(self) -> "Encoding":
        """Return the measurement at b = 0 that has the same echo time and storage."""
        return Encoding(_zero_profile(*self.profile.timing), np.zeros((len(self.axes), 1)))

    def scaled(self, factor: float) -> "Encoding":
        """Return the encoding with a gradient that is so many times as strong."""
        return self if factor == 1 else Encoding(self.profile, factor * self.axes)

    def along(self, axes: slice) -> "Encoding":
        """Return the components along some axes of space only."""
        return Encoding(self.profile, self.axes[axes]).simplified()

    def simplified(self) -> "Encoding":
        """Return this encoding; or, if it has no gradient, the one that has only its echo time."""
        return self if self.b > 1e-20 else self.without_gradient()


def by_profile(encodings: Sequence[Encoding]) -> dict[Profile, list[Encoding]]:
    """Group the encodings that share a time profile, in their order."""
    groups: dict[Profile, list[Encoding]] = {}
    for encoding in encodings:
        groups.setdefault(encoding.profile, []).append(encoding)
    return groups


def spanned(encodings: Sequence[Encoding]) -> Floats:
    """Return orthonormal columns that span all the gradients."""
    units = np.hstack([e.axes / (np.abs(e.axes).max() or 1) for e in encodings])
    sizes, vectors = np.linalg.eigh(units @ units.T)
    rank = max(1, int(np.sum(sizes > 1e-14 * sizes[-1])))
    return np.eye(rank) if rank == len(sizes) else vectors[:, -rank:]


def distinct(encodings: Sequence[Encoding]) -> tuple[list[Encoding], list[tuple[int, bool]]]:
    """Return the encodings to solve; and for each given one, which and whether it is conjugated."""

    def key(encoding: Encoding) -> Hashable:
        profile, scale = encoding.profile, float(f"{np.abs(encoding.axes).max():.12g}")
        axes = np.round(encoding.axes / (scale or 1) * 1e11).astype(np.int64)
        return id(profile) if profile.peak else profile.timing, scale, axes.tobytes()

    seen: dict[Hashable, tuple[int, bool]] = {}
    unique, sources = list[Encoding](), []
    for encoding in encodings:
        if (own := key(encoding)) not in seen:
            seen |= {key(e): (len(unique), flag) for e, flag in encoding.equivalents()[::-1]}
            unique.append(encoding)
        sources.append(seen[own])
    return unique, sources
