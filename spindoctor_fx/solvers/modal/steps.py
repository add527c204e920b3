"""Dividing a sequence into time steps for the reduced equations. This needs only NumPy."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile

type Schedule = tuple[tuple[float, float, int], ...]
"""Stretches of time: start, end, and the least number of steps, which is 0 without a gradient."""

_MOST_PIECES = 48

LEVELS = [(3, 1), (4, 1), (7, 1), (10, 1), *((10, 2**doubling) for doubling in range(1, 9))]
"""The Gauss points in a step, and the factor on the number of steps, at each refinement level."""

_LONGEST = 2.0
"""The longest step times the rate of N. On packed spheres, longer ones gain nothing."""


def schedule(profile: Profile, stops: Sequence[float]) -> Schedule:
    """Cut the time up to the last stop into stretches. They end on the knots, if these are few."""
    knots, silent = profile.knots, profile.silent
    if len(silent) > _MOST_PIECES:
        long = np.diff(knots) > profile.duration / _MOST_PIECES
        knots = knots[np.concatenate([[True], long[1:] | long[:-1], [True]])]
        knots = np.union1d(knots, np.ravel(profile.stored))
    inner = knots[np.abs(knots[:, None] - stops).min(axis=1) > 1e-9 * profile.duration]
    stretches = []
    times = np.unique([0, *inner[inner < stops[-1]], *stops]).tolist()
    for start, end in itertools.pairwise(times):
        quiet = all(silent[piece] for piece, _, _ in profile.spans(start, end))
        steps = 2 * math.ceil(0.6 * (end - start) / profile.time_scale) if not quiet else 0
        stretches.append((start, end, steps))
    return tuple(stretches)


def times_real(matrix: Floats, states: Complexes) -> Complexes:
    """Multiply complex columns by a real matrix, without making the matrix complex."""
    return np.asarray(matrix @ np.ascontiguousarray(states).view(float)).view(complex)


def worst_error(changes: Complexes) -> Floats:
    """Return the largest change of any signal or of their sum, given by (..., compartment)."""
    return np.asarray(np.maximum(np.abs(changes).max(axis=-1), np.abs(changes.sum(axis=-1))))


def graded_steps(
    profile: Profile, stops: Floats, rates: tuple[float, float], transient: float, level: int
) -> list[tuple[float, float, list[float]]]:
    """Return the start, the end and the steps of each stretch.

    The terms with the gradient change the state at most at the `rates`, with it on and off.
    A jump of the gradient starts boundary layers, which a long step would pass over unnoticed at
    every level. So the steps grow from one that sees the shortest `transient`, in µs.
    """
    count, fineness = LEVELS[level]
    ratio, shortest = max(0.1, 0.6 / count), transient * count**2 / 2
    found, before, steepest = [], math.inf, 0.0
    for start, end, least in schedule(profile, stops.tolist()):
        number = fineness * max(
            1, least // 2, math.ceil(rates[not least] * (end - start) / _LONGEST)
        )
        step = (end - start) / number
        window = min(ratio * step, shortest, before)
        slopes = np.diff(profile.integral((start + window * np.arange(-1, 2)).clip(0)), axis=0)
        steepest = max(steepest, abs(slopes).max() / window)
        first = max(shortest, 3 * before)
        if abs(slopes[1] - slopes[0]).max() > 0.4 * steepest * window:
            first = min(shortest, ratio * step)
        marks = [step]
        while marks[0] > 1.5 * first:
            marks.insert(0, ratio * marks[0])
        found.append((start, end, np.diff([0, *marks]).tolist() + [step] * (number - 1)))
        before = step
    return found


def two_sided_steps(
    profile: Profile, rates: tuple[float, float], transient: float, level: int
) -> Floats:
    """Return steps that are graded towards both ends of each lobe, for an adjoint too.

    They are their own mirror image if the gradient is.
    """
    end, marks = np.array([profile.duration]), []
    for own in (profile, profile.backwards()):
        stretches = graded_steps(own, end, rates, transient, level)
        marks.append(np.cumsum([0, *(step for _, _, steps in stretches for step in steps)]))
    steps = np.diff(np.sort(np.append(marks[0], end - marks[1])))
    return steps[steps > 1e-11 * end]


def shortest_transient(
    rates: Floats, drives: Floats, initial: Floats, encodings: Sequence[Encoding], tolerance: float
) -> float:
    """Return the decay time of the fastest modes whose transients matter, in µs.

    After a jump g of the gradient, a mode that the drift B drives lags by g B / λ². As that decays
    it changes the signal by q g B² / λ³. The `drives` are the B, by (axis, mode).
    """
    rates = np.maximum(rates - rates.min(), 1 / encodings[0].profile.duration)
    effects = max(e.q_max * e.strength for e in encodings) * np.max(drives**2, axis=0) / rates**3
    matter = np.cumsum(effects[::-1])[::-1] > tolerance * (initial @ initial)
    return float(1 / rates[matter].max(initial=rates[0]))


def comoving_factors(values: Floats, axes: Floats, isotropic: bool) -> Complexes:
    """Return the co-moving frame's cₖ by (..., k, column), given q by (..., axis, column)."""
    if isotropic:
        squares = np.sum((axes @ values) ** 2, axis=-2, keepdims=True)
    else:
        first, second = np.triu_indices(axes.shape[1])
        squares = values[..., first, :] * values[..., second, :] * (1 + (first != second))[:, None]
    return np.concatenate([1j * values, squares], axis=-2)
