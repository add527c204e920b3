"""Imported shapes are read from a file, and then refined and deformed."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.spec import within
from spindoctor_fx.core.units import length_unit
from spindoctor_fx.geometry.base import Imported
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph, compartment_graph
from spindoctor_fx.geometry.mesh.refine import halved, with_edge_nodes
from spindoctor_fx.geometry.mesh.simplex import distortion
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.shape import Shape
from spindoctor_fx.geometry.sizing import Fineness

SCALED_UNIT = 'or for voxels their size, as in "8 nm"'


class ImportedShape(Shape):
    """A shape from a file, whose flat-faced mesh is the geometry however it is refined."""

    def __init__(self, spec: Imported) -> None:
        super().__init__(spec.bend, spec.twist)
        self.file, self._unit = spec.file, spec.unit

    @abstractmethod
    def _load(self, scale: float, fineness: Fineness) -> TaggedMesh:
        """Return tetrahedra in µm, given the µm in the file's unit. Flag an implausible size."""

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        """Return what the mesh that was last read depends on, besides the file and the keys."""
        return ()

    def read(self, fineness: Fineness) -> TaggedMesh:
        """Return the file's tetrahedra in µm. A fault that names no key is blamed on the file."""
        try:
            return self._load(length_unit(self._unit), fineness)
        except InputError as error:
            raise (error if error.key else within("geometry.file", error)) from None

    def sources(self) -> list[Path]:
        return [self.file]

    def graph(self) -> CompartmentGraph:
        return compartment_graph(self.read(Fineness()))

    def finished(self, mesh: TaggedMesh, refinements: int) -> TaggedMesh:
        """Refine a mesh from `read` uniformly, and then bend and twist it."""
        for _ in range(refinements):
            mesh = halved(mesh)
        if self.bend or self.twist:
            mesh = self.deformed(with_edge_nodes(mesh))
            if (tangled := int(np.sum(distortion(mesh) <= 0))) > 0:
                raise InputError(
                    f"it turns {tangled} elements inside out; use less, or a smaller mesh.size",
                    "geometry.twist" if self.twist else "geometry.bend",
                )
        return mesh


def flag_extent(path: Path, extent: float) -> None:
    """Warn if a shape that is `extent` µm across is far smaller or larger than cells are."""
    if 0.3 <= extent <= 5000:
        return
    meant = "nm" if extent > 1 else "m" if extent < 1.5e-3 else "mm"
    warn(
        f"{path} is {extent:.3g} µm across, which is implausible; if its coordinates are in "
        f'{meant}, set geometry.unit = "{meant}"' + (f", {SCALED_UNIT}" if meant == "nm" else "")
    )
