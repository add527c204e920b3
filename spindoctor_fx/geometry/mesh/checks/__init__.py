"""Check imported meshes: mend what is harmless, with a warning, and refuse the rest."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.errors import warn
from spindoctor_fx.geometry.mesh.checks import cells, neighbours, nodes
from spindoctor_fx.geometry.mesh.checks.raw import RawMesh
from spindoctor_fx.geometry.mesh.simplex import mirrored
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

__all__ = ["UNNAMED", "RawMesh", "checked"]

UNNAMED = "region"
"""A compartment that its file does not name gets this label."""


def checked(given: RawMesh) -> TaggedMesh:
    """Return the conforming mesh of positively oriented cells that `given` describes."""
    raw = nodes.without_unused(cells.with_whole_tags(given))
    unused = len(given.points) - len(raw.points)
    nodes.check_coordinates(raw)
    volumes, longest, shortest = cells.measure(raw.mesh)
    cells.check_shapes(raw, volumes, longest)
    negative = volumes < 0
    raw = nodes.merged(replace(raw, cells=mirrored(raw.mesh, negative).cells), shortest)
    sides = neighbours.sides_of(raw)
    if sides.has_repeats():
        raw = nodes.without_unused(cells.without_repeats(raw))
        sides = neighbours.sides_of(raw)
    neighbours.check_sides(raw, sides)
    nodes.check_edge_nodes(raw)
    neighbours.check_conformity(raw, *sides.outer())
    if unused and not raw.partitioned:
        warn(f"{raw.path}: dropped {unused} nodes that belong to no {raw.shape}")
    # DOLFIN lists every cell's nodes in ascending order, whichever orientation that gives.
    mixed = 0 < negative.sum() < len(negative) and (np.diff(given.mesh.corners) < 0).any()
    # In a plane, each region may well run its own way round.
    if mixed and (
        raw.mesh.dimension == 3 or np.isin(given.tags[negative], given.tags[~negative]).any()
    ):
        warn(
            f"{raw.path}: reoriented {negative.sum()} of {len(negative)} elements that list "
            "their nodes in mirrored order; the geometry is unchanged"
        )
    labels = {tag: raw.labels.get(tag, UNNAMED) for tag in np.unique(raw.tags).tolist()}
    return TaggedMesh(raw.points, raw.cells, raw.tags, labels)
