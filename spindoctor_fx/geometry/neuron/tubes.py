"""Build tubes and balls of flat facets, each with the volume of the round one.

A tube is a stack of rings, with a mitre at each bend, so that its facets can be long and few.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.simplex import unit
from spindoctor_fx.geometry.neuron.runs import Run
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.shells import Shell

_TAPER = 0.8
"""A buried end narrows to this over half its radius, so that it does not graze what it is in."""


@dataclass(frozen=True)
class Faceting:
    """The fineness and the orientation of facets.

    Attributes:
        length: The longest edge along a tube, in µm.
        phase: The angle by which the facets are turned, in radians.
    """

    fineness: Fineness
    length: float
    phase: float

    def sides(self, radius: float) -> int:
        """Return the sides of a ring. A facet of angle θ errs by θ⁴ in signal, and θ² in area."""
        accuracy = self.fineness.accuracy
        felt = min(1, (self.fineness.wavenumber * radius) ** 2 / 2)
        angle = min((48 * accuracy / felt) ** 0.25, self.length / radius)
        angle = min(angle, np.sqrt(48 * accuracy)) if self.fineness.areas else angle
        return int(np.clip(np.ceil(2 * np.pi / angle), 8, 256))


def ball(row: Floats, faceting: Faceting) -> Any:
    """Return a ball as one of Manifold's solids, from x, y, z and the radius."""
    from manifold3d import Manifold

    sides = faceting.sides(float(row[3]))
    shape = Manifold.sphere(1, 4 * int(np.ceil(sides / (4 if sides == 8 else 3))))
    size = row[3] * (4 / 3 * np.pi / shape.volume()) ** (1 / 3)
    turned = shape.rotate(np.degrees(faceting.phase) * np.array([1, 2, 3]))
    return turned.scale([size] * 3).translate(row[:3])


def _frames(run: Run, length: float) -> Floats:
    """Return the centre and two half-axes of each ring, (ring, 3, axis)."""
    rows, steps = run.rows, np.diff(run.rows[:, :3], axis=0)
    ways = unit(np.vstack([steps, steps[-1]]))
    first = unit(np.cross(ways[0], np.eye(3)[np.abs(ways[0]).argmin()]))
    spokes = np.array([first, np.cross(ways[0], first)])
    frames = [np.vstack([rows[0, :3], rows[0, 3] * spokes])]
    for index, (way, after, end) in enumerate(zip(ways, ways[1:], rows[1:], strict=False)):
        mitre, span = unit(way + after), np.linalg.norm(steps[index])
        slanted = spokes - np.outer(spokes @ mitre / (way @ mitre), way)
        rings = max(span / length, abs(end[3] - rows[index, 3]) / run.flare)
        marks = np.linspace(0, 1, int(np.ceil(rings)) + 1)[1:]
        start, frame = frames[-1], np.vstack([end[:3], end[3] * slanted])
        taper = 0.5 * rows[index : index + 2, 3] / span
        if index == 0 and run.buried[0] and taper[0] < 0.6 * marks[0]:
            marks = np.append(taper[0], marks)
        if (
            index == len(steps) - 1
            and run.buried[1]
            and taper[1] < 0.6 * np.diff(marks, prepend=0)[-1]
        ):
            marks = np.insert(marks, -1, 1 - taper[1])
        frames += list(start + marks[:, None, None] * (frame - start))
        for mirror in (mitre, after):  # Two reflections carry the spokes on without a twist.
            spokes = spokes - 2 * np.outer(spokes @ mirror, mirror)
    for end in np.array([0, -1])[list(run.buried)]:
        frames[end][1:] *= _TAPER
    return np.array(frames)


def tube(run: Run, faceting: Faceting) -> tuple[Any, Floats]:
    """Return a tube as one of Manifold's solids, and its inner rings by (ring, node, axis).

    Each ring is turned by half a facet. Flat strips would be merged along the whole tube, and Gmsh
    would labour to recover their diagonals.
    """
    frames, sides = _frames(run, faceting.length), faceting.sides(float(run.rows[:, 3].max()))
    step = 2 * np.pi / sides
    # By Simpson's rule, from a ring and from the polygon of twice the sides half-way to the next.
    area = (np.sin(step) + 4 * np.sin(step / 2) * np.cos(step / 4) ** 2) / (3 * step)
    angles = faceting.phase + step * (np.arange(sides) + np.arange(len(frames))[:, None] / 2)
    rings = frames[:, :1] + np.stack([np.cos(angles), np.sin(angles)], 2) @ frames[:, 1:] / np.sqrt(
        area
    )
    here = np.arange(angles.size).reshape(angles.shape)
    beside, ends = np.roll(here, -1, axis=1), np.full((2, sides), here.size) + np.array([[0], [1]])
    triangles = [
        (here[:-1], beside[:-1], here[1:]),
        (beside[:-1], beside[1:], here[1:]),
        (ends[0], beside[0], here[0]),
        (ends[1], here[-1], beside[-1]),
    ]
    corners = np.vstack([np.stack(part, axis=-1).reshape(-1, 3) for part in triangles])
    return Shell(np.vstack([*rings, frames[[0, -1], 0]]), corners).solid(), rings[1:-1]
