"""What the shapes that come from a file have in common."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import within
from spindoctor_fx.core.units import length_unit
from spindoctor_fx.geometry.base import Imported
from spindoctor_fx.geometry.deform import deformed
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph, compartment_graph
from spindoctor_fx.geometry.mesh.refine import halved, with_edge_nodes
from spindoctor_fx.geometry.mesh.simplex import distortion
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.shape import Shape
from spindoctor_fx.geometry.sizing import Fineness


class ImportedShape(Shape):
    """A shape from a file, whose flat-faced mesh is the geometry however it is refined."""

    def __init__(self, spec: Imported) -> None:
        super().__init__(spec.bend, spec.twist)
        self.file, self._unit = spec.file, spec.unit

    @abstractmethod
    def _load(self, scale: float, fineness: Fineness) -> TaggedMesh:
        """Tetrahedra in µm, given the µm in the file's unit. It flags an implausible size."""

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        """What the mesh depends on, besides the file and the keys."""
        return ()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[float]:
        """Gives the µm in the file's unit, and blames the file for any fault."""
        try:
            yield length_unit(self._unit)
        except InputError as error:
            raise (error if error.key else within("geometry.file", error)) from None

    def read(self, fineness: Fineness) -> TaggedMesh:
        with self._reading() as scale:
            return self._load(scale, fineness)

    def sources(self) -> list[Path]:
        return [self.file]

    def graph(self) -> CompartmentGraph:
        return compartment_graph(self.read(Fineness()))

    def finished(self, mesh: TaggedMesh, refinements: int) -> TaggedMesh:
        """What was read, refined and deformed."""
        for _ in range(refinements):
            mesh = halved(mesh)
        if self.bend or self.twist:
            mesh = deformed(with_edge_nodes(mesh), self.bend, self.twist)
            if (tangled := int(np.sum(distortion(mesh) <= 0))) > 0:
                raise InputError(
                    f"it turns {tangled} elements inside out; use less, or a smaller mesh.size",
                    "geometry.twist" if self.twist else "geometry.bend",
                )
        return mesh
