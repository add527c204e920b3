"""The short-time approximation of the ADC, equation (13) of the paper, for any sequence.

STA = σ (1 - 4 √σ / (3 √π) · C · A_u / V),   C = (3/4) ∬_{s<t} F(t) F(s) (t - s)^(-1/2) / ∫ F².

With a tensor, stretching space until σ is 1 turns σ √σ A_u into ∫ (u·σn)² / √(n·σn) ds.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Settings

_MOST_STEPS = 3000
_CHUNK = 500


def short_time_integral(profile: Profile) -> Floats:
    """Return C ∫F² dt for each pair of channels. For PGSE, C is the C_δΔ of equation (13)."""
    curved = int(np.sum(~profile.constant))
    parts = int(np.clip(_MOST_STEPS // max(curved, 1) // 2, 1, 32))
    return (4 * _of_steps(profile, 2 * parts) - _of_steps(profile, parts)) / 3


def _of_steps(profile: Profile, parts: int) -> Floats:
    """Return that integral for the staircase with the profile's mean on `parts` steps a piece.

    Integrating by parts four times leaves a sum over the pairs of jumps of f.
    """
    end = profile.duration
    starts = [
        np.linspace(start, stop, 1 if profile.constant[piece] else parts, endpoint=False)
        for piece, start, stop in profile.spans(0, end)
    ]
    times = np.concatenate([*starts, [end]])
    integral = profile.integral(times)
    if not profile.refocused:  # F ends with the echo, whatever is left of it.
        times, integral = np.append(times, end * (1 + 1e-4)), np.vstack([integral, 0 * integral[0]])
    slopes = np.diff(integral, axis=0) / np.diff(times)[:, None]
    jumps = np.diff(slopes, axis=0, prepend=0, append=0)
    total = np.zeros((profile.channels, profile.channels))
    for start in range(0, len(times), _CHUNK):
        rows = slice(start, start + _CHUNK)
        total += jumps[rows].T @ np.abs(times[rows, None] - times) ** 3.5 @ jumps
    return 2 / 35 * total


def sta_forms(
    volumes: Floats,
    normals: Floats,
    profiles: Sequence[Profile],
    coefficients: Coefficients,
    _: Settings,
) -> Iterator[Floats]:
    """Yield the STA's form for each profile, given each compartment's ∫ n nᵀ / √(n·σn) ds."""
    sigma, factor = coefficients.tensors, 4 / (3 * np.sqrt(np.pi) * volumes)
    for profile in profiles:
        integral = short_time_integral(profile)
        walls = np.einsum("c,ckl,ab->ckalb", factor, sigma @ normals @ sigma, integral)
        yield np.einsum("ckl,ab->ckalb", sigma, profile.integral.gram) - walls
