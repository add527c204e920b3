"""What every shape offers to the rest of the package."""

from abc import ABC, abstractmethod
from pathlib import Path

from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph


def layer_label(number: int, count: int) -> str:
    """Of one of so many nested layers, which are numbered from 1 at the centre."""
    return "in" if number == 1 < count else "ecs" if number == count > 2 else "out"


class Shape(ABC):
    """A geometry as the rest of the package sees it: numbered compartments that can be meshed."""

    def __init__(self, bend: float, twist: float) -> None:
        self.bend, self.twist = bend, twist

    @property
    def periodic(self) -> bool:
        """Whether what is meshed runs on from one box into the next."""
        return False

    @abstractmethod
    def graph(self) -> CompartmentGraph:
        """The compartments and their interfaces."""

    def sources(self) -> list[Path]:
        """The files that the shape is read from."""
        return []

    def boundary(self, inside: int, beyond: int) -> tuple[int, str] | None:
        """The paper's number and label of a wall, if the geometry is one of the paper's.

        The sides are compartment numbers; `beyond` may be `OUTSIDE` or `CAP`.
        """
        return None
