"""Cut a skeleton into as few tubes as possible, since each union of two leaves slivers."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.geometry.mesh.simplex import unit
from spindoctor_fx.geometry.neuron.skeleton import Skeleton

_SHARPEST = np.radians(110)
_JITTER = 0.25
"""Where a tube would fold, a point within so many radii of the line is skipped to save a joint."""

_FLARE = 0.2
"""A soma's `flare` is this part of its greatest radius; a cone of one ring lacks 1% in volume."""


@dataclass(frozen=True, eq=False)
class Run:
    """The axis of a tube.

    Attributes:
        rows: The x, y, z and radius of each point, in µm.
        buried: Whether its first and its last point lie within another tube or a ball.
        flare: The most that the radius may change from one ring of facets to the next.
    """

    rows: Floats
    buried: tuple[bool, bool]
    flare: float = np.inf


def folds(rows: Floats) -> Array:
    """Tell for each inner point whether a mitre there would be too sharp, or run into the next."""
    steps = np.diff(rows[:, :3], axis=0)
    lengths, ways = np.linalg.norm(steps, axis=1), unit(steps)
    bends = np.arccos(np.clip(np.sum(ways[1:] * ways[:-1], axis=1), -1, 1))
    cuts = np.pad(rows[1:-1, 3] * np.tan(np.minimum(bends, _SHARPEST) / 2), 1)
    crowded = cuts[1:] + cuts[:-1] > 0.85 * lengths
    worse = (cuts[1:-1] >= cuts[:-2]) & crowded[:-1] | (cuts[1:-1] >= cuts[2:]) & crowded[1:]
    return np.asarray((bends > _SHARPEST) | worse)


def _misses(rows: Floats, first: int, last: int) -> float:
    """Return how far the points between two are from the cone that joins those, in their radii."""
    arm, inner = rows[last] - rows[first], rows[first + 1 : last] - rows[first]
    along = np.clip(inner[:, :3] @ arm[:3] / max(arm[:3] @ arm[:3], 1e-300), 0, 1)
    off = (inner - along[:, None] * arm) / rows[first + 1 : last, 3:]
    return float(np.max(np.linalg.norm(off[:, :3], axis=1) + 5 * np.abs(off[:, 3])))


def _steadied(rows: Floats) -> Floats:
    """Drop the tracer's jitter at the places where it would fold the tube."""
    kept = list(range(len(rows)))
    while True:
        bends = np.flatnonzero(folds(rows[kept])) + 1
        near = np.intersect1d([bends - 1, bends, bends + 1], np.arange(1, len(kept) - 1))
        misses = [(_misses(rows, kept[i - 1], kept[i + 1]), i) for i in near.tolist()]
        dropped: set[int] = set()
        for miss, index in sorted(misses):
            if miss < _JITTER and not dropped & {index - 2, index - 1, index + 1, index + 2}:
                dropped.add(index)
        if not dropped:
            return rows[kept]
        kept = [point for index, point in enumerate(kept) if index not in dropped]


def _breaks(rows: Floats) -> list[int]:
    """Return the inner points at which a tube would fold or loop into itself, if it ran on."""
    from scipy.spatial import KDTree

    if (folded := folds(rows)).any() or len(rows) < 4:
        return list(np.flatnonzero(folded) + 1)
    along = np.append(0, np.cumsum(np.linalg.norm(np.diff(rows[:, :3], axis=0), axis=1)))
    radius = max(rows[:, 3].min(), rows[:, 3].max() / 50)  # A pointed tip would make 1e8 pairs.
    places = np.linspace(0, along[-1], 2 + min(int(2 * along[-1] / radius), 20_000))
    samples = np.column_stack([np.interp(places, along, column) for column in rows.T])
    a, b = KDTree(samples[:, :3]).query_pairs(2.3 * rows[:, 3].max(), output_type="ndarray").T
    apart = np.linalg.norm(samples[a, :3] - samples[b, :3], axis=1)
    looped = (apart < 1.15 * (samples[a, 3] + samples[b, 3])) & (
        places[b] - places[a] > 1.8 * apart
    )
    middles = (places[a] + places[b])[looped] / 2
    return [1 + int(np.abs(along[1:-1] - middles.min()).argmin())] if len(middles) else []


def _branches(tree: Skeleton) -> Iterator[Run]:
    """Yield the branches. Each runs on through a fork into its thickest, straightest child."""
    rows, children = np.column_stack([tree.points, tree.radii]), np.flatnonzero(tree.parents >= 0)
    children = np.setdiff1d(children, tree.soma_links[:, 0])
    ways = unit(tree.points - tree.points[tree.parents])
    merit = tree.radii * (1.2 + np.sum(ways * ways[tree.parents], axis=1))
    heirs, by_merit = np.full(len(rows), -1), children[np.argsort(merit[children], kind="stable")]
    by_merit = by_merit[tree.soma[by_merit] == tree.soma[tree.parents[by_merit]]]
    heirs[tree.parents[by_merit]] = by_merit
    heirs[tree.parents < 0] = -1
    for first in children[heirs[tree.parents[children]] != children]:
        members = [tree.parents[first], first]
        while heirs[members[-1]] >= 0:
            members.append(heirs[members[-1]])
        run = rows[members]
        for end, beside in ((0, 1), (-1, -2)):
            if tree.soma[members[end]] > tree.soma[members[beside]]:
                run[end, 3] = run[beside, 3]  # A branch leaves the soma with its own radius.
        if len(run := run[np.append(True, np.diff(run[:, :3], axis=0).any(axis=1))]) > 1:
            start = members[0]
            tip = tree.parents[start] < 0 and np.sum(tree.parents == start) == 1
            last = members[-1]
            yield Run(
                _steadied(run),
                (tree.soma[start] or not tip, tree.soma[last] or last in tree.parents),
            )


def _soma(tree: Skeleton) -> tuple[list[Run], list[Floats]]:
    """Return the soma: a ball for a lone point, or else a stack of cones, as in NEURON."""
    rows = np.column_stack([tree.points, tree.radii])
    links = np.bincount(tree.soma_links.ravel(), minlength=len(rows))
    runs = [
        Run(rows[c], (links[c[0]] > 1, links[c[-1]] > 1), _FLARE * rows[c, 3].max())
        for c in tree.soma_chains()
    ]
    balls = list(rows[tree.soma & ((links == 0) | (links > 2))])
    # A branch that starts on a flat end would only touch it, so a ball of its radius joins them.
    children = np.flatnonzero(tree.parents >= 0)
    stoutest = np.zeros(len(rows))
    for near, far in ((children, tree.parents[children]), (tree.parents[children], children)):
        np.maximum.at(stoutest, near, np.where(tree.soma[far], 0, tree.radii[far]))
    joints = np.column_stack([tree.points, stoutest])[(links == 1) & (stoutest > 0)]
    return runs, [*balls, *joints]


def runs_and_balls(tree: Skeleton) -> tuple[list[Run], list[Floats]]:
    """Return the tubes' axes, and balls (x, y, z, radius) for somas, sharp bends and roots."""
    counts = np.bincount(tree.parents[tree.parents >= 0], minlength=len(tree.radii))
    stacks, balls = _soma(tree)
    roots = (tree.parents < 0) & ~tree.soma & (counts != 1)
    balls += list(np.column_stack([tree.points, tree.radii])[roots])
    waiting, runs = [*stacks, *_branches(tree)], []
    while waiting:
        run = waiting.pop()
        if not (breaks := _breaks(run.rows)):
            runs.append(run)
            continue
        balls += list(run.rows[breaks])
        last = len(run.rows) - 1
        for a, b in zip([0, *breaks], [*breaks, last], strict=True):
            buried = (a > 0 or run.buried[0], b < last or run.buried[1])
            waiting.append(replace(run, rows=run.rows[a : b + 1], buried=buried))
    return runs, balls
