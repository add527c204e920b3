"""Simplify shells that have far more triangles than the accuracy needs, keeping their volumes.

If a wall moves by δ with no change of volume, and tilts by the slope s, the signal changes by
about s δ over the thickness of the compartment, and the area by s². So δ is held to √accuracy
times the thickness, and the change of area to the accuracy. The factors were checked on spheres,
a neck and a dendrite, against the signals that docs/surfaces.md lists.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.shells import Shell
from spindoctor_fx.geometry.surfaces.triangles import Edges, area_vectors, areas_of

FEW_FACES = 10_000
"""A file with fewer triangles is solved quickly enough as it is."""

MOST_LEFT = 0.25
"""Coarsening is worth another shape only if at most this part of the triangles is left."""

_TOLERANCE = 0.15
"""The wall may move by this part of the median thickness, times the root of the accuracy."""

_THIN = 3.0
"""Triangles stay as they are where the thickness is so many times less than the tolerance suits."""

_AREA, _FELT_AREA = 2.0, 0.25
"""The relative change of area may be so many times the accuracy; the second if the area is felt."""

_HARDLY_FEWER = 0.75
"""A shell that would keep more than this part of its triangles stays as it is."""

_TRIES = 5
"""So many tolerances are tried, each a third of the one before."""


def coarser(
    shells: Sequence[Shell], free: Sequence[bool], fineness: Fineness, membranes: bool
) -> Iterator[list[Shell]]:
    """Yield simplified shells, the coarsest first. The caller must check that they do not cross.

    Args:
        shells: The shells of a file.
        free: For each, whether it may change.
        fineness: The accuracy to keep.
        membranes: Whether water may cross the shells, at a rate that follows their area.
    """
    slack = fineness.accuracy * (_FELT_AREA if fineness.areas or membranes else _AREA)
    ratio = _TOLERANCE * np.sqrt(min(fineness.accuracy, 1e-2))
    options = [
        iter(_simplified(shell, thickness, ratio, slack) if may else ())
        for shell, thickness, may in zip(shells, _thicknesses(shells), free, strict=True)
    ]
    most = MOST_LEFT * faces_of(shells)
    while True:
        found = [next(option, shell) for option, shell in zip(options, shells, strict=True)]
        if faces_of(found) > most:
            return
        yield found


def faces_of(shells: Sequence[Shell]) -> int:
    """Count the triangles of some shells."""
    return sum(len(shell.triangles) for shell in shells)


def _area(shell: Shell) -> float:
    return float(areas_of(shell.points, shell.triangles).sum())


def _simplified(shell: Shell, thickness: Floats, ratio: float, slack: float) -> list[Shell]:
    """Return versions with the shell's volume and topology and nearly its area, coarsest first."""
    from scipy.spatial import KDTree

    centres = KDTree(shell.points[shell.triangles].mean(axis=1), balanced_tree=False)
    areas, volume, found = areas_of(shell.points, shell.triangles), shell.volume, list[Shell]()
    median = np.quantile(thickness, 0.5, weights=areas, method="inverted_cdf")
    genus = shell.solid().genus()
    for length in median / 3.0 ** np.arange(_TRIES):
        thin = thickness < length / _THIN
        simple = _collapsed(shell, centres, thin, ratio * length)
        count = simple.num_tri()
        if (
            0 < count <= _HARDLY_FEWER * len(areas)
            and _keeps(simple, areas, thin / np.maximum(thickness, 1e-9 * median) ** 3, slack)
            and simple.genus() == genus
            and len(simple.decompose()) == 1
            and abs(simple.volume() - volume) < ratio * length * areas.sum()
        ):
            coarse = Shell.of(simple)
            local = np.minimum(thickness[centres.query(coarse.points)[1]] / length, 1)
            restored = with_volume(coarse, volume, local**2)
            if abs(_area(restored) / areas.sum() - 1) <= slack:
                found.append(restored)
        # A smaller tolerance leaves fewer triangles only by freeing many thin ones.
        if thin.mean() < 0.1 and (count > _HARDLY_FEWER * len(areas) or len(found) > 1):
            break
    return sorted(found, key=lambda version: len(version.triangles))


def _collapsed(shell: Shell, centres: Any, kept: Array, tolerance: float) -> Any:
    """Return the simplified solid, with the `kept` triangles and those where it would fold."""
    from manifold3d import Manifold, Mesh64

    arrays = np.array(shell.points, order="C"), shell.triangles.astype(np.uint64, order="C")
    kept = kept.copy()
    for _ in range(_TRIES):
        # Manifold keeps the corners at which three faces of different numbers meet.
        numbers = (kept * np.arange(1, len(kept) + 1)).astype(np.uint64)
        simple = Manifold(Mesh64(*arrays, face_id=numbers)).simplify(tolerance)
        if not 0 < simple.num_tri() <= _HARDLY_FEWER * len(kept):
            break
        folds, before = _folds(Shell.of(simple)), kept.sum()
        if len(folds):
            lengths = np.linalg.norm(folds[:, 0] - folds[:, 1], axis=1)
            for near in centres.query_ball_point(folds.mean(axis=1), lengths):
                kept[near] = True
        if kept.sum() == before:
            break
    return simple


def _keeps(simple: Any, areas: Floats, weights: Floats, slack: float) -> bool:
    """Tell whether the thin triangles still have their weighted area, and so necks their girth.

    The weight is the thickness to the power -3, as in a tube's resistance to diffusion.
    Manifold collapses edges that are shorter than the tolerance, even those of kept triangles.
    """
    shell, numbers = Shell.of(simple), np.array(simple.to_mesh64().face_id, int)
    found = areas_of(shell.points, shell.triangles) @ np.append(0, weights).take(
        numbers, mode="clip"
    )
    return bool(abs(found - areas @ weights) <= slack * (areas @ weights))


def _folds(shell: Shell) -> Floats:
    """Return the ends of the edges at which the surface turns by over 135°."""
    edges, normals = Edges.of(shell.triangles), area_vectors(shell.points, shell.triangles)
    pairs, sizes = edges.pairs(), np.linalg.norm(normals, axis=1)
    folded = normals[pairs // 3].prod(axis=0).sum(axis=1) < -0.7 * sizes[pairs // 3].prod(axis=0)
    return np.asarray(shell.points[edges.ends[pairs[0, folded]]])


def with_volume(shell: Shell, volume: float, shares: Floats) -> Shell:
    """Move the points along their normals, each by its share of one step, to get this volume."""
    for _ in range(3):  # Newton's method.
        slopes, thirds = (
            np.zeros_like(shell.points),
            area_vectors(shell.points, shell.triangles) / 3,
        )
        np.add.at(slopes, shell.triangles, thirds[:, None])
        sizes = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        step = (volume - shell.volume) / (shares @ sizes)
        shell = Shell(shell.points + step * shares[:, None] * slopes / sizes, shell.triangles)
    return shell


def _thicknesses(shells: Sequence[Shell]) -> list[Floats]:
    """Estimate each triangle's distance to one that faces the other way, or to another shell.

    The most is the shell's 4 V/A, which is the diameter of a tube.
    """
    counts = [len(shell.triangles) for shell in shells]
    owners = np.repeat(np.arange(len(shells)), counts)
    least = np.repeat([4 * shell.volume / _area(shell) for shell in shells], counts)
    centres = np.vstack([shell.points[shell.triangles].mean(axis=1) for shell in shells])
    normals = np.vstack([area_vectors(shell.points, shell.triangles) for shell in shells])
    sizes = np.linalg.norm(normals, axis=1)
    spacing = float(np.sqrt(np.median(sizes)))
    # Every direction is within 28° of one of these 13 axes, and the cosine of that is 0.88.
    axes = np.array(list(itertools.product((-1, 0, 1), repeat=3))[:13])
    heights = (normals @ axis / np.linalg.norm(axis) for axis in axes)
    facing = ((height > 0.88 * sizes, height < -0.88 * sizes) for height in heights)
    # Two shells differ in at least one bit of their numbers.
    bits = ((owners >> bit) & 1 for bit in range((len(shells) - 1).bit_length()))
    for first, second in itertools.chain(facing, ((bit == 0, bit == 1) for bit in bits)):
        for here, there in ((first, second), (second, first)):
            distances = _distances(centres[here], centres[there], spacing, least.max())
            least[here] = np.minimum(least[here], distances)
    return np.split(least, np.cumsum(counts)[:-1])


def _distances(points: Floats, targets: Floats, spacing: float, most: float) -> Floats:
    """Return each point's rough distance to the targets, or infinity if that is beyond `most`.

    Far points search only a sample, since very many targets on a wall are about equally far.
    """
    from scipy.spatial import KDTree

    found, reach = np.full(len(points), np.inf), 6 * spacing
    while len(targets):
        reach = reach if len(targets) > 100 else most
        far, tree = np.isinf(found), KDTree(targets, balanced_tree=False)
        found[far] = tree.query(points[far], eps=0.3, distance_upper_bound=min(reach, most))[0]
        if reach >= most:
            break
        targets, reach = np.random.default_rng(0).permutation(targets)[::9], 3 * reach
    return found
