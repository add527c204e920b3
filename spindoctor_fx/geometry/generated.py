"""What the shapes that we mesh ourselves have in common."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.deform import deformed, shear
from spindoctor_fx.geometry.mesh.refine import extruded
from spindoctor_fx.geometry.mesh.simplex import distortion, oriented
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.mesh.untangle import SOUND, untangled
from spindoctor_fx.geometry.shape import Shape
from spindoctor_fx.geometry.sizing import Sizing, levels


class GeneratedShape(Shape):
    """Spheres, or cylinders along z from -height/2 to height/2."""

    def __init__(self, spec: Generated) -> None:
        super().__init__(spec.bend, spec.twist)
        self.height, self.dimension = spec.height, 3 if spec.height is None else 2

    @abstractmethod
    def undeformed_mesh(self, sizing: Sizing) -> TaggedMesh:
        """Before bend and twist: triangles across the cylinders, or positive tetrahedra."""

    @abstractmethod
    def reach(self) -> float:
        """The greatest distance from the origin, across the cylinders or among the spheres."""

    @abstractmethod
    def typical_radius(self) -> float:
        """Of the walls that most of the elements go to."""

    @abstractmethod
    def count_undeformed(self, sizing: Sizing) -> float:
        """About how many elements `undeformed_mesh` would make, without making them."""

    @abstractmethod
    def round_cells(self) -> tuple[Floats, Floats]:
        """The centres and the outer radii."""

    def period(self) -> Floats | None:
        """The sides of the box that repeats, if the tissue is periodic."""
        return None

    @property
    def capped(self) -> bool:
        """Whether it is made of cylinders with ends."""
        return self.height is not None and not self.periodic

    def levels(self, sizing: Sizing) -> Floats:
        """Of the layers along cylinders. Without ends, co-moving u is the same at every height."""
        assert self.height is not None
        if self.capped:
            return levels(self.height, sizing)
        layers = max(3, math.ceil(self.height / (sizing.layer or self.height)))
        return np.linspace(-0.5, 0.5, layers + 1) * self.height

    def sample(self) -> tuple["GeneratedShape", float]:
        """A part that is quick to make, and how many times larger the whole is."""
        return self, 1.0

    def count_cells(self, sizing: Sizing, dimension: int) -> float:
        """About how many elements `section` or `solid` would make."""
        sizing = self._before_deforming(sizing)
        cells = self.count_undeformed(sizing)
        if dimension == 2 or self.height is None:
            return cells
        thickness = sizing.layer or (sizing.size if self.capped else self.height)
        return 3 * cells * (2 + self.height / thickness)

    @property
    def straight(self) -> bool:
        return self.height is not None and not self.bend and not self.twist

    def section(self, sizing: Sizing) -> TaggedMesh:
        """The cross-section of straight cylinders."""
        return _untangled(lambda finer: oriented(self.undeformed_mesh(finer)), sizing)

    def solid(self, sizing: Sizing) -> TaggedMesh:
        """Tetrahedra in the final shape."""
        return _untangled(self._solid, sizing)

    def _before_deforming(self, sizing: Sizing) -> Sizing:
        """Slanted elements are longer than they were, and curve with the twist and the bend."""
        if not self.bend and not self.twist:
            return sizing
        reach = self.reach()
        half_height = reach if self.height is None else self.height / 2
        stretch = np.hypot(1, shear(self.bend, self.twist, reach, half_height))
        turn = sizing.angle / max(abs(self.twist), 2 * abs(self.bend))
        along = min(turn, sizing.size / stretch)
        if self.height is None:
            return replace(sizing, size=along, wall_size=min(along, sizing.wall_size / stretch))
        across = sizing.wall_size / np.sqrt(stretch)
        return replace(sizing, wall_size=across, layer=sizing.layer or min(along, across))

    def _solid(self, sizing: Sizing) -> TaggedMesh:
        sizing = self._before_deforming(sizing)
        mesh = self.undeformed_mesh(sizing)
        if self.height is not None:
            mesh = oriented(extruded(mesh, self.levels(sizing)))
        return deformed(mesh, self.bend, self.twist)


def _untangled(build: Callable[[Sizing], TaggedMesh], sizing: Sizing) -> TaggedMesh:
    """Curving an edge onto a wall can turn a flat element inside out; finer ones bulge less."""
    for attempt in range(5):
        mesh = untangled(build(sizing.scaled(0.85**attempt)))
        if distortion(mesh, signed=True).min() > SOUND:
            return mesh
    raise SimulationError("the curved mesh has tangled elements; set a smaller mesh.size")
