"""What every geometry offers to the rest of the package."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError, SimulationError
from spindoctor_fx.geometry.deform import deformed, shear
from spindoctor_fx.geometry.sizing import Sizing, levels
from spindoctor_fx.mesh.anatomy import Anatomy
from spindoctor_fx.mesh.refine import extruded
from spindoctor_fx.mesh.simplex import distortion, oriented
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.mesh.untangle import SOUND, untangled
from spindoctor_fx.spec import WORD, Spec
from spindoctor_fx.units import Length, PerLength


def layer_label(number: int, count: int) -> str:
    """Of one of so many nested layers, which are numbered from 1 at the centre."""
    return "in" if number == 1 < count else "ecs" if number == count > 2 else "out"


class Geometry(Spec):
    """A shape with numbered compartments.

    Attributes:
        twist: The paper's twist about the z axis, in rad/µm.
        bend: The paper's bend, x + bend z², in 1/µm; applied after the twist.
    """

    kind: str
    bend: PerLength = 0
    twist: PerLength = 0

    @abstractmethod
    def _anatomy(self) -> Anatomy:
        """The compartments and their contacts."""

    def _sources(self) -> list[Path]:
        """The files that the shape is read from."""
        return []

    def _boundary(self, inside: int, beyond: int) -> tuple[int, str] | None:
        """The paper's number and label of a wall, if the geometry is one of the paper's.

        The sides are compartment numbers; `beyond` may be `OUTSIDE` or `CAP`.
        """
        return None


class Generated(Geometry):
    """Spheres, or cylinders along z from -height/2 to height/2, that we mesh ourselves."""

    shape: Annotated[Literal["cylinder", "sphere"], WORD]
    height: Length | None = None

    @model_validator(mode="after")
    def _check_height(self) -> Self:
        if self.shape == "cylinder" and self.height is None:
            raise InputError("is required for cylinders, in µm", "height")
        if self.shape == "sphere" and self.height is not None:
            raise InputError('spheres have none; remove it, or use shape = "cylinder"', "height")
        return self

    @abstractmethod
    def _canonical(self, sizing: Sizing) -> TaggedMesh:
        """Before bend and twist: triangles across the cylinders, or positive tetrahedra."""

    @abstractmethod
    def _reach(self) -> float:
        """The greatest distance from the origin, across the cylinders or among the spheres."""

    @abstractmethod
    def _typical_radius(self) -> float:
        """Of the walls that most of the elements go to."""

    @abstractmethod
    def _count_cells(self, sizing: Sizing) -> float:
        """About how many elements `_canonical` would make, without making them."""

    @abstractmethod
    def _round_cells(self) -> tuple[Floats, Floats]:
        """The centres and the outer radii."""

    def _box(self) -> Floats | None:
        """The sides of the box that repeats, if the tissue is periodic."""
        return None

    @property
    def _repeats(self) -> bool:
        """Whether what is meshed runs on from one box into the next."""
        return False

    @property
    def _capped(self) -> bool:
        """Whether it is made of cylinders with ends."""
        return self.height is not None and not self._repeats

    def _levels(self, sizing: Sizing) -> Floats:
        """Of the layers along cylinders. Without ends, co-moving u is the same at every height."""
        assert self.height is not None
        if self._capped:
            return levels(self.height, sizing)
        layers = max(3, math.ceil(self.height / (sizing.layer or self.height)))
        return np.linspace(-0.5, 0.5, layers + 1) * self.height

    def _sample(self) -> tuple[Self, float]:
        """A part that is quick to make, and how many times larger the whole is."""
        return self, 1.0

    def _count_all_cells(self, sizing: Sizing, dimension: int) -> float:
        """About how many elements `_section` or `_mesh` would make."""
        sizing = self._before_deforming(sizing)
        cells = self._count_cells(sizing)
        if dimension == 2 or self.height is None:
            return cells
        thickness = sizing.layer or (sizing.size if self._capped else self.height)
        return 3 * cells * (2 + self.height / thickness)

    @property
    def _straight(self) -> bool:
        return self.shape == "cylinder" and not self.bend and not self.twist

    def _section(self, sizing: Sizing) -> TaggedMesh:
        """The cross-section of straight cylinders."""
        return _untangled(lambda finer: oriented(self._canonical(finer)), sizing)

    def _mesh(self, sizing: Sizing) -> TaggedMesh:
        """Tetrahedra in the final shape."""
        return _untangled(self._solid, sizing)

    def _before_deforming(self, sizing: Sizing) -> Sizing:
        """Slanted elements are longer than they were, and curve with the twist and the bend."""
        if not self.bend and not self.twist:
            return sizing
        reach = self._reach()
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
        mesh = self._canonical(sizing)
        if self.height is not None:
            mesh = oriented(extruded(mesh, self._levels(sizing)))
        return deformed(mesh, self.bend, self.twist)


def _untangled(build: Callable[[Sizing], TaggedMesh], sizing: Sizing) -> TaggedMesh:
    """Curving an edge onto a wall can turn a flat element inside out; finer ones bulge less."""
    for attempt in range(5):
        mesh = untangled(build(sizing.scaled(0.85**attempt)))
        if distortion(mesh, signed=True).min() > SOUND:
            return mesh
    raise SimulationError("the curved mesh has tangled elements; set a smaller mesh.size")
