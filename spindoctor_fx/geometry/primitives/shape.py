"""Bodies as a `Shape`: sized beforehand if they are smooth, and otherwise refined adaptively."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, SimulationError, suggest, warn
from spindoctor_fx.geometry.base import Geometry
from spindoctor_fx.geometry.cells.packing import NARROWEST
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.measures import Wall
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.primitives.arrangement import Arrangement
from spindoctor_fx.geometry.primitives.bodies import Body
from spindoctor_fx.geometry.primitives.mending import mended, tangles
from spindoctor_fx.geometry.primitives.meshing import mesh_bodies
from spindoctor_fx.geometry.primitives.sizes import Samples, wall_samples
from spindoctor_fx.geometry.shape import Shape
from spindoctor_fx.geometry.sizing import Fineness, Sizing

MOST_ELEMENTS = 2_000_000
"""The limit on a first mesh that is refined adaptively. It has about three million unknowns."""

_THINNEST = 1e-6
"""The least thickness of a body over the extent of all, which Gmsh's tolerances must resolve."""

_TRIALS = 8

_VOLUME_ERROR = 4e-3
"""Times the angle⁴, the part of a volume that mending may change: a quarter of the accuracy."""

_FIRST_BULK = 20_000
"""The elements that a first mesh spends on the wavelength. Any more are left to bisection."""


class Compartments:
    """The bodies that bound the simulated compartments.

    Attributes:
        labels: The label of each simulated compartment, by its number.
        left_out: The numbers and labels of the others.
        bodies: The bodies that matter, by number. Each takes its space from those before it.
        volume: The simulated volume in µm³, roughly if bodies cross.
    """

    def __init__(
        self, arrangement: Arrangement, given: Sequence[str | None], only: Sequence[str] | None
    ) -> None:
        self.arrangement = arrangement
        names = [a or b for a, b in zip(given, arrangement.default_labels(), strict=True)]
        for label in (label for label in only or () if label not in names):
            cure = suggest(label, sorted(set(names)))
            raise InputError(f"this geometry has no {label!r}; {cure}", "geometry.only")
        kept = {index for index, name in enumerate(names) if only is None or name in only}
        self.labels = {index + 1: names[index] for index in sorted(kept)}
        absent = set(range(len(names))) - kept
        self.left_out = frozenset(text for i in absent for text in (str(i + 1), names[i]))
        self.bodies = {
            index + 1: arrangement.bodies[index]
            for index in arrangement.order
            if kept.intersection([index, *arrangement.hosts[index]])
        }
        volumes = np.array([body.volume for body in arrangement.bodies])
        own = volumes.copy()
        for index, parent in arrangement.parents.items():
            own[parent] -= volumes[index]
        self.volume = float(np.maximum(own, NARROWEST * volumes)[list(kept)].sum())

    def warn(self) -> None:
        """Say which bodies are not quite as they were given."""
        if shrunk := sorted(index + 1 for index in self.arrangement.shrunk):
            warn(
                f"shape(s) {', '.join(map(str, shrunk[:10]))}{', ...' * (len(shrunk) > 10)} touch "
                f"others in a point or a line; they are shrunk to leave gaps of {NARROWEST:.1%} of "
                "their radius. For a membrane between two shapes, let them overlap"
            )

    def count(self, sizing: Sizing) -> float:
        """Estimate the elements of `mesh`. The factors fit meshes of random arrangements."""
        samples = wall_samples(list(self.bodies.values()), self.volume, sizing)
        triangles = np.sum(samples.areas / (0.43 * samples.sizes**2))
        return float(4.2 * self.volume / sizing.size**3 + 6 * triangles)

    def mesh(self, sizing: Sizing) -> TaggedMesh:
        """Mesh the compartments; again, differently and more finely, while that fails."""
        failures, finer_at = 0, list[Samples]()
        for _ in range(_TRIALS):
            finer = sizing.scaled(0.85 ** (failures // 2))
            walls = wall_samples(list(self.bodies.values()), self.volume, finer)
            samples = Samples.joined([walls, *finer_at])
            try:
                mesh = mesh_bodies(self.bodies, self.labels, samples, finer, failures)
            except SimulationError as error:
                failures, reason = failures + 1, str(error).partition(";")[0]
                continue
            if sound := mended(mesh, _VOLUME_ERROR * sizing.angle**4, patient=len(finer_at) > 1):
                return sound
            finer_at.append(tangles(mesh))
            reason = f"elements tangle near {finer_at[-1].points[0].round(3).tolist()}"
        raise SimulationError(
            f"the shapes could not be meshed: {reason}; where surfaces nearly coincide, move "
            "them apart or let them overlap more"
        )


class NestedSpheres(GeneratedShape):
    """Spheres that do not cross. The magnetization is smooth, so sizes can be chosen beforehand."""

    def __init__(self, spec: Geometry, compartments: Compartments) -> None:
        super().__init__(spec)
        self._compartments = compartments

    def graph(self) -> CompartmentGraph:
        found = self._compartments
        found.warn()
        pairs = [(a + 1, b + 1) for a, b in found.arrangement.parents.items()]
        shared = [pair for pair in pairs if all(number in found.labels for number in pair)]
        return CompartmentGraph.of(found.labels, shared, found.left_out)

    def round_cells(self) -> tuple[Floats, Floats]:
        bodies = self._compartments.arrangement.bodies
        return np.array([b.centre for b in bodies]), np.array([b.reach for b in bodies])

    def walls(self) -> list[Wall]:
        found = self._compartments
        around = {a + 1: found.labels.get(b + 1) for a, b in found.arrangement.parents.items()}
        return [
            Wall.round(body.centre, body.reach, found.labels.get(number), around.get(number))
            for number, body in found.bodies.items()
        ]

    def reach(self) -> float:
        bodies = self._compartments.bodies.values()
        return max(float(np.linalg.norm(body.centre)) + body.reach for body in bodies)

    def typical_radius(self) -> float:
        radii = np.sort([body.reach for body in self._compartments.bodies.values()])
        return float(radii[len(radii) // 2])

    def count_undeformed(self, sizing: Sizing) -> float:
        return self._compartments.count(sizing)

    def undeformed_mesh(self, sizing: Sizing) -> TaggedMesh:
        return self._compartments.mesh(sizing)


class FreeBodies(ImportedShape):
    """Bodies with edges, tips or crossings, whose error only an estimate can tell.

    The first mesh has the geometry to the accuracy, since bisection follows its curved elements.
    """

    def __init__(self, spec: Geometry, compartments: Compartments) -> None:
        super().__init__(spec)
        self._compartments = compartments

    def _sizing(self, fineness: Fineness) -> Sizing:
        """Return the angle of generated shapes, and edges that just hold the shortest wave."""
        coarse = (4.2 * self._compartments.volume / _FIRST_BULK) ** (1 / 3)
        size = max(1.5 / fineness.wavenumber, coarse)
        return Sizing(size, size, min(0.7, 0.5 * (fineness.accuracy / 1e-3) ** 0.25))

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        return (self._sizing(fineness),)

    def _load(self, fineness: Fineness) -> TaggedMesh:
        sizing = self._sizing(fineness)
        if (count := self._compartments.count(sizing)) > MOST_ELEMENTS:
            raise InputError(
                f"these surfaces take about {count:.1e} elements, and the limit is "
                f"{MOST_ELEMENTS:.0e}; use fewer or less slender shapes, wider gaps, or a coarser "
                "solver.accuracy",
                "geometry.shape",
            )
        self._compartments.warn()
        return self._compartments.mesh(sizing)

    def graph_of(self, mesh: TaggedMesh) -> CompartmentGraph:
        return replace(super().graph_of(mesh), left_out=self._compartments.left_out)


def compiled(
    spec: Geometry, bodies: Sequence[Body], labels: Sequence[str | None], only: Sequence[str] | None
) -> Shape:
    """Return the shape of these bodies. A label of None is chosen by the nesting."""
    corners = [body.centre + side * body.reach for body in bodies for side in (-1, 1)]
    extent = float(np.ptp(corners, axis=0).max())
    for number, body in enumerate(bodies, start=1):
        if (thickness := 2 * body.half.min()) < _THINNEST * extent:
            raise InputError(
                f"is {thickness:.3g} µm thick, in a geometry that is {extent:.3g} µm across; check "
                "the units, or remove it",
                f"geometry.shape[{number}]",
            )
    arrangement = Arrangement(bodies)
    smooth = all(body.spherical for body in bodies) and not arrangement.crossing
    return (NestedSpheres if smooth else FreeBodies)(spec, Compartments(arrangement, labels, only))
