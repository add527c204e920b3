"""Mesh solids that are given by their signed distances, and the space between them."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.implicit.cutting import Cutter, absorb_fragments
from spindoctor_fx.geometry.implicit.lattice import MOST_CUBES, balanced, cube_count, lattice
from spindoctor_fx.geometry.implicit.simplify import simplify, slope_of
from spindoctor_fx.geometry.implicit.tetrahedra import Tetrahedra
from spindoctor_fx.geometry.implicit.volumes import flag_volumes
from spindoctor_fx.geometry.implicit.walls import Tolerance, find_facets
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness

_SPACING = 0.7
"""The lattice's spacing is at most this part of the local radius, so that no tube is missed."""

_ROUND = 0.35
"""It is finer by this factor on a ball than on a tube, for the same error of the area."""

_FINE_SPACING, _FEW_CUBES, _FINE = 0.5, 80_000, 4e-4
"""It is this part if the lattice has few cubes, or the accuracy is below the last value and the
lattice can fit. On chains of spheres, a finer one changed the area by less than 0.01%."""

_NOISE = 1.5
"""A change may move a wall by so many median radii of its solid, times the slope."""

_MOST_SAMPLES = 900**3
"""The frame may hold so many cubes of the finest spacing. Each takes a byte."""

_CURE = "use a smaller box"


@dataclass(frozen=True, eq=False)
class Solid:
    """A solid, which may stick out of the frame and overlap others.

    Attributes:
        number: Its compartment, from 1. Several solids may share one.
        distance: A function from points (n, 3) to their signed distances from its surface,
            negative inside. Off the surface a value may be too small, but not too large.
        centres: The centres (m, 3) of balls that together cover the solid.
        radii: Their radii. Each is also the size of the solid's features within that ball.
    """

    number: int
    distance: Callable[[Floats], Floats]
    centres: Floats
    radii: Floats


def mesh_solids(
    solids: Sequence[Solid],
    background: int,
    frame: Floats,
    labels: dict[int, str],
    fineness: Fineness,
    *,
    periodic: bool = False,
) -> TaggedMesh:
    """Fill a frame with straight tetrahedra that conform to the solids. Lengths are in µm.

    A point belongs to the first solid that holds it. So a sheath is given as a full solid after
    its core, and may be far thinner than the elements are long; so may the gaps between solids.
    Each compartment keeps its volume. It may come in several pieces, or lie outside the frame
    and be absent.

    Args:
        solids: The solids, in order of precedence.
        background: The compartment number of the space between them.
        frame: The lowest and the highest corner, as rows.
        labels: The labels of the compartments to mesh, by number. The others are holes.
        fineness: The accuracy to keep.
        periodic: Whether the content of the frame repeats. Solids are only asked about points
            within the frame; where opposite sides differ, a membrane lies between them.

    Raises:
        InputError: If the solids are too many or too thin for the size of the frame.
    """
    size, slope = frame[1] - frame[0], slope_of(fineness)
    solids = [part for solid in solids if len((part := _within(solid, frame)).radii)]
    planes, split = _octree(solids, size, _SPACING, periodic)
    if cube_count(split) < _FEW_CUBES or fineness.accuracy < _FINE:
        with contextlib.suppress(InputError):
            planes, split = _octree(solids, size, _FINE_SPACING, periodic)
    mesh = lattice(planes, split, periodic)
    cutter = Cutter(mesh, np.zeros(len(mesh.points), bool))
    for index, solid in enumerate(solids, 1):
        cutter.claim(solid.distance, _near(mesh, solid), index)
    mesh.tags[mesh.tags == 0] = len(solids) + 1
    bulges = _bulges(mesh, solids)

    owners = [*(solid.number for solid in solids), background]
    numbers, tags = np.unique(
        [0, *(n if n in labels else max(labels) + 1 for n in owners)], return_inverse=True
    )
    mesh.tags = tags[mesh.tags]
    absorb_fragments(mesh, np.prod([along[1] for along in planes]))
    volumes = np.bincount(mesh.tags, mesh.measures(mesh.cells)[0], len(numbers))
    volumes += np.clip(np.bincount(tags, bulges), -volumes / 2, volumes)
    radii = np.full(len(numbers), size.max())
    np.minimum.at(radii, tags[:-1], np.array([0, *(np.median(solid.radii) for solid in solids)]))
    simplify(mesh, Tolerance(slope, _NOISE * slope * radii), volumes)
    flag_volumes(mesh, volumes)
    mesh.tags = numbers[mesh.tags]
    return mesh.tagged(labels, frame)


def _within(solid: Solid, frame: Floats) -> Solid:
    """Return a solid as seen from the frame's lowest corner, with the balls that reach it."""
    gaps = np.linalg.norm(solid.centres - np.clip(solid.centres, *frame), axis=1)
    reach = gaps < solid.radii
    return Solid(
        solid.number,
        lambda points: solid.distance(points + frame[0]),
        solid.centres[reach] - frame[0],
        solid.radii[reach],
    )


def _octree(
    solids: Sequence[Solid], size: Floats, ratio: float, periodic: bool
) -> tuple[list[Floats], list[Array]]:
    """Return the planes of the finest lattice, and the cubes that are too wide for some ball."""
    centres = np.vstack([np.zeros((0, 3)), *(solid.centres for solid in solids)])
    radii = np.concatenate([[], *(solid.radii for solid in solids)])
    spacings = ratio * np.concatenate([[], *map(_scales, solids)])
    finest = min(spacings.min(initial=np.inf), size.min() / (8 if periodic else 2))
    levels = int(max(1, np.log2(size.min() / (5 * finest))))
    roots = np.ceil(size / (finest * 2**levels)).astype(int)
    if np.prod(size / finest) > _MOST_SAMPLES:
        raise InputError(
            f"a radius of {radii.min(initial=size.min()):.3g} µm is too small for a box of "
            f"{size.max():.3g} µm; {_CURE}"
        )
    split = []
    for level in range(levels):
        marked = np.zeros(roots * 2**level, bool)
        width = size / marked.shape
        small = spacings < width.max() * (1 - 1e-9)
        middles, reach = centres[small], radii[small]
        first = np.floor((middles - reach[:, None]) / width).astype(int)
        for step in itertools.product(
            *map(range, (2 * reach.max(initial=0) / width + 2).astype(int))
        ):
            cubes = np.clip(first + step, 0, np.array(marked.shape) - 1)
            gaps = middles - np.clip(middles, cubes * width, (cubes + 1) * width)
            marked[tuple(cubes[np.linalg.norm(gaps, axis=1) < reach].T)] = True
        split.append(marked)
    split = balanced(split, periodic)
    if (cubes_needed := cube_count(split)) > MOST_CUBES:
        raise InputError(
            f"a lattice that resolves all walls has {cubes_needed:,} cubes, and the limit is "
            f"{MOST_CUBES:,}; {_CURE}"
        )
    return [
        np.linspace(0, side, n * 2**levels + 1) for side, n in zip(size, roots, strict=True)
    ], split


def _scales(solid: Solid) -> Floats:
    """Return the radii of a solid's balls, reduced where it curves in both directions.

    That is so in a short solid, and in a ball that is far wider than most, such as a soma.
    """
    length = np.linalg.norm(np.ptp(solid.centres, axis=0)) + 2 * solid.radii.max()
    round_ = (length < 6 * solid.radii.max()) | (solid.radii > 2 * np.median(solid.radii))
    return np.asarray(
        solid.radii * np.where(round_ & (solid.radii > solid.radii.max() / 2), _ROUND, 1)
    )


def _near(mesh: Tetrahedra, solid: Solid) -> Array:
    """Tell which nodes may lie in a solid, by asking it about the centres of coarse blocks."""
    margin = 0.4 * np.median(solid.radii)  # Nodes so far outside may be moved to the surface.
    low = (solid.centres - solid.radii[:, None]).min(axis=0) - margin
    high = (solid.centres + solid.radii[:, None]).max(axis=0) + margin
    shape = np.clip(mesh.size / np.median(solid.radii), 1, 48).astype(int)
    width = mesh.size / shape
    first, last = (np.clip(end // width, 0, shape - 1).astype(int) for end in (low, high))
    blocks = np.argwhere(np.ones(last - first + 1, bool)) + first
    near = np.zeros(shape + 1, bool)
    near[tuple(blocks.T)] = (
        solid.distance((blocks + 0.5) * width) < np.linalg.norm(width) / 2 + margin
    )
    for view in (near.swapaxes(0, axis) for axis in range(3)):
        view[-1] = view[-2]
        view[0] |= view[-1] & mesh.periodic
    return np.asarray(near[tuple((mesh.points / width).astype(int).T)])


def _bulges(mesh: Tetrahedra, solids: Sequence[Solid]) -> Floats:
    """Return the volume that each tag lacks because its facets are flat.

    A parabolic cap over a triangle has a mean height of 3/4 of that at the centroid.
    """
    facets, sides = find_facets(mesh)
    on_frame = (mesh.points[facets] == 0).all(axis=1).any(axis=1) | (sides[:, 1] == 0)
    facets, sides = facets[~on_frame], sides[~on_frame]
    first = mesh.points[facets[:, 0]]
    centroids = (first + mesh.offsets(first, facets.T).mean(axis=0)) % mesh.size
    caps = -0.75 * np.linalg.norm(mesh.area_vectors(facets), axis=1)
    for index in np.unique(sides[:, 1]):
        rows = sides[:, 1] == index
        caps[rows] *= solids[index - 1].distance(centroids[rows])
    gains, losses = (np.bincount(side, caps, len(solids) + 2) for side in sides.T[::-1])
    return np.asarray(gains - losses, float)
