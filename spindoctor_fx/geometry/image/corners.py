"""Tell the corners of a drawing from the steps of its pixels."""

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.image.arcs import Arcs

_ARMS = ((24, 25.0), (14, 40.0), (9, 60.0))
"""A corner has two straight arms of so many pixel sides, and turns by at least so many degrees.

With less, drawn disks begin to show corners.
"""

_STRAIGHT = 0.3
"""The steps of a straight line scatter about it by at most 1/√12 of a pixel."""

_BETTER = 0.5
"""Two lines must leave at most this part of the squared misfit of a circle or a parabola."""


def find_corners(arcs: Arcs) -> tuple[Ints, Floats]:
    """Return the points that stand for corners, and where those corners lie."""
    from scipy.spatial import KDTree

    free, places = np.ones(len(arcs.points), bool), arcs.points.copy()
    found = np.zeros(len(free), bool)
    for nodes, spots, reach in [_square(arcs), *(_oblique(arcs, *arms) for arms in _ARMS)]:
        near = np.hstack([_walk(arcs, nodes, way, reach) for way in (0, 1)])
        for node, spot, around in zip(nodes, spots, near, strict=True):
            if free[node]:
                found[node], places[node], free[around] = True, spot, False
    found &= np.all((places > 0.4) & (places < arcs.size - 0.4), axis=1)
    nodes = np.flatnonzero(found)
    touching = KDTree(places[nodes]).query_pairs(0.6, output_type="ndarray")
    nodes = np.delete(nodes, touching.ravel())
    return nodes, places[nodes]


def _walk(arcs: Arcs, nodes: Ints, way: int, count: int) -> Ints:
    """Return the next `count` points before (0) or after (1) each, which stop at a junction."""
    rows = [nodes]
    for _ in range(count):
        rows.append(arcs.beside[way, rows[-1]])
    return np.column_stack(rows[1:])


def _square(arcs: Arcs) -> tuple[Ints, Floats, int]:
    """Find right angles between runs along the axes that are too long for a round shape."""
    after, heading = arcs.beside[1], arcs.heading
    turns = np.any(heading != heading[after], axis=1) & (after >= arcs.junctions)
    nodes = np.flatnonzero(turns)
    runs = []
    for way, start in enumerate((nodes, after[nodes])):
        same = np.all(heading[_walk(arcs, start, way, 7)] == heading[start, None], axis=2)
        runs.append(1 + np.cumprod(same, axis=1).sum(axis=1))
    short, long = np.sort(runs, axis=0)
    nodes = nodes[(short >= 4) | ((short >= 2) & (short * long >= 20))]
    return nodes, arcs.points[nodes] + heading[nodes] / 2, 1


def _oblique(arcs: Arcs, arm: int, least: float) -> tuple[Ints, Floats, int]:
    """Find where two lines fit far better than a curve. The best fits come first."""
    nodes = np.arange(arcs.junctions, len(arcs.points))
    ends = np.array([nodes, nodes])
    for _ in range(arm):
        ends = np.take_along_axis(arcs.beside, ends, axis=1)
    back, forth = (arcs.points[ends] - arcs.points[nodes]) @ np.array([1, 1j])
    bent = np.abs(np.angle(-forth * back.conj(), deg=True)) > 0.7 * least
    nodes = nodes[bent & np.all(ends >= arcs.junctions, axis=0)]
    places = arcs.points @ np.array([1, 1j])
    arms = [places[_walk(arcs, nodes, way, arm)] - places[nodes, None] for way in (0, 1)]
    (p, u, first), (q, v, second) = (_line(points) for points in arms)
    turn = np.abs(np.angle(-v * u.conj(), deg=True))
    good = (np.maximum(first, second) < _STRAIGHT**2) & (turn > least) & (turn < 160)
    nodes, p, u, q, v, misfit = (a[good] for a in (nodes, p, u, q, v, (first + second) / 2))
    spots = p + u * ((q - p) * v.conj()).imag / (u * v.conj()).imag
    # The pixels stop short of a sharp tip.
    near = np.abs(spots) < 0.9 / np.cos(np.radians(turn[good]) / 2)
    window = np.hstack(arms)[good]
    rounded = np.minimum(
        _circle_misfit(window),
        _parabola_misfit(window * (v - u).conj()[:, None] / np.abs(v - u)[:, None]),
    )
    good = near & (misfit < _BETTER * rounded)
    order = np.flatnonzero(good)[np.argsort((misfit + 0.02 * np.abs(spots) ** 2)[good])]
    spots = (spots + places[nodes])[order]
    return nodes[order], np.column_stack([spots.real, spots.imag]), 5


def _line(points: Array) -> tuple[Array, Array, Floats]:
    """Fit a line to each row of complex points: a point, its direction from 0, and the misfit."""
    middle = points.mean(axis=1)
    offsets = points - middle[:, None]
    moment = np.mean(offsets**2, axis=1)
    direction = np.exp(0.5j * np.angle(moment))
    direction *= np.where((direction * middle.conj()).real < 0, -1, 1)
    return middle, direction, (np.mean(np.abs(offsets) ** 2, axis=1) - np.abs(moment)) / 2


def _circle_misfit(points: Array) -> Floats:
    """Return the mean squared distance of each row of complex points from its best circle."""
    offsets = points - points.mean(axis=1, keepdims=True)
    plane = np.stack([offsets.real, offsets.imag], axis=2)
    moments = np.einsum("nki,nkj->nij", plane, plane) + 1e-9 * np.eye(2)
    loads = np.einsum("nki,nk->ni", plane, np.abs(offsets) ** 2 / 2)
    centres = np.linalg.solve(moments, loads[..., None])[..., 0] @ np.array([1, 1j])
    return np.asarray(np.var(np.abs(offsets - centres[:, None]), axis=1))


def _parabola_misfit(points: Array) -> Floats:
    """Return the same for the best parabola whose axis is upright."""
    powers = points.real[..., None] ** np.arange(3)
    moments = np.einsum("nki,nkj->nij", powers, powers) + 1e-9 * np.eye(3)
    fit = np.linalg.solve(moments, np.einsum("nki,nk->ni", powers, points.imag)[..., None])
    slopes = fit[:, 1] + 2 * fit[:, 2] * points.real
    return np.asarray(
        np.mean((points.imag - (powers @ fit)[..., 0]) ** 2 / (1 + slopes**2), axis=1)
    )
