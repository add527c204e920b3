"""Mesh a labelled volume with tetrahedra that follow its regions, and not its voxels."""

import itertools

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.implicit.cutting import Cutter, absorb_fragments
from spindoctor_fx.geometry.implicit.fields import Regions
from spindoctor_fx.geometry.implicit.lattice import (
    MOST_CUBES,
    balanced,
    cube_count,
    lattice,
    parents,
)
from spindoctor_fx.geometry.implicit.simplify import simplify, slope_of
from spindoctor_fx.geometry.implicit.tetrahedra import Tetrahedra
from spindoctor_fx.geometry.implicit.volumes import flag_volumes, wrong_volumes
from spindoctor_fx.geometry.implicit.walls import Tolerance
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness

MOST_VOXELS = 512**3
"""A volume may have so many voxels."""

MOST_REGIONS = 5000
"""So many regions may be meshed."""

_MOST_COVERED = 4 * MOST_VOXELS
"""The boxes around all regions may hold so many voxels together; each takes four bytes."""

_NOISE = 0.12
"""At any accuracy, a change may move a wall by this part of a voxel: its place is no surer."""

_THIN = 0.1
"""That is at most this part of a region's thickness, which is three volumes over its area."""

_GRAIN = 1.5
"""A volume whose regions average less than this thickness in voxels has no shapes to smooth.
A single voxel has 0.75, and a flat sheet of one voxel 2.25."""

_CURE = "crop the volume, keep every second voxel, or choose fewer labels with geometry.only"


def mesh_voxels(
    regions: Ints,
    spacing: Floats,
    labels: dict[int, str],
    fineness: Fineness,
    *,
    periodic: bool = False,
    smooth: bool = True,
) -> TaggedMesh:
    """Mesh regions of voxels, in the frame from 0 to their shape times their spacing.

    Args:
        regions: The compartment number of each voxel, by [x, y, z].
        spacing: The size of a voxel along x, y and z, in µm.
        labels: The labels of the compartments to mesh, by number. The others are holes.
        fineness: The accuracy to keep.
        periodic: Whether the volume repeats.
        smooth: Whether to smooth the steps of the voxels. Each region keeps its volume.

    Raises:
        InputError: If the volume is too large or too finely divided.
    """
    spacing, meshed = np.asarray(spacing, float), np.array(sorted(labels))
    _refuse_beyond(regions.size, MOST_VOXELS, "voxels")
    _refuse_beyond(len(labels), MOST_REGIONS, "regions")
    table = np.zeros(max(regions.max(), meshed.max()) + 1, np.int16)
    table[meshed] = np.arange(1, len(meshed) + 1)
    table[table == 0] = len(meshed) + 1  # All holes are one region.
    numbers = table[regions]
    counts = np.sum([np.bincount(layer.ravel(), minlength=len(meshed) + 2) for layer in numbers], 0)
    present = np.flatnonzero(counts)
    numbers = np.cumsum(counts > 0, dtype=np.int16)[numbers]
    volumes = np.append(0, counts[present]) * spacing.prod()

    on_wall, faces = _faces(numbers, periodic)
    thickness = 4.5 * volumes / spacing.prod() / np.maximum(faces, 1)  # Steps add half the area.
    # The lattice is no coarser than half the thickness, so this bound spares a long analysis.
    fewest = int(np.sum(faces / np.clip(smooth * thickness / 2, 1, 16) ** 2) / 6)
    _refuse_beyond(fewest, MOST_CUBES, "or more cubes in the lattice that resolves its walls")
    analysis = Regions(numbers, spacing, periodic)
    if smooth and np.average(thickness, weights=volumes) < _GRAIN and len(present) > 1:
        warn("the volume's regions are as fine as its voxels, so their steps are kept")
        smooth = False
    exact = np.array([True, *(not smooth or analysis.is_drawn_box(n) for n in analysis.boxes)])
    noise = np.minimum(_NOISE, _THIN * thickness) * np.cbrt(spacing.prod())
    for retries in itertools.count():
        mesh = _cut(analysis, on_wall, thickness, exact)
        wrong = ~exact & (np.bincount(mesh.tags, minlength=len(exact)) == 0)
        if not wrong.any():
            simplify(mesh, Tolerance(slope_of(fineness), noise * ~exact), volumes)
            wrong = ~exact & wrong_volumes(mesh, volumes) & (thickness < 2 * _GRAIN)
            if not wrong.any() or retries >= 2:
                break
        exact |= wrong  # A region that its neighbours overgrow or squeeze keeps its steps.
    flag_volumes(mesh, volumes)
    mesh.tags = np.append(meshed, -1)[present - 1][mesh.tags - 1]
    return mesh.tagged(labels, np.array([np.zeros(3), mesh.size]))


def _refuse_beyond(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"the volume has {count:,} {what}, and the limit is {limit:,}; {_CURE}")


def _faces(numbers: Ints, periodic: bool) -> tuple[Array, Ints]:
    """Tell which voxels touch another region, and count each region's faces that do."""
    on_wall, faces = np.zeros(numbers.shape, bool), np.zeros(numbers.max() + 1, int)
    for axis in range(3):
        differs = numbers != np.roll(numbers, 1, axis)
        differs.swapaxes(0, axis)[0] &= periodic
        for side in (differs, np.roll(differs, -1, axis)):
            on_wall |= side
            faces += np.bincount(numbers[side], minlength=len(faces))
    return on_wall, faces


def _cut(regions: Regions, on_wall: Array, thickness: Floats, exact: Array) -> Tetrahedra:
    """Return a lattice that is cut along all walls. The `exact` regions keep their steps."""
    numbers, spacing, periodic = regions.numbers, regions.spacing, regions.periodic
    # Thick regions come first. A thin one is then what they leave, and is not punctured.
    order = [int(n) for n in np.argsort(-thickness, kind="stable") if not exact[n]]
    covered = sum(numbers[regions.boxes[n]].size for n in order)
    _refuse_beyond(covered, _MOST_COVERED, "voxels in the boxes around its regions")
    stepped = exact[numbers]
    coarseness = regions.coarseness() if len(order) > 1 else np.ones(numbers.shape, np.int8)
    thin = (coarseness == 0) & ~stepped
    planes, split = _octree(numbers, stepped, np.where(on_wall, coarseness * ~stepped, 9), periodic)
    _refuse_beyond(cube_count(split), MOST_CUBES, "cubes in the lattice that resolves its walls")
    mesh = lattice(
        [along * step for along, step in zip(planes, spacing, strict=True)], split, periodic
    )

    def voxels_at(points: Floats) -> tuple[Ints, ...]:
        inside = points % mesh.size if periodic else points
        return tuple(np.minimum(inside // spacing, np.array(numbers.shape) - 1).astype(int).T)

    if exact[1:].any():
        first = mesh.points[mesh.cells[:, 0]]
        tags = numbers[voxels_at(first + mesh.offsets(first, mesh.cells.T).mean(axis=0))]
        mesh.tags[:] = tags * exact[tags]
    if len(order) > 1:
        cutter = Cutter(mesh, thin[voxels_at(mesh.points)])
        for number, field in zip(order[:-1], regions.fields(order, thin), strict=False):
            near = np.ones(len(mesh.points), bool)
            for along, side, step in zip(mesh.points.T, field.box, spacing, strict=True):
                near &= (along >= side.start * step) & (along <= side.stop * step)
            cutter.claim(field, near, number)
    if order:
        mesh.tags[mesh.tags == 0] = order[-1]
        absorb_fragments(mesh, 4 * float(spacing.prod()))
    return mesh


def _octree(
    numbers: Ints, stepped: Array, coarseness: Ints, periodic: bool
) -> tuple[list[Floats], list[Array]]:
    """Return the planes of the finest lattice, in voxels, and the cubes to split."""
    needed = [_planes(numbers.swapaxes(0, a), stepped.swapaxes(0, a), periodic) for a in range(3)]
    for levels in (4, 3, 2, 1):
        planes = [_padded(along, 2**levels, periodic) for along in needed]
        if np.prod([len(new) / len(old) for new, old in zip(planes, needed, strict=True)]) < 1.2:
            break
    for axis, along in enumerate(planes):
        # A cube takes the least coarseness of the voxels that it overlaps.
        low, high = np.floor(along[:-1]).astype(int), np.ceil(along[1:]).astype(int) - 1
        coarseness = np.minimum(coarseness.take(low, axis), coarseness.take(high, axis))
    split = []
    for level in range(levels):
        marked = coarseness <= level
        for _ in range(level + 1):
            marked = parents(marked)
        split.append(marked)
    return planes, balanced(split[::-1], periodic)


def _planes(numbers: Ints, stepped: Array, periodic: bool) -> Floats:
    """Return the planes across the first axis: through voxels, and along the stepped walls."""
    length = len(numbers)
    faces = ((numbers[1:] != numbers[:-1]) & (stepped[1:] | stepped[:-1])).any(axis=(1, 2))
    usual = np.arange(length) + (0 if stepped.all() else 0.5)
    if not (periodic or stepped.all()):
        usual = usual[1:-1]  # The frame stands in for the outermost centres.
    return np.union1d([0, length, *(np.flatnonzero(faces) + 1)], usual)


def _padded(planes: Floats, block: int, periodic: bool) -> Floats:
    """Halve intervals until they come in whole blocks, none too long for a period."""
    while periodic and np.diff(planes).max() * block > planes[-1] / 4:
        planes = np.union1d(planes, (planes[1:] + planes[:-1]) / 2)
    while extra := min(-(count := len(planes) - 1) % block, count):
        halved = ((np.arange(extra) + 0.5) * count / extra).astype(int)
        planes = np.union1d(planes, (planes[halved] + planes[halved + 1]) / 2)
    return planes
