"""Generated shapes are meshed here to a `Sizing`, with curved elements."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry.base import Generated, Geometry
from spindoctor_fx.geometry.measures import Measures, Wall
from spindoctor_fx.geometry.mesh.refine import extruded
from spindoctor_fx.geometry.mesh.simplex import distortion, oriented
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.mesh.untangle import SOUND, untangled
from spindoctor_fx.geometry.shape import Shape
from spindoctor_fx.geometry.sizing import Sizing, levels


class GeneratedShape(Shape):
    """Spheres, or cylinders along z from -height/2 to height/2."""

    def __init__(self, spec: Geometry) -> None:
        super().__init__(spec.bend, spec.twist)
        self.height = spec.height if isinstance(spec, Generated) else None
        self.dimension = 3 if self.height is None else 2

    @abstractmethod
    def undeformed_mesh(self, sizing: Sizing) -> TaggedMesh:
        """Mesh the shape before bend and twist: a cross-section, or positive tetrahedra."""

    @abstractmethod
    def reach(self) -> float:
        """Return the greatest distance from the cylinders' axis or the spheres' origin, in µm."""

    @abstractmethod
    def typical_radius(self) -> float:
        """Return the radius of the walls that take most of the elements, in µm."""

    @abstractmethod
    def count_undeformed(self, sizing: Sizing) -> float:
        """Estimate how many elements `undeformed_mesh` would make, without making them."""

    @abstractmethod
    def round_cells(self) -> tuple[Floats, Floats]:
        """Return the centres and the outer radii of the cells, in µm."""

    @abstractmethod
    def walls(self) -> Iterable[Wall]:
        """Return the walls and membranes before bend and twist, but no ends or periodic faces."""

    def measures(self) -> Measures:
        """Return the volume of each label, and its area without the ends of cylinders."""
        found = Measures.of_walls(self.walls(), self.height, self.bend, self.twist)
        if (box := self.period()) is not None:
            found.volumes["ecs"] += float(box.prod()) * (self.height or 1)
        return found

    def period(self) -> Floats | None:
        """Return the sides of the periodic box in µm, if there is one."""
        return None

    @property
    def capped(self) -> bool:
        """Whether the shape is made of cylinders with ends."""
        return self.height is not None and not self.periodic

    def levels(self, sizing: Sizing) -> Floats:
        """Return the heights of the element layers. Without ends, co-moving u is constant in z."""
        assert self.height is not None
        if self.capped:
            return levels(self.height, sizing)
        layers = max(3, math.ceil(self.height / (sizing.layer or self.height)))
        return np.linspace(-0.5, 0.5, layers + 1) * self.height

    def sample(self) -> tuple["GeneratedShape", float]:
        """Return a part that is quick to make, and how many times larger the whole is."""
        return self, 1.0

    def count_cells(self, sizing: Sizing, dimension: int) -> float:
        """Estimate how many elements `section` or `solid` would make."""
        sizing = self._before_deforming(sizing)
        cells = self.count_undeformed(sizing)
        if dimension == 2 or self.height is None:
            return cells
        thickness = sizing.layer or (sizing.size if self.capped else self.height)
        return 3 * cells * (2 + self.height / thickness)

    @property
    def straight(self) -> bool:
        """Whether the shape is made of cylinders without bend or twist."""
        return self.height is not None and not self.bend and not self.twist

    def section(self, sizing: Sizing) -> TaggedMesh:
        """Mesh the cross-section of straight cylinders."""
        return _untangled(lambda finer: oriented(self.undeformed_mesh(finer)), sizing)

    def solid(self, sizing: Sizing) -> TaggedMesh:
        """Mesh the bent and twisted shape with tetrahedra."""
        return _untangled(self._solid, sizing)

    def _before_deforming(self, sizing: Sizing) -> Sizing:
        """Tighten the sizing, since bend and twist stretch and curve the elements."""
        if not self.bend and not self.twist:
            return sizing
        reach = self.reach()
        half_height = reach if self.height is None else self.height / 2
        stretch = np.hypot(1, abs(self.twist) * reach + 2 * abs(self.bend) * half_height)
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
        return self.deformed(mesh)


def _untangled(build: Callable[[Sizing], TaggedMesh], sizing: Sizing) -> TaggedMesh:
    """Build a mesh, and a finer one while curving its edges turns elements inside out."""
    for attempt in range(5):
        mesh = untangled(build(sizing.scaled(0.85**attempt)))
        if distortion(mesh, signed=True).min() > SOUND:
            return mesh
    raise SimulationError("the curved mesh has tangled elements; set a smaller mesh.size")
