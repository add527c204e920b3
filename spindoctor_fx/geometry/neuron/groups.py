"""Find the neurons of several files that overlap, and put their meshes side by side."""

from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.facets import outer_facets
from spindoctor_fx.geometry.mesh.numbering import stacked
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.surfaces.crossings import crossings
from spindoctor_fx.geometry.surfaces.shells import Shell


def overlaps(meshes: Sequence[TaggedMesh]) -> dict[tuple[int, int], Floats]:
    """Return a place for each pair of meshes that cross or touch, or lie one within the other."""
    shells = [Shell(mesh.points, outer_facets(mesh)) for mesh in meshes]
    found = {(min(a, b), max(a, b)): at for at, a, b in crossings(shells) if a != b}
    lows, highs = (np.array([end(m.points, axis=0) for m in meshes]) for end in (np.min, np.max))
    for index, shell in enumerate(shells):
        for probe in (piece.points[0] for piece in shell.pieces()):
            for other in np.flatnonzero(((lows < probe) & (probe < highs)).all(axis=1)).tolist():
                pair = min(index, other), max(index, other)
                if other != index and pair not in found and shells[other].holds(probe):
                    found[pair] = probe
    return found


def side_by_side(meshes: Sequence[TaggedMesh], label: str) -> TaggedMesh:
    """Return one mesh, in which each of these is a compartment."""
    points, cells = stacked((mesh.points, mesh.cells) for mesh in meshes)
    numbers = range(1, len(meshes) + 1)
    tags = np.repeat(numbers, [len(mesh.cells) for mesh in meshes])
    return TaggedMesh(points, cells, tags, dict.fromkeys(numbers, label))
