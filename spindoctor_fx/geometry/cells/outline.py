"""The outer wall of the space around cylinders, seen from above."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.cells.layout import Layout


@dataclass(frozen=True, eq=False)
class Arc:
    """Part of a circle, from the angle `start` through the signed angle `sweep`."""

    centre: Floats
    radius: float
    start: float = 0.0
    sweep: float = 2 * np.pi

    @property
    def length(self) -> float:
        return self.radius * abs(self.sweep)

    def at(self, fractions: Floats) -> Floats:
        angles = self.start + self.sweep * fractions
        return self.centre + self.radius * np.column_stack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True, eq=False)
class Line:
    first: Floats
    last: Floats
    radius: float = np.inf

    @property
    def length(self) -> float:
        return float(np.linalg.norm(self.last - self.first))

    def at(self, fractions: Floats) -> Floats:
        return self.first + fractions[:, None] * (self.last - self.first)


def outline(layout: Layout) -> list[Arc | Line]:
    """Anticlockwise. A tight wrap is what a ball cannot reach as it rolls around enlarged cells.

    The convex hull is the same for a ball without bound.
    """
    if layout.wrap == "box":
        corners = layout.box[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]
        return [Line(corners[i - 1], corners[i]) for i in range(4)]
    packing = layout.enlarged
    centres, radii = packing.centres, packing.radii
    if len(radii) == 1:
        return [Arc(centres[0], radii[0])]
    ball = packing.rolling_radius() if layout.wrap == "tight" else np.inf
    cell, angle = int(np.argmax(centres[:, 0] + radii)), 0.0
    pieces: list[Arc | Line] = []
    passed: dict[tuple[int, int], int] = {}
    while True:
        offsets = centres - centres[cell]
        apart = np.where(np.arange(len(radii)) == cell, np.nan, np.linalg.norm(offsets, axis=1))
        rise = radii - radii[cell]
        cosine = (apart - rise**2 / apart) / (2 * (radii[cell] + ball)) - rise / apart
        bearing = np.arctan2(offsets[:, 1], offsets[:, 0])
        meeting = bearing - np.arccos(np.where(np.abs(cosine) < 1, cosine, np.nan))
        sweeps = (meeting - angle + 1e-9) % (2 * np.pi) - 1e-9
        # Of cells that the ball meets at once, such as those in a row, go to the one furthest on.
        tied = np.flatnonzero(sweeps < np.nanmin(sweeps) + 1e-9)
        following = int(tied[np.argmax(np.sin(bearing - meeting)[tied] * apart[tied])])
        pieces.append(Arc(centres[cell], radii[cell], angle, max(sweeps[following], 0)))
        if (cell, following) in passed:
            return pieces[passed[cell, following] :]
        passed[cell, following] = len(pieces)
        angle = meeting[following]
        normal = np.array([np.cos(angle), np.sin(angle)])
        if np.isinf(ball):
            pieces.append(Line(*(centres[i] + radii[i] * normal for i in (cell, following))))
        else:
            resting = centres[cell] + (radii[cell] + ball) * normal
            landing = float(np.arctan2(*(resting - centres[following])[::-1]))
            pieces.append(Arc(resting, ball, angle + np.pi, -((angle - landing) % (2 * np.pi))))
            angle = landing
        cell = following
