"""Mesh the regions of a 2D image."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.image.outlines import outlines
from spindoctor_fx.geometry.image.triangulation import triangulate
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness

MOST_BORDERS = 2_000_000
"""The walls may be so many pixels long. In white matter that makes half a million vertices."""


def wall_excess(fineness: Fineness) -> float:
    """Return by what part a polygon may be longer than the smooth wall of the same area.

    At the default accuracy a circle gets 14 edges, or 20 if its length matters to the signal.
    """
    excess = (0.004 if fineness.areas else 0.008) * np.sqrt(fineness.accuracy / 1e-3)
    return float(np.clip(excess, 5e-4, 0.012))


def mesh_section(
    regions: Ints,
    spacing: Floats,
    labels: dict[int, str],
    fineness: Fineness,
    *,
    periodic: bool,
    smooth: bool,
) -> TaggedMesh:
    """Mesh the regions that `labels` names. They are numbered from 1, and indexed [x, y]."""
    borders = sum(np.count_nonzero(np.diff(regions, axis=axis)) for axis in (0, 1))
    if borders > MOST_BORDERS:
        raise InputError(
            f"the image's walls are {borders:,} pixels long, and the limit is {MOST_BORDERS:,}; "
            "crop it, keep every second pixel, or remove its noise"
        )
    size = spacing * regions.shape
    walls = outlines(regions, spacing, wall_excess(fineness) if smooth else None)
    points, cells, tags = triangulate(walls, size, float(spacing.min()), labels, periodic)
    kept = np.isin(tags, list(labels))
    mesh = TaggedMesh.compact(points, cells[kept], tags[kept], labels)
    return replace(mesh, period=size) if periodic else mesh
