"""One gradient waveform at one strength and orientation."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.acquisition.profile import NODES, WEIGHTS, Profile
from spindoctor_fx.arrays import Floats


@functools.cache
def _silence(duration: float) -> Profile:
    return Profile.steps([(duration, 0)])


@dataclass(frozen=True, eq=False)
class Encoding:
    """γ g(t) = axes @ profile(t), in rad/(µs µm).

    Attributes:
        axes: One column for each channel of the profile, one row for each axis of space.
    """

    profile: Profile
    axes: Floats

    def q(self, time: float) -> Floats:
        """γ ∫ g from 0, in rad/µm."""
        return self.axes @ self.profile.integral(time)

    @property
    def b_tensor(self) -> Floats:
        """∫ q qᵀ dt, in s/mm²."""
        return self.axes @ self.profile.integral.gram @ self.axes.T

    @functools.cached_property
    def b(self) -> float:
        return float(np.trace(self.b_tensor))

    def b_until(self, time: float) -> float:
        """∫ |q|² dt from 0."""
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

    def along(self, axes: slice) -> "Encoding":
        """The components along some axes of space only."""
        return Encoding(self.profile, self.axes[axes]).simplified()

    def simplified(self) -> "Encoding":
        """Without a gradient, only the echo time matters."""
        if self.b > 1e-20:
            return self
        return Encoding(_silence(self.profile.duration), np.zeros((len(self.axes), 1)))


def by_profile(encodings: Sequence[Encoding]) -> dict[Profile, list[Encoding]]:
    """Those that share a time profile, in their order."""
    groups: dict[Profile, list[Encoding]] = {}
    for encoding in encodings:
        groups.setdefault(encoding.profile, []).append(encoding)
    return groups


def spanned(encodings: Sequence[Encoding]) -> Floats:
    """Orthonormal columns that span all the gradients."""
    units = np.hstack([e.axes / (np.abs(e.axes).max() or 1) for e in encodings])
    sizes, vectors = np.linalg.eigh(units @ units.T)
    rank = max(1, int(np.sum(sizes > 1e-14 * sizes[-1])))
    return np.eye(rank) if rank == len(sizes) else vectors[:, -rank:]


def distinct(encodings: Sequence[Encoding]) -> tuple[list[Encoding], list[tuple[int, bool]]]:
    """The encodings that need a solve, and for each given one (its solve, whether opposite).

    The opposite gradient gives the complex conjugate magnetization.
    """
    seen: dict[Hashable, tuple[int, bool]] = {}
    unique: list[Encoding] = []
    sources = []
    for encoding in encodings:
        profile = encoding.profile
        shape = id(profile) if profile.peak else profile.duration
        scale = float(f"{np.abs(encoding.axes).max():.12g}")
        rounded = np.round(encoding.axes / (scale or 1) * 1e11).astype(np.int64)
        if (shape, scale, rounded.tobytes()) not in seen:
            seen[shape, scale, (-rounded).tobytes()] = (len(unique), True)
            seen[shape, scale, rounded.tobytes()] = (len(unique), False)
            unique.append(encoding)
        sources.append(seen[shape, scale, rounded.tobytes()])
    return unique, sources
