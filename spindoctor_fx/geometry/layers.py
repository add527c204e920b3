"""`Layers` describes concentric cylinders and spheres."""

import itertools
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import ONE_OR_MORE
from spindoctor_fx.core.units import Length
from spindoctor_fx.geometry import mesher
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.measures import Wall
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.shape import layer_label
from spindoctor_fx.geometry.sizing import GROWTH, Sizing


class Layers(Generated):
    """Concentric cylinders or spheres, whose layers are numbered from 1 at the centre.

    One layer has the label "out"; two have "in" and "out"; of more, the last is "ecs".

    Attributes:
        shape: The shape of the layers, "cylinder" or "sphere".
        radii: The outer radius of each layer, in µm.
        height: The height of cylinders, in µm. Their ends reflect.
        twist: The twist about the z axis, in rad/µm.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.

    Examples:
        >>> axon = sd.Layers(shape="cylinder", radii=["800 nm", 1], height=10)
        >>> axon.radii
        (0.8, 1.0)
    """

    kind: Literal["layers"] = "layers"
    radii: Annotated[tuple[Length, ...], Field(min_length=1), ONE_OR_MORE]

    @model_validator(mode="after")
    def _check_radii(self) -> Self:
        if any(outer < inner * (1 + 1e-4) for inner, outer in itertools.pairwise(self.radii)):
            raise InputError(
                f"must rise from the centre, each by 0.01% or more; got {list(self.radii)}",
                "radii",
            )
        return self

    def _compile(self) -> "LayeredShape":
        return LayeredShape(self)


class LayeredShape(GeneratedShape):
    """Concentric layers, which Gmsh meshes with sizes that grow away from the walls."""

    def __init__(self, spec: Layers) -> None:
        super().__init__(spec)
        self.radii = spec.radii
        self._labels = {n: layer_label(n, len(self.radii)) for n in range(1, len(self.radii) + 1)}

    def graph(self) -> CompartmentGraph:
        return CompartmentGraph.of(self._labels, itertools.pairwise(self._labels))

    def reach(self) -> float:
        return self.radii[-1]

    def typical_radius(self) -> float:
        return self.radii[-1]

    def round_cells(self) -> tuple[Floats, Floats]:
        return np.zeros((len(self.radii), self.dimension)), np.array(self.radii)

    def walls(self) -> list[Wall]:
        return [
            Wall.round(np.zeros(self.dimension), radius, self._labels[n], self._labels.get(n + 1))
            for n, radius in enumerate(self.radii, start=1)
        ]

    def _wall_sizes(self, sizing: Sizing) -> Floats:
        gaps = np.diff([-np.inf, *self.radii, np.inf])
        if self.height is None:  # Triangles are uneven, and their longest edges set the error.
            sizing = replace(sizing, angle=0.8 * sizing.angle)
        return sizing.on_wall(np.array(self.radii), np.minimum(gaps[1:], gaps[:-1]))

    def count_undeformed(self, sizing: Sizing) -> float:
        radii, walls = np.array(self.radii), self._wall_sizes(sizing)
        r = np.linspace(0, radii[-1], 2001)
        size = np.minimum(sizing.size, (walls + GROWTH * np.abs(r[:, None] - radii)).min(axis=1))
        if self.height:
            return float(np.trapezoid(2 * np.pi * r / (0.43 * size**2), r) + 6 * sum(radii / walls))
        bulk = np.trapezoid(4 * np.pi * r**2 / (0.24 * size**3), r)
        return float(bulk + 45 * np.sum((radii / walls) ** 2))

    def undeformed_mesh(self, sizing: Sizing) -> TaggedMesh:
        dimension = self.dimension
        # In units of the outer radius, since OpenCASCADE's tolerances are absolute.
        scale = self.radii[-1]
        radii, walls = np.array(self.radii) / scale, self._wall_sizes(sizing) / scale
        with mesher.session({"Mesh.MeshSizeMax": sizing.size / scale}) as gmsh:
            occ, field = gmsh.model.occ, gmsh.model.mesh.field
            if dimension == 2:
                shapes = [(2, occ.addDisk(0, 0, 0, radius, radius)) for radius in radii]
            else:
                shapes = [(3, occ.addSphere(0, 0, 0, radius)) for radius in radii]
            parts = occ.fragment(shapes, [])[1] if len(shapes) > 1 else [shapes]
            occ.synchronize()
            regions: dict[int, int] = {}
            for number, part in enumerate(parts, start=1):
                regions |= {tag: number for _, tag in part if tag not in regions}
            rules = [field.add("MathEval") for _ in radii]
            for rule, radius, wall in zip(rules, radii, walls, strict=True):
                distance = f"Abs(Sqrt(x*x + y*y + z*z) - {radius:.12f})"
                field.setString(rule, "F", f"{wall:.12f} + {GROWTH} * {distance}")
            mesher.follow_least(gmsh, rules)
            mesh = mesher.generate(gmsh, dimension, sizing.order, regions, self._labels)
        return TaggedMesh(mesh.points * scale, mesh.cells, mesh.tags, mesh.labels)
