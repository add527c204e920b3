"""How two convex bodies lie to each other, from their support functions h.

They are the greatest -h₁(u) - h₂(-u) apart, and one lies the least h₂(u) - h₁(u) within the other.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Literal

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.cells.packing import NARROWEST
from spindoctor_fx.geometry.mesh.simplex import unit
from spindoctor_fx.geometry.primitives.bodies import Body

type Relation = Literal["apart", "within", "crossing"]

ROUNDING = 1e-7
"""Surfaces coincide within this part of a body's size, which is near OpenCASCADE's tolerance."""

_STEPS = np.array(list(itertools.product(np.linspace(-1, 1, 4), repeat=3)))
_CUBE = np.array(list(itertools.product(range(-5, 6), repeat=3)), float)
_DIRECTIONS = unit(_CUBE[np.abs(_CUBE).max(axis=1) == 5])


def _least(
    function: Callable[[Floats], Floats], kinks: Floats, across: Floats | None = None
) -> tuple[float, Floats]:
    """Return the least value of a function of unit vectors, and where it is.

    The function is smooth but on the great circles about the rows of `kinks`, where a search
    would stall; so those are searched too. With `across`, only the circle about it counts.
    """
    crossings = np.cross(kinks[:, None], kinks).reshape(-1, 3)
    trials = np.vstack([_DIRECTIONS, kinks, -kinks, crossings])
    for step in 0.25 * 0.5 ** np.arange(16):
        on_kinks = trials - (kinks @ trials.T)[..., None] * kinks[:, None]
        trials = np.vstack([trials, *on_kinks])
        if across is not None:
            trials = trials - np.outer(trials @ across, across)
        trials = unit(trials[np.linalg.norm(trials, axis=1) > 1e-6])
        values = function(trials)
        best = trials[values.argmin()]
        trials = np.vstack([best, best + step * _STEPS])
    # Where faces meet only along an edge, a face's normal is as good as any, and tells more.
    normals = np.vstack([best, kinks, -kinks])
    if across is not None:
        normals = normals[np.abs(normals @ across) < 1e-9]
    shared = np.sum(np.abs(normals @ kinks.T) > 1 - 1e-9, axis=1)
    ties = function(normals) <= values.min() + 1e-12 * (1 + np.abs(values).max())
    return float(values.min()), normals[np.argmax(ties * (1 + shared))]


def _kinks(*bodies: Body) -> Floats:
    return np.vstack([body.flat_normals for body in bodies])


def _gap(small: Body, large: Body) -> tuple[float, Floats]:
    """Return the distance between two bodies, or minus the depth of their overlap."""
    if small.spherical and large.spherical:
        arm = large.centre - small.centre
        return float(np.linalg.norm(arm) - small.reach - large.reach), unit(arm)
    depth, way = _least(lambda u: small.support(u) + large.support(-u), _kinks(small, large))
    return -depth, way


def _clearance(small: Body, large: Body, across: Floats | None = None) -> tuple[float, Floats]:
    """Return how far one body lies within another, or minus how far it sticks out."""
    if small.spherical and large.spherical:
        arm = small.centre - large.centre
        return float(large.reach - small.reach - np.linalg.norm(arm)), unit(arm)
    return _least(lambda u: large.support(u) - small.support(u), _kinks(small, large), across)


def _plainly(small: Body, large: Body) -> Relation | None:
    """Return the relation if the sphere around the small body shows it, with room to spare."""
    scaled = np.abs((small.centre - large.centre) @ large.axes) / large.half
    curved, flat = np.split(scaled, [large.round_axes])
    heights = (flat - 1) * large.half[large.round_axes :]
    if large.round_axes:
        least = large.half[: large.round_axes].min()
        heights = np.append(heights, (np.linalg.norm(curved) - 1) * least)
    if abs(heights.max()) < (1 + 2 * NARROWEST) * small.reach:
        return None
    return "apart" if heights.max() > 0 else "within"


def relation(small: Body, large: Body) -> Relation:
    """Tell how the body of less volume lies to the other. Bodies that just touch are apart."""
    if plain := _plainly(small, large):
        return plain
    rounding = ROUNDING * small.reach
    if _gap(small, large)[0] > -rounding:
        return "apart"
    return "within" if _clearance(small, large)[0] > -rounding else "crossing"


def _face_to_face(way: Floats, *bodies: Body) -> bool:
    return all((np.abs(body.flat_normals @ way) > 1 - 1e-9).any() for body in bodies)


def _coaxial(small: Body, large: Body) -> bool:
    """Tell whether two cylinders have their sides on one surface."""
    if not small.kind == large.kind == "cylinder":
        return False
    turns = np.arange(7)
    ring = small.placed(np.column_stack([np.cos(turns), np.sin(turns), turns % 2]))
    return bool(np.abs(large.faces(ring)[0][:, 0]).max() < ROUNDING * small.reach)


def _contacts(small: Body, large: Body, least: float) -> Iterator[tuple[float, Floats]]:
    """Yield the gaps where the surfaces may be tangent, with the normal of the small body there."""
    yield (outside := _gap(small, large))
    if outside[0] < -least and not _coaxial(small, large):
        yield _clearance(small, large)
        for body in (small, large):
            if body.kind == "cylinder":
                yield _clearance(small, large, body.axes[:, 2])


def parted(small: Body, large: Body) -> Body:
    """Shrink the small body if it meets the other in a point or a line, which cannot be meshed.

    Flat faces that do not make the contact stay, since they may lie in another body's.
    """
    radius = small.half[: small.round_axes or 3].min()
    least = float(min(NARROWEST * radius, 0.05 * small.half.min()))
    for _ in range(0 if _plainly(small, large) else 8):  # A box has as many corners.
        for gap, way in _contacts(small, large, least):
            if abs(gap) < 0.9 * least and not _face_to_face(way, small, large):
                break
        else:
            break
        own, curved = way @ small.axes, np.arange(3) < small.round_axes
        steps = (least - gap) * curved * (np.linalg.norm(own[curved]) > 0.4)
        shifts = (least - gap) / 2 * np.sign(own) * (~curved & (np.abs(own) > 0.4))
        half = small.half - steps - np.abs(shifts)
        small = replace(small, centre=small.centre - small.axes @ shifts, half=half)
    return small
