"""Imported shapes are read from a file, and then refined and deformed."""

from abc import abstractmethod
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.spec import within
from spindoctor_fx.geometry.base import Geometry
from spindoctor_fx.geometry.mesh.bisection import within_half_a_period
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph, compartment_graph
from spindoctor_fx.geometry.mesh.pinches import without_pinches
from spindoctor_fx.geometry.mesh.refine import halved, with_edge_nodes
from spindoctor_fx.geometry.mesh.simplex import distortion
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.shape import Shape
from spindoctor_fx.geometry.sizing import Fineness

SCALED_UNIT = 'or for voxels their size, as in "8 nm"'


class ImportedShape(Shape):
    """A shape whose first mesh is the geometry, however that mesh is refined.

    The mesh has tetrahedra; or triangles, as the cross-section of endless prisms along z.

    Attributes:
        height: For a cross-section, the length of the prisms that volumes are given for, in µm.
    """

    height = 1.0

    def __init__(self, spec: Geometry) -> None:
        super().__init__(spec.bend, spec.twist)

    @abstractmethod
    def _load(self, fineness: Fineness) -> TaggedMesh:
        """Return the mesh in µm. Flag an implausible size."""

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        """Return what the mesh that was last read depends on, besides the files and the keys."""
        return ()

    def read(self, fineness: Fineness) -> TaggedMesh:
        """Return the mesh in µm. A fault that names no key is blamed on the file."""
        try:
            mesh = self._load(fineness)
        except InputError as error:
            raise (error if error.key else within("geometry.file", error)) from None
        if mesh.dimension == 2 and (self.bend or self.twist):
            raise InputError(
                "cannot deform the endless prisms of a cross-section; remove it",
                "geometry.bend" if self.bend else "geometry.twist",
            )
        mesh = within_half_a_period(mesh)
        return without_pinches(mesh) if mesh.cells.shape[1] == 3 else mesh

    def graph(self) -> CompartmentGraph:
        return self.graph_of(self.read(Fineness()))

    def graph_of(self, mesh: TaggedMesh) -> CompartmentGraph:
        """Return the compartments and interfaces of a mesh from `read`."""
        return compartment_graph(mesh)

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


def flag_extent(path: Path, extent: float, enlargement: float = 1) -> None:
    """Warn if a shape `extent` µm across is, once enlarged, far smaller or larger than cells."""
    if 0.3 <= extent * enlargement <= 5000:
        return
    if enlargement != 1:
        warn(
            f"{path} is {extent * enlargement:.3g} µm across with geometry.scale = "
            f"{enlargement:g}, which is implausible; check that and geometry.unit"
        )
        return
    meant = "nm" if extent > 1 else "m" if extent < 1.5e-3 else "mm"
    warn(
        f"{path} is {extent:.3g} µm across, which is implausible; if its coordinates are in "
        f'{meant}, set geometry.unit = "{meant}"' + (f", {SCALED_UNIT}" if meant == "nm" else "")
    )
