"""A skeleton as tubes and balls of flat facets, each with the volume of the round one.

A tube runs on through gentle bends, with one ring of nodes at each, so that its facets can be long
and few. It ends flat. At a fork or a sharp bend, tubes meet in a ball.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spindoctor_fx.arrays import Floats
from spindoctor_fx.geometry.neuron.skeleton import Skeleton
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.shells import Shell

_SHARPEST = np.radians(50)


@dataclass(frozen=True)
class Faceting:
    """How finely to facet.

    Attributes:
        length: The longest edge along a tube, in µm.
        phase: Turns the facets, in radians.
    """

    fineness: Fineness
    length: float
    phase: float

    def sides(self, radius: float) -> int:
        """With the right volume, a facet of angle θ errs by θ⁴ in the signal, and θ² in area."""
        accuracy, felt = (
            self.fineness.accuracy,
            min(1, (self.fineness.wavenumber * radius) ** 2 / 2),
        )
        angle = min((48 * accuracy / felt) ** 0.25, self.length / radius)
        angle = min(angle, np.sqrt(48 * accuracy)) if self.fineness.areas else angle
        return int(np.clip(np.ceil(2 * np.pi / angle), 8, 256))


def ball(centre: Floats, radius: float, faceting: Faceting) -> Any:
    from manifold3d import Manifold

    sides = faceting.sides(radius)
    unit = Manifold.sphere(1, 4 * int(np.ceil(sides / (4 if sides == 8 else 3))))
    size = radius * (4 / 3 * np.pi / unit.volume()) ** (1 / 3)
    return (
        unit.rotate(np.degrees(faceting.phase) * np.array([1, 2, 3]))
        .scale([size] * 3)
        .translate(centre)
    )


def _unit(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def tube(run: Floats, faceting: Faceting) -> Any:
    """Along rows of x, y, z and the radius."""
    sides, ways = faceting.sides(run[:, 3].max()), _unit(np.diff(run[:, :3], axis=0))
    step = 2 * np.pi / sides
    first = _unit(np.cross(ways[0], np.eye(3)[np.abs(ways[0]).argmin()]))
    angles = faceting.phase + step * np.arange(sides)[:, None]
    spokes = np.sqrt(step / np.sin(step)) * (
        np.cos(angles) * first + np.sin(angles) * np.cross(ways[0], first)
    )
    rings = [run[0, :3] + run[0, 3] * spokes]
    for index, (way, end) in enumerate(zip(ways, run[1:], strict=True)):
        # A ring lies in the plane that mirrors one straight part into the next.
        mitre = _unit(way + ways[min(index + 1, len(ways) - 1)])
        ring = end[:3] + end[3] * (spokes - np.outer(spokes @ mitre / (way @ mitre), way))
        parts = int(np.ceil(np.linalg.norm(end[:3] - run[index, :3]) / faceting.length))
        rings += list(np.linspace(rings[-1], ring, parts + 1)[1:])
        spokes = spokes - 2 * np.outer(spokes @ mitre, mitre)
        spokes = spokes - 2 * np.outer(
            spokes @ (after := ways[min(index + 1, len(ways) - 1)]), after
        )
    here = np.arange(sides * len(rings)).reshape(-1, sides)
    beside, ends = np.roll(here, -1, axis=1), np.full((2, sides), here.size) + np.array([[0], [1]])
    triangles = [
        (here[:-1], beside[:-1], beside[1:]),
        (here[:-1], beside[1:], here[1:]),
        (ends[0], beside[0], here[0]),
        (ends[1], here[-1], beside[-1]),
    ]
    corners = np.vstack([np.stack(part, axis=-1).reshape(-1, 3) for part in triangles])
    return Shell(np.vstack([*rings, run[[0, -1], :3]]), corners).solid()


def _breaks(run: Floats) -> list[int]:
    """The inner points at which a tube would fold into itself, if it ran on."""
    from scipy.spatial import KDTree

    steps = np.diff(run[:, :3], axis=0)
    lengths, ways = np.linalg.norm(steps, axis=1), _unit(steps)
    bends = np.arccos(np.clip(np.sum(ways[1:] * ways[:-1], axis=1), -1, 1))
    cut = run[1:-1, 3] * np.tan(np.minimum(bends, 3) / 2)
    sharp = (bends > _SHARPEST) | (cut > 0.4 * np.minimum(lengths[1:], lengths[:-1]))
    if sharp.any() or len(run) < 4:
        return list(np.flatnonzero(sharp) + 1)
    along = np.append(0, np.cumsum(lengths))
    places = np.linspace(0, along[-1], 2 + min(int(along[-1] / run[:, 3].min()), 20_000))
    samples = np.column_stack([np.interp(places, along, column) for column in run.T])
    a, b = KDTree(samples[:, :3]).query_pairs(2.5 * run[:, 3].max(), output_type="ndarray").T
    apart = np.linalg.norm(samples[a, :3] - samples[b, :3], axis=1)
    looped = (apart < 1.25 * (samples[a, 3] + samples[b, 3])) & (
        places[b] - places[a] > 1.6 * apart
    )
    middles = (places[a] + places[b])[looped] / 2
    return [1 + int(np.abs(along[1:-1] - middles.min()).argmin())] if len(middles) else []


def _runs(tree: Skeleton) -> Iterator[Floats]:
    """From fork to fork. A branch leaves the soma with its own radius."""
    rows, count = np.column_stack([tree.points, tree.radii]), len(tree.radii)
    children = np.flatnonzero(tree.parents >= 0)
    child = np.full(count, -1)
    child[tree.parents[children]] = children
    plain = (
        (np.bincount(tree.parents[children], minlength=count) == 1)
        & (tree.parents >= 0)
        & ~tree.soma
    )
    for first in children[~plain[tree.parents[children]]]:
        members = [tree.parents[first], first]
        while plain[members[-1]]:
            members.append(child[members[-1]])
        run = rows[members]
        for end, beside in ((0, 1), (-1, -2)):
            if tree.soma[members[end]] > tree.soma[members[beside]]:
                run[end, 3] = run[beside, 3]
        if len(run := run[np.append(True, np.diff(run[:, :3], axis=0).any(axis=1))]) > 1:
            yield run


def solids(tree: Skeleton, faceting: Faceting) -> Iterator[Any]:
    """Whose union is the neuron."""
    links = np.bincount(tree.parents[tree.parents >= 0], minlength=len(tree.radii)) + (
        tree.parents >= 0
    )
    joints = (links > 1 + (tree.parents >= 0)) | (links == 0) | tree.soma
    for centre, radius in zip(tree.points[joints], tree.radii[joints], strict=True):
        yield ball(centre, radius, faceting)
    waiting = list(_runs(tree))
    while waiting:
        if not (breaks := _breaks(run := waiting.pop())):
            yield tube(run, faceting)
            continue
        yield from (ball(run[index, :3], run[index, 3], faceting) for index in breaks)
        waiting += [
            run[a : b + 1] for a, b in zip([0, *breaks], [*breaks, len(run) - 1], strict=True)
        ]
