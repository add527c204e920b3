"""`Shape` is the interface between a geometry and the rest of the package."""

from abc import ABC, abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np

from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


def layer_label(number: int, count: int) -> str:
    """Return the label of one of `count` nested layers, numbered from 1 at the centre."""
    return "in" if number == 1 < count else "ecs" if number == count > 2 else "out"


class Shape(ABC):
    """A geometry as the rest of the package sees it: numbered compartments that can be meshed."""

    def __init__(self, bend: float, twist: float) -> None:
        self.bend, self.twist = bend, twist

    @property
    def periodic(self) -> bool:
        """Whether the meshed domain is periodic."""
        return False

    @property
    def copies(self) -> int:
        """How many mirror images of the tissue the mesh holds. Volumes are given for one."""
        return 1

    @abstractmethod
    def graph(self) -> CompartmentGraph:
        """Return the compartments and their interfaces."""

    def sources(self) -> list[Path]:
        """Return the files that the shape is read from."""
        return []

    def deformed(self, mesh: TaggedMesh) -> TaggedMesh:
        """Twist and then bend a mesh, by Algorithm 4 of the paper. Both keep volumes."""
        if not self.bend and not self.twist:
            return mesh
        x, y, z = mesh.points.T
        cos, sin = np.cos(self.twist * z), np.sin(self.twist * z)
        points = np.column_stack([cos * x - sin * y + self.bend * z**2, sin * x + cos * y, z])
        return replace(mesh, points=points)

    def boundary(self, inside: int, beyond: int) -> tuple[int, str] | None:
        """Return the paper's number and label of a wall, if the geometry is one of the paper's.

        The sides are compartment numbers; `beyond` may be `OUTSIDE` or `CAP`.
        """
        return None
