"""Represent many gradient waveforms by one profile of few channels and few pieces.

If q(t) changes by e(t), the b-tensor changes by at most ∫ 2 |q| |e| + |e|² dt. Each step here
keeps that within its share of a tolerance. Arrays of axes are (waveform, 3, channel).
"""

import numpy as np
from numpy.polynomial import legendre

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.physics.acquisition.profile import Profile

_RELATIVE, _ABSOLUTE = 1e-4, 0.01
"""b may move by this fraction, plus these s/mm². Each changes free water's signal by under 4e-5."""

_MOST_CHANNELS = 64
"""The co-moving frame needs a matrix for each pair of channels. Real files had up to 17."""

_DEGREE = 3
_NODES, _WEIGHTS = legendre.leggauss(_DEGREE + 2)


def tolerances(b: Floats) -> Floats:
    """Return how far each of a sequence's b-tensors may move, in s/mm²."""
    return _RELATIVE * b + min(_ABSOLUTE, 1e-5 * float(b.max()))


def quadrature(knots: Floats) -> tuple[Floats, Floats]:
    """Return the times and the weights, (piece, node), that integrate |q|² exactly."""
    half = np.diff(knots)[:, None] / 2
    return knots[:-1, None] + half * (_NODES + 1), half * _WEIGHTS


def weighted_q(profile: Profile) -> Floats:
    """Return a vector for each channel, (channel, term), whose dot products are ∫ q q dt."""
    terms = profile.integral.coefficients
    norms = np.diff(profile.knots)[:, None] / (2 * np.arange(terms.shape[1]) + 1)
    return np.asarray((np.sqrt(norms)[..., None] * terms).reshape(-1, profile.channels).T)


def compress(waveforms: Profile) -> tuple[Profile, Floats]:
    """Turn waveforms of linear pieces, three channels each, into a shared profile and their axes.

    Waveforms that differ negligibly get the same axes.
    """
    q = weighted_q(waveforms)
    b = np.sum(q.reshape(len(q) // 3, -1) ** 2, axis=1)
    allowed = tolerances(b)
    # Dropping channels and merging waveforms may each use a tenth of the tolerance.
    reach = np.sqrt(b + allowed / 10) - np.sqrt(b)
    vectors, sizes, _ = np.linalg.svd(q, full_matrices=False)
    parts = (vectors * sizes).reshape(len(b), 3, -1)
    tails = np.cumsum(np.sum(parts**2, axis=1)[:, ::-1], axis=1)[:, ::-1]
    count = max(1, int(np.any(tails > reach[:, None] ** 2, axis=0).sum()))
    if count > _MOST_CHANNELS:
        raise InputError(
            f"the shots of one echo time have {count} independent waveforms, and the limit is "
            f"{_MOST_CHANNELS}; write fewer shots in the Pulseq file"
        )
    vectors = vectors[:, :count]
    terms = waveforms.coefficients @ vectors
    # Each channel is as strong as it is ever played, so the profile's time scale is a true one.
    scales = np.linalg.norm(vectors.reshape(len(b), 3, count), axis=1).max(axis=0)
    scales *= _signs(terms[:, 0]) / Profile(waveforms.knots, terms * scales).peak
    same = representatives(parts[..., :count].reshape(len(b), -1), reach)
    axes = (vectors / scales).reshape(len(b), 3, count)[same] * (b > 0)[:, None, None]
    profile = _without_straight_knots(Profile(waveforms.knots, terms * scales, waveforms.stored))
    return _with_fewer_pieces(profile, axes, 0.75 * allowed), axes


def _signs(values: Floats) -> Floats:
    """Fix the signs that an SVD leaves to the machine: each column's first large value's."""
    large = np.abs(values) >= 0.37 * np.abs(values).max(axis=0)
    return np.where(values[large.argmax(axis=0), range(values.shape[1])] < 0, -1.0, 1.0)


def representatives(points: Floats, radii: Floats) -> Array:
    """Give each point the index of an earlier one within both their radii, or else its own."""
    from scipy.spatial import KDTree

    tree, chosen = KDTree(points), np.full(len(points), -1)
    for index, point in enumerate(points):
        if chosen[index] < 0:
            near = np.array(tree.query_ball_point(point, radii[index]))
            near = near[np.linalg.norm(points[near] - point, axis=1) <= radii[near]]
            chosen[near[chosen[near] < 0]] = index
    return chosen


def _ends_storage(profile: Profile) -> Array:
    """Tell for each inner knot whether a storage starts or ends there."""
    return np.isin(profile.knots[1:-1], np.ravel(profile.stored))


def _without_straight_knots(profile: Profile) -> Profile:
    """Join the linear pieces that continue each other. The profile's peak is 1."""
    knots, (mean, rise) = profile.knots, np.moveaxis(profile.coefficients, 1, 0)
    lengths = np.diff(knots)[:, None]
    jumps = (mean - rise)[1:] - (mean + rise)[:-1]
    bends = np.diff(rise / lengths, axis=0) * profile.duration
    corner = (np.abs(jumps).max(axis=1) > 1e-10) | (np.abs(bends).max(axis=1) > 1e-7)
    kept = np.flatnonzero(np.concatenate([[True], corner | _ends_storage(profile), [True]]))
    areas = np.add.reduceat(mean * lengths, kept[:-1]) / np.diff(knots[kept])[:, None]
    terms = np.stack([areas, np.add.reduceat(rise, kept[:-1])], axis=1)
    return Profile(knots[kept], np.where(np.abs(terms) > 1e-13, terms, 0), profile.stored)


def _with_fewer_pieces(profile: Profile, axes: Floats, allowed: Floats) -> Profile:
    """Replace runs of short pieces, such as an EPI train, by cubics of the same area."""
    metrics = np.einsum("wia,wib->wab", axes, axes).reshape(len(axes), -1) / allowed[:, None]
    long = np.diff(profile.knots) > profile.duration / 50
    # Long pieces stay as they are: pauses and plateaus are the cheapest to integrate.
    fixed = long[1:] | long[:-1] | _ends_storage(profile)
    stops = np.flatnonzero(np.concatenate([[True], fixed, [True]]))
    for share in 0.25 ** np.arange(1, 8):
        ends, pieces, costs = [0], [], np.zeros(len(axes))
        while ends[-1] < len(long):
            start = ends[-1]
            stop = int(stops[stops.searchsorted(start, "right")])
            end, terms, cost = _longest_fit(profile, start, stop, metrics, share)
            ends.append(end)
            pieces.append(np.pad(terms, ((0, _DEGREE + 1 - len(terms)), (0, 0))))
            costs += cost
        if costs.max() <= 1 and len(pieces) < len(long):
            return Profile(profile.knots[ends], np.array(pieces), profile.stored)
        if len(pieces) == len(long):
            break
    return profile


def _longest_fit(
    profile: Profile, start: int, stop: int, metrics: Floats, share: float
) -> tuple[int, Floats, Floats]:
    """Bisect for the last knot up to which one cubic costs no more than `share`."""
    best: tuple[int, Floats, Floats]
    best = (start + 1, profile.coefficients[start], np.zeros(len(metrics)))
    too_far, end = stop + 1, stop
    while end > best[0]:
        terms, cost = _fit(profile, start, end, metrics)
        if cost.max() <= share:
            best = (end, terms, cost)
        else:
            too_far = end
        end = min((best[0] + too_far) // 2, start + 8 * (best[0] - start))
    return best


def _fit(profile: Profile, start: int, end: int, metrics: Floats) -> tuple[Floats, Floats]:
    """Project some pieces onto one cubic, and bound the change of each b over its tolerance."""
    knots = profile.knots[start : end + 1]
    times, weights = (values.ravel() for values in quadrature(knots))
    half = (knots[-1] - knots[0]) / 2
    basis = legendre.legvander((times - knots[0]) / half - 1, _DEGREE + 1)
    terms = (basis[:, :-1].T * weights) @ profile(times) * (np.arange(_DEGREE + 1)[:, None] + 0.5)
    q = profile.integral(times)
    error = profile.integral(knots[0]) + basis @ legendre.legint(terms, lbnd=-1) - q
    size, change = (np.abs(metrics @ ((v.T * weights) @ v).ravel()) for v in (q, error))
    return terms / half, 2 * np.sqrt(size * change) + change
