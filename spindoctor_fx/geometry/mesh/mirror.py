"""Make a mesh periodic by adding its mirror images."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_ON_THE_FRAME = 1e-9
"""A node lies on a side of the frame within this part of the frame's size."""


def mirror_period(mesh: TaggedMesh, frame: Floats) -> TaggedMesh:
    """Reflect a mesh in the upper side of its frame, along each axis in turn.

    The images of a compartment keep its number. The period is twice the frame.
    """
    points, cells, tags = mesh.points.copy(), mesh.cells, mesh.tags
    for axis, (low, high) in enumerate(frame.T):
        for side in (low, high):
            on_side = np.abs(points[:, axis] - side) <= _ON_THE_FRAME * (high - low)
            points[on_side, axis] = side
        images = points.copy()
        images[:, axis] = 2 * high - points[:, axis]
        numbers = np.arange(len(points)) + len(points) * ~on_side
        points, cells = np.vstack([points, images]), np.vstack([cells, numbers[cells]])
        tags = np.tile(tags, 2)
    whole = TaggedMesh.compact(points, cells, tags, mesh.labels)
    return replace(whole, period=2 * np.ptp(frame, axis=0))


def within_frame(mesh: TaggedMesh, frame: Floats) -> TaggedMesh:
    """Return a mesh without its mirror images."""
    kept = in_frame(mesh.points, mesh.corners, frame)
    return TaggedMesh.compact(mesh.points, mesh.cells[kept], mesh.tags[kept], mesh.labels)


def in_frame(points: Floats, corners: Ints, frame: Floats) -> Array:
    """Mark the cells that are no mirror images. A 2D frame leaves any third coordinate free."""
    below = [points[corners, axis].mean(axis=1) < high for axis, high in enumerate(frame[1])]
    return np.asarray(np.all(below, axis=0))
