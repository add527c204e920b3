"""What the meshers of cells are told."""

from dataclasses import dataclass, replace

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.geometry.cells.packing import Packing


@dataclass(frozen=True, eq=False)
class Rim:
    """The meshed outside of the tile around one cell of periodic tissue.

    Attributes:
        points: In the plane they are in order, and there are no `triangles`.
        normals: Of the tile's sides, outwards.
        clearances: From the cell's wall to each side.
    """

    points: Floats
    triangles: Ints | None
    normals: Floats
    clearances: Floats


@dataclass(frozen=True, eq=False)
class Layout:
    """Cells with their compartment numbers, in which 0 stands for one that is not meshed.

    Attributes:
        ratio: Of the inner radius to the outer, or 0.
        inner: By cell, the number of its nucleus or axon.
        outer: By cell, the number of the rest of it.
        ecs: The number of the extra-cellular space.
        wrap: "box", "convex_hull", "tight" or "periodic".
        gap: Between the cells and the wrap, in µm.
        rim: The wrap of a single cell of periodic tissue.
    """

    packing: Packing
    ratio: float
    inner: Ints
    outer: Ints
    ecs: int
    labels: dict[int, str]
    wrap: str
    gap: float
    rim: Rim | None = None

    def within(self, cell: int, rim: Rim) -> "Layout":
        """One cell in its tile."""
        own = slice(cell, cell + 1)
        packing = Packing(self.packing.centres[own], self.packing.radii[own])
        gap = float(np.linalg.norm(rim.points - packing.centres, axis=1).max())
        return replace(
            self, packing=packing, inner=self.inner[own], outer=self.outer[own], gap=gap, rim=rim
        )

    @property
    def box(self) -> Floats:
        """The lowest and the highest corner."""
        return self.packing.bounds + np.array([[-self.gap], [self.gap]])

    @property
    def enlarged(self) -> Packing:
        return Packing(self.packing.centres, self.packing.radii + self.gap)

    def sheath(self, cell: int) -> float:
        """The distance between the two walls of a cell, if the space between is meshed."""
        meshed = self.ratio and self.outer[cell]
        return float((1 - self.ratio) * self.packing.radii[cell]) if meshed else np.inf
