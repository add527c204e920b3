"""Build profiles from samples, and from Python functions whose jumps nobody has listed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.physics.acquisition.profile import DEGREE, NODES, Profile, fit_piece

_SCAN = 8192  # More samples would find shorter pulses, at more calls of the function.
_TOLERANCE = 1e-9  # Relative to the peak: a hundredth of the finest solver.accuracy.
_MOST_PIECES = 2000  # A judgement of where fitting a rough function takes too long.


def from_samples(times: Floats, values: Floats, hold: bool) -> Profile:
    """Join (sample, channel) values by straight lines, or hold each until the next time."""
    pieces = [(float(times[0]), np.zeros_like(values[:1]))]
    if hold:
        steps = np.diff(times, append=2 * times[-1] - times[-2])
        return Profile.join(pieces + [(step, values[[i]]) for i, step in enumerate(steps)])
    # A sample on the line between its neighbours is no corner, and need not end a time step.
    steps, rises = np.diff(times)[:, None], np.diff(values, axis=0)
    bend = np.abs(rises[1:] * steps[:-1] - rises[:-1] * steps[1:]).max(axis=1)
    scale = 1e-13 * np.abs(values).max() * (steps[1:] + steps[:-1])[:, 0]
    corner = np.concatenate([[True], (bend > scale) | (steps[1:] * steps[:-1] == 0)[:, 0], [True]])
    times, values = times[corner], values[corner]
    lines = np.stack([values[1:] + values[:-1], values[1:] - values[:-1]], axis=1) / 2
    return Profile.join(pieces + list(zip(np.diff(times).tolist(), lines, strict=True)))


def from_function(function: Callable[[float], Any], ends: Floats) -> Profile:
    """Cover each stretch between `ends` with the longest polynomial pieces that fit.

    A piece cannot grow past a jump or a corner, so bisection on its end finds them.
    """
    duration = float(ends[-1])
    margin = 1e-11 * duration
    scan = np.union1d((np.arange(_SCAN) + 0.5) * duration / _SCAN, (ends[1:] + ends[:-1]) / 2)
    scanned = _evaluate(function, scan)
    tolerance = _TOLERANCE * np.abs(scanned).max()

    def fit(start: float, end: float) -> Floats | None:
        terms = fit_piece(_evaluate(function, start + (end - start) * (NODES + 1) / 2))
        edges = np.array([start + margin, end - margin])
        inside = (scan > edges[0]) & (scan < edges[1])
        x = 2 * (np.append(scan[inside], edges) - start) / (end - start) - 1
        wanted = np.vstack([scanned[inside], _evaluate(function, edges)])
        if np.abs(legendre.legvander(x, DEGREE) @ terms - wanted).max() > tolerance:
            return None
        return np.where(np.abs(terms) > tolerance / 100, terms, 0)

    pieces: list[tuple[float, Floats]] = []
    start = 0.0
    for stop in ends[1:].tolist():
        while stop - start > 4 * margin:
            good, bad = stop, stop
            terms = fit(start, stop)
            if terms is None:
                good = start
                while bad - good > margin:
                    middle = (good + bad) / 2
                    if middle - start > 2 * margin and (better := fit(start, middle)) is not None:
                        good, terms = middle, better
                    else:
                        bad = middle
            if terms is None:  # A singular point, such as that of a square root: step over it.
                bad = min(start + 1e3 * margin, stop)
                terms = _evaluate(function, np.array([(start + bad) / 2]))
            pieces.append((bad - start, terms))
            start = bad
            if len(pieces) > _MOST_PIECES:
                raise InputError("is too rough to follow; give times and values", "function")
    return Profile.join(pieces)


def _evaluate(function: Callable[[float], Any], times: Floats) -> Floats:
    found = [function(time) for time in times.tolist()]
    try:
        values = np.array(found, dtype=float).reshape(len(times), -1)
    except (TypeError, ValueError):
        values = np.empty((0, 0))
    if values.shape[1] not in (1, 3) or not np.isfinite(values).all():
        raise InputError("must return one finite number at every time, or else three", "function")
    return values
