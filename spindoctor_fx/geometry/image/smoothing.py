"""Find the curves that bend least and still follow the pixels."""

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.image.arcs import Arcs

_SLACK = 0.55
"""A curve may pass so many pixels from the middle of a pixel's side; a true one passes within ½."""

_REACH = 5.0
"""Where the pixels allow it, steps are evened out over about so many pixels to either side."""

_ROUNDS = 12
"""The weights have settled to a few hundredths of a pixel after so many solves."""


def smoothed(arcs: Arcs, corners: Ints, places: Floats) -> tuple[Floats, Array]:
    """Return the points on smooth curves, and whether a curve may have a kink at each.

    The curves are smoothing splines, with more weight wherever they stray from the pixels.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    targets = arcs.points.copy()
    targets[corners] = places
    count = len(targets)
    kinks = np.arange(count) < arcs.junctions
    kinks[corners] = True
    inner = np.flatnonzero(~kinks)
    before, after = arcs.beside[:, inner]

    # The splines' parameter is the length along a curve that has lost its steps.
    rough = targets.copy()
    for _ in range(3):
        rough[inner] = (rough[before] + 2 * rough[inner] + rough[after]) / 4
    a, b = (np.linalg.norm(rough[n] - rough[inner], axis=1).clip(0.3) for n in (before, after))
    entries = np.array([1 / a, -1 / a - 1 / b, 1 / b]) / np.sqrt((a + b) / 2)
    rows = np.tile(np.arange(len(inner)), 3)
    bending = sparse.csc_array(
        (entries.ravel(), (rows, np.r_[before, inner, after])), shape=(len(inner), count)
    )
    stiffness = bending.T @ bending

    # A spline shrinks a small loop, so its reach is kept below the loop's radius.
    reach = np.full(count, _REACH)
    for path in arcs.paths:
        reach[path] = min(_REACH, max(1.0, len(path) / 16))
    weights = reach**-4.0
    fixed = arcs.on_frame.copy()
    fixed[corners] = True
    weights[fixed] = 1e6
    for _ in range(_ROUNDS):
        system = sparse.csc_array(stiffness + sparse.diags_array(weights))
        solve = splu(system, diag_pivot_thresh=0, relax=1, panel_size=1).solve
        curve = solve(weights[:, None] * targets)
        curve += solve(weights[:, None] * (targets - curve))  # This undoes the shrinking.
        strays = np.linalg.norm(curve - targets, axis=1) / 1.5
        along = curve[after] - curve[before]
        along /= np.linalg.norm(along, axis=1, keepdims=True).clip(1e-9)
        x, y = (curve - targets)[inner].T
        strays[inner] = np.maximum(np.abs(x * along[:, 1] - y * along[:, 0]), strays[inner] / 1.5)
        if strays.max() < 1.1 * _SLACK:
            break
        weights *= np.clip(strays / _SLACK, 1, 1.5) ** 5
    curve[fixed] = targets[fixed]
    return curve, kinks
