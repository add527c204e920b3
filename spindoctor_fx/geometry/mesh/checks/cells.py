"""Check for cells that are untagged, flat, tangled or repeated."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import warn
from spindoctor_fx.geometry.mesh.checks.raw import RawMesh
from spindoctor_fx.geometry.mesh.facets import number_rows
from spindoctor_fx.geometry.mesh.simplex import determinant, distortion, jacobians
from spindoctor_fx.geometry.mesh.tagged import EDGES, TaggedMesh

_CHUNK = 20_000
# Below this part of its longest edge cubed, a cell's stiffness swamps that of its neighbours.
_FLAT = 1e-12


def with_whole_tags(raw: RawMesh) -> RawMesh:
    """Return the mesh with integer tags, which are 1 if there were none."""
    good = (raw.tags >= 0) & (raw.tags < 2**31) & (raw.tags == np.round(raw.tags))
    if len(cells := np.flatnonzero(~good)):
        raise raw.fault(
            cells,
            f"has the tag {raw.tags[cells[0]]:g}; number compartments with whole numbers from 1",
        )
    if raw.tags.any():
        return replace(raw, tags=raw.tags.astype(np.int32))
    labels = {1: raw.labels[0]} if 0 in raw.labels else {}
    return replace(raw, tags=np.ones(len(raw.tags), dtype=np.int32), labels=labels)


def measure(mesh: TaggedMesh) -> tuple[Floats, Floats, float]:
    """Return each cell's signed Jacobian, its longest edge, and the shortest of all.

    That of a curved cell is taken at its centre.
    """
    volumes, longest, shortest = [], [], np.inf
    axes = np.ascontiguousarray(mesh.points.T)
    for start in range(0, len(mesh.cells), _CHUNK):
        corners = axes.take(mesh.corners[start : start + _CHUNK].T, axis=1)
        squares = np.array(
            [((corners[:, a] - corners[:, b]) ** 2).sum(0) for a, b in EDGES[mesh.dimension]]
        )
        longest.append(np.sqrt(squares.max(axis=0)))
        shortest = min(shortest, np.sqrt(squares.min()))
        volumes.append(determinant((corners[:, 1:] - corners[:, :1]).transpose(2, 0, 1)))
    if mesh.order == 2:
        centre = np.full((1, mesh.dimension), 1 / (mesh.dimension + 1))
        volumes = [determinant(chunk[:, 0]) for chunk in jacobians(mesh, mesh.cells, centre)]
    return np.concatenate(volumes), np.concatenate(longest), float(shortest)


def has_flat_cells(mesh: TaggedMesh) -> bool:
    """Tell whether some cell is as flat as those that are refused in a file."""
    volumes, longest, _ = measure(mesh)
    return bool((np.abs(volumes) <= _FLAT * longest**mesh.dimension).any())


def check_shapes(raw: RawMesh, volumes: Floats, longest: Floats) -> None:
    """Refuse cells without volume, and curved ones that fold over themselves."""
    dimension = raw.mesh.dimension
    if len(cells := np.flatnonzero(np.abs(volumes) <= _FLAT * longest**dimension)):
        raise raw.fault(
            cells,
            f"is flat: its corners lie in one {'plane' if dimension == 3 else 'line'}; mesh again "
            "with optimization, or export the coordinates with more digits",
        )
    if len(cells := np.flatnonzero(distortion(raw.mesh) <= 0)):
        raise raw.fault(
            cells,
            "is so curved that it is partly inverted; mesh again with smaller elements "
            "or Gmsh's -optimize_ho, or export elements of order 1",
        )


def without_repeats(raw: RawMesh) -> RawMesh:
    """Return the mesh with each cell once."""
    numbers = number_rows(np.sort(raw.mesh.corners, axis=1))
    first = np.unique(numbers, return_index=True)[1][numbers]
    if len(cells := np.flatnonzero(raw.tags != raw.tags[first])):
        twin = first[cells[0]]
        raise raw.fault(
            cells,
            f"of compartment {raw.tags[cells[0]]} repeats element {raw.elements[twin]} of "
            f"compartment {raw.tags[twin]}; put each part in just one physical group or region",
        )
    kept = first == np.arange(len(first))
    if not kept.all():
        repeat = np.argmin(kept)
        warn(
            f"{raw.path}: dropped {np.sum(~kept)} repeated elements, such as "
            f"{raw.elements[repeat]}, which repeats {raw.elements[first[repeat]]}"
        )
    return replace(raw, cells=raw.cells[kept], elements=raw.elements[kept], tags=raw.tags[kept])
