"""The paper's twist and bend. Both keep volumes."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


def deformed(mesh: TaggedMesh, bend: float, twist: float) -> TaggedMesh:
    """Turn each plane about the z axis by `twist` z, then move it along x by `bend` z²."""
    if not bend and not twist:
        return mesh
    x, y, z = mesh.points.T
    cos, sin = np.cos(twist * z), np.sin(twist * z)
    points = np.column_stack([cos * x - sin * y + bend * z**2, sin * x + cos * y, z])
    return replace(mesh, points=points)


def shear(bend: float, twist: float, radius: float, half_height: float) -> float:
    """The steepest slant that a line along z gets, within this radius and height."""
    return abs(twist) * radius + 2 * abs(bend) * half_height
