"""These classes say how fine a mesh has to be, in terms that any shape can follow."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats

GROWTH = 0.5
"""Edges grow by this much per µm from a wall. It trades element count against shape quality."""


@dataclass(frozen=True)
class Sizing:
    """Upper limits on the size of elements.

    Attributes:
        size: The length of an edge anywhere, in µm.
        wall_size: The length of an edge on walls and membranes, for boundary layers, in µm.
        angle: The turn of a curved wall along one edge, in radians. It also sets how finely
            the space between two close walls is divided.
        order: The geometric order: 2 for curved elements, 1 for straight ones.
        layer: The thickness of the layers along a cylinder, if the user fixed it, in µm.
    """

    size: float
    wall_size: float
    angle: float
    order: int = 2
    layer: float | None = None

    def __repr__(self) -> str:
        """Return the text that fingerprints of stored meshes hash; it must never change."""
        return (
            f"Sizing(size={self.size!r}, wall_size={self.wall_size!r}, angle={self.angle!r}, "
            f"order={self.order!r}, layer={self.layer!r})"
        )

    def scaled(self, factor: float) -> "Sizing":
        """Return the sizing with every limit multiplied by `factor`."""
        layer = None if self.layer is None else factor * self.layer
        sizes = (factor * self.size, factor * self.wall_size, factor * self.angle)
        return Sizing(*sizes, self.order, layer)

    def on_wall(self, radius: Floats | float, gap: Floats | float = np.inf) -> Floats:
        """Return the edge length on a wall of this radius that has another wall `gap` away.

        An edge bulges by h²/(8 r), which must stay a small part of the gap.
        """
        neck = 2.2 * min(self.angle, 0.55) * np.sqrt(radius * gap)
        return np.minimum(np.minimum(self.angle * radius, neck), self.wall_size)

    def in_neck(self, radius: Floats | float, gap: Floats | float) -> Floats:
        """Return the edge length where two cells come close; the flux peaks over √(r gap)."""
        return self.on_wall(radius, 0.42 * gap)


@dataclass(frozen=True)
class Fineness:
    """The accuracy that is wanted of the signal, and the greatest q, in rad/µm.

    Attributes:
        areas: Whether the result depends on the area of the walls, and not just on their shape.
        coarsen: Whether a surface may be simplified if it is far denser than the accuracy needs.
    """

    accuracy: float = 1e-3
    wavenumber: float = 1e-9
    areas: bool = False
    coarsen: bool = False

    def __repr__(self) -> str:
        """Return the text that fingerprints of stored meshes hash; it must never change."""
        values = f"accuracy={self.accuracy!r}, wavenumber={self.wavenumber!r}, areas={self.areas!r}"
        return f"Fineness({values})"


def divide(density: Floats) -> Floats:
    """Divide [0, 1], given the intervals per unit length at evenly spaced samples."""
    places = np.linspace(0, 1, len(density))
    count = np.append(0, np.cumsum(np.diff(places) * (density[1:] + density[:-1]) / 2))
    intervals = max(1, int(np.ceil(count[-1] - 1e-6)))
    return np.asarray(np.interp(np.linspace(0, count[-1], intervals + 1), count, places))


def levels(height: float, sizing: Sizing) -> Floats:
    """Return heights from -height/2 to height/2, which are closer near the caps."""
    distance = np.linspace(0, height / 2, 1001)
    spacing = np.minimum(sizing.size, sizing.wall_size + GROWTH * distance)
    if sizing.layer is not None:
        spacing[:] = sizing.layer
    count = np.append(0, np.cumsum(np.diff(distance) * 2 / (spacing[1:] + spacing[:-1])))
    # One quadratic element has no odd function but x, too few for the ADC along the axis.
    least = 1 if sizing.layer is not None else 2
    layers = max(least, int(np.ceil(2 * count[-1] - 1e-6)))
    marks = np.linspace(-1, 1, layers + 1)
    return np.sign(marks) * (
        height / 2 - np.interp((1 - np.abs(marks)) * count[-1], count, distance)
    )
