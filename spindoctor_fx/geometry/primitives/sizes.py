"""Edge lengths on the bodies' surfaces, which follow their curvature and the gaps between them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.cells.packing import NARROWEST
from spindoctor_fx.geometry.mesh.simplex import unit
from spindoctor_fx.geometry.primitives.bodies import Body
from spindoctor_fx.geometry.primitives.contact import ROUNDING
from spindoctor_fx.geometry.sizing import Sizing

_UNEVEN = 0.8
"""The factor on the angle, as for spherical layers: the longest edges set the error."""

_WIDEST = 0.8
"""No edge turns by more radians. A sphere then has some 50 triangles, and few elements tangle."""

_WEDGE = 0.2
"""Surfaces that cross at an angle θ count as r sin²θ times this apart. At 90° that asks nothing."""

_MOST_SAMPLES = 50_000
"""The limit on the samples of one surface or edge, which keeps a hopeless estimate quick."""


@dataclass(frozen=True, eq=False)
class Samples:
    """Points with the edge length that is wanted there, and the area that each stands for."""

    points: Floats
    sizes: Floats
    areas: Floats

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Return the samples of all the parts."""
        columns = zip(*((part.points, part.sizes, part.areas) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


def wall_samples(bodies: Sequence[Body], volume: float, sizing: Sizing) -> Samples:
    """Sample the curved surfaces, the edges and the corners about as finely as they are meshed.

    Args:
        bodies: The bodies whose surfaces are meshed.
        volume: The volume that is simulated, in µm³.
        sizing: The limits on the size of elements.
    """
    centres, reaches = np.array([b.centre for b in bodies]), np.array([b.reach for b in bodies])
    # The error that bodies cause goes as the angle⁴ times the part of the volume that they disturb.
    ranked = np.sort(reaches)
    disturbed = np.cumsum(4.19 * ranked**3)[np.searchsorted(ranked, 1.5 * reaches, "right") - 1]
    easings = np.clip((disturbed / volume) ** -0.25, 1, 2)
    found: list[Samples] = []
    for body, easing in zip(bodies, easings, strict=True):
        gaps = np.linalg.norm(centres - body.centre, axis=1) - reaches - body.reach
        near = itertools.compress(bodies, gaps < 0.5 * np.maximum(reaches, body.reach))
        rule = _Rule(body, [other for other in near if other is not body], sizing, easing)
        found += rule.samples()
    return Samples.joined(found)


@dataclass(frozen=True, eq=False)
class _Rule:
    """The edge lengths on one body, whose angle may be `easing` times wider if it is small."""

    body: Body
    others: Sequence[Body]
    sizing: Sizing
    easing: float

    def samples(self) -> Iterator[Samples]:
        body = self.body
        if body.kind == "ellipsoid":
            yield _sampled(lambda u, v: body.placed(_ball(u, v)), self._on_surface, (8, 4))
        elif body.kind == "cylinder":
            yield _sampled(lambda u, v: body.placed(_tube(u, v)), self._on_surface, (8, 1))
            for end in (0, 1):
                yield _sampled(partial(self._rim, end), self._on_edge, (8, 1))
        else:
            corners = body.placed(np.array(list(itertools.product((-1, 1), repeat=3))))
            yield Samples(corners, self._on_edge(corners, 0 * corners), np.zeros(8))
            for a, b in itertools.combinations(range(8), 2):
                if (a ^ b).bit_count() == 1:
                    yield _sampled(partial(_line, corners[a], corners[b]), self._on_edge, (2, 1))

    def _rim(self, end: int, u: Floats, v: Floats) -> Floats:
        return self.body.placed(_tube(u, 0 * v + end))

    def _on_surface(self, points: Floats, _: Floats) -> Floats:
        radii, own = self.body.radii(points), self.body.faces(points)[1][:, :1]
        gaps = np.full(len(points), np.inf)
        for other in self.others:
            tilts = lambda normals: np.linalg.norm(np.cross(own, normals), axis=2)  # noqa: E731
            gaps = np.minimum(gaps, self._gaps(other, points, radii[:, None], tilts).min(axis=1))
        return self._sizes(radii, gaps)

    def _on_edge(self, points: Floats, tangents: Floats) -> Floats:
        # A straight edge counts as curved over its length, so that it has several elements.
        longest, thinnest = self.body.half.max(), self.body.half.min()
        sizes = np.full(len(points), min(longest, 8 * thinnest, self.sizing.wall_size))
        own = self.body.radii(points) if self.body.round_axes else np.full(len(points), np.inf)
        for other in self.others:
            radii = np.tile(own[:, None], len(other.flat_normals) + bool(other.round_axes))
            if other.round_axes:
                radii[:, 0] = np.minimum(own, other.radii(points))
            curved = np.isfinite(radii[0])
            tilts = lambda normals: np.abs(np.sum(tangents[:, None] * normals, axis=2))  # noqa: E731
            gaps = self._gaps(other, points, np.where(curved, radii, 1), tilts)[:, curved]
            necks = self.sizing.on_wall(radii[:, curved], gaps)
            close = gaps < 0.2 * radii[:, curved]
            sizes = np.minimum(sizes, necks.min(axis=1, initial=np.inf, where=close))
        return sizes

    def _gaps(
        self, other: Body, points: Floats, radii: Floats, tilts: Callable[[Floats], Floats]
    ) -> Floats:
        """Return the gap to each face of another body. `tilts` gives the sines at its normals."""
        heights, normals = other.faces(points)
        sines, beyond = tilts(normals), np.maximum(heights, 0) ** 2
        distances = np.sqrt(np.maximum(heights**2 + beyond.sum(axis=1, keepdims=True) - beyond, 0))
        narrowest = 0.5 * NARROWEST * np.minimum(radii, self.body.reach)
        gaps = np.maximum(distances + _WEDGE * radii * sines**2, narrowest)
        shared = (np.abs(heights) < ROUNDING * other.reach) & (sines < 1e-6)
        return np.where(shared, np.inf, gaps)

    def _sizes(self, radii: Floats, gaps: Floats) -> Floats:
        plain = replace(self.sizing, angle=_UNEVEN * self.sizing.angle)
        # The tips and rims of an ellipsoid are a small part of it, and so they are eased too.
        easing = np.maximum(self.easing, np.sqrt(self.body.half.min() / radii).clip(1, 2))
        angles = np.minimum(easing * plain.angle, _WIDEST)
        necks = 2.2 * np.minimum(angles, 0.55) * np.sqrt(radii * gaps)
        eased = np.minimum(np.minimum(angles * radii, necks), 0.4 * plain.wall_size)
        return np.maximum(plain.on_wall(radii, gaps), eased)


def _ball(u: Floats, v: Floats) -> Floats:
    ring = np.sin(np.pi * v)[:, None] * _tube(u, v)[:, :2]
    return np.column_stack([ring, np.cos(np.pi * v)])


def _tube(u: Floats, v: Floats) -> Floats:
    return np.column_stack([np.cos(2 * np.pi * u), np.sin(2 * np.pi * u), 2 * v - 1])


def _line(start: Floats, end: Floats, u: Floats, _: Floats) -> Floats:
    return np.asarray(start + u[:, None] * (end - start))


def _sampled(
    place: Callable[[Floats, Floats], Floats],
    size: Callable[[Floats, Floats], Floats],
    counts: tuple[int, int],
) -> Samples:
    """Divide the unit square until the image of each part is no longer than the size there.

    `size` takes the points, and the unit tangents along the first parameter.
    """
    middles = (np.array(list(np.ndindex(counts))) + 0.5) / counts
    halves, found = np.tile(0.5 / np.array(counts), (len(middles), 1)), []
    while len(middles):
        steps = (halves * axis for axis in np.eye(2))
        sides = np.array([place(*(middles + s).T) - place(*(middles - s).T) for s in steps])
        points, lengths = place(*middles.T), np.linalg.norm(sides, axis=2).T
        sizes = size(points, unit(sides[0]))
        cut = (lengths > sizes[:, None]) & (lengths > 0.6 * lengths.max(axis=1, keepdims=True))
        cut &= len(middles) < _MOST_SAMPLES
        done = ~cut.any(axis=1)
        # An edge stands for a strip along it, which is one element wide.
        areas = lengths[:, 0] * (lengths[:, 1] if lengths[:, 1].any() else sizes)
        found.append(Samples(points[done], sizes[done], areas[done]))
        middles, halves, cut = middles[~done], halves[~done], cut[~done]
        for axis in (0, 1):
            rows = cut[:, axis]
            halves[rows, axis] /= 2
            step = halves * rows[:, None] * np.eye(2)[axis]
            middles = np.vstack([middles - step, (middles + step)[rows]])
            halves, cut = np.vstack([halves, halves[rows]]), np.vstack([cut, cut[rows]])
    return Samples.joined(found)
