"""Find the symmetry and the size of a tissue, which decide how few directions a powder takes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from spindoctor_fx.case.options import Solver
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.layers import LayeredShape
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.shape import Shape
from spindoctor_fx.physics.acquisition.powder import Powder
from spindoctor_fx.physics.coefficients import Coefficients


def _sizes(shape: Shape, mesh: TaggedMesh | None) -> tuple[float, float]:
    """Return the radius of a ball that holds the shape, and its reach from the origin, in µm."""
    if isinstance(shape, GeneratedShape):
        corners = 1 if isinstance(shape, LayeredShape) else np.sqrt(shape.dimension)  # Of a box.
        half = shape.reach() if shape.height is None else shape.height / 2
        reach = np.hypot(corners * shape.reach(), (shape.height or 0) / 2)
        reach += abs(shape.bend) * half**2
        return float(reach), float(reach)
    assert mesh is not None
    points = shape.deformed(mesh).points
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    radius, reach = (float(np.linalg.norm(points - x, axis=1).max()) for x in (centre, 0))
    return radius, reach


def powder_of(
    shape: Shape, mesh: TaggedMesh | None, points: Sequence[Coefficients], solver: Solver
) -> Powder:
    """Describe a tissue at all the corners of a sweep. An imported shape needs its first mesh."""
    tensors = np.concatenate([point.tensors for point in points])
    tensors = (tensors / tensors[:, :1, :1]).round(12)
    section = mesh is not None and mesh.dimension == 2
    prisms = section or (isinstance(shape, GeneratedShape) and shape.straight)
    layers = isinstance(shape, LayeredShape) and not (shape.bend or shape.twist)
    own = (0, 1, 2) if layers or shape.copies > 1 else (2,) if prisms else ()
    mirrors = tuple(axis for axis in own if not np.delete(tensors[:, axis], axis, axis=1).any())
    powder = Powder(max(point.fastest for point in points), solver.accuracy, mirrors=mirrors)
    if layers and len(mirrors) == 3 and (tensors[:, 1, 1] == 1).all():
        spherical = not prisms and (tensors[:, 2, 2] == 1).all()
        powder = replace(powder, symmetry="spherical" if spherical else "axial")
    if shape.periodic:
        return powder
    radius, reach = (max(p.enlargement for p in points) * size for size in _sizes(shape, mesh))
    # The Kärger model's phases are Gaussian, so no size bounds them.
    return replace(
        powder, radius=None if section or "karger" in solver.models else radius, reach=reach
    )
