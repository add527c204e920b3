"""A tetrahedral mesh that the user brings."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator

from spindoctor_fx.errors import InputError
from spindoctor_fx.geometry.base import Geometry
from spindoctor_fx.geometry.deform import deformed
from spindoctor_fx.mesh.anatomy import Anatomy, anatomy_of
from spindoctor_fx.mesh.files import mesh_sources, read_mesh
from spindoctor_fx.mesh.refine import halved, with_edge_nodes
from spindoctor_fx.mesh.simplex import distortion
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.spec import within
from spindoctor_fx.units import conversion


def _length_unit(unit: str) -> str:
    conversion(unit, "µm")
    return unit


class MeshFile(Geometry):
    """A mesh from Gmsh, TetGen or SpinDoctor, or in VTU or XDMF. Its tags are the compartments.

    Attributes:
        file: For a pair of files, either one.
        unit: Of the coordinates.
        tags: The name of the cell array with the tags, if a VTU or XDMF file has several.
    """

    kind: Literal["mesh"] = "mesh"
    file: Path
    unit: Annotated[str, AfterValidator(_length_unit)] = "um"
    tags: str | None = None

    def _read(self) -> TaggedMesh:
        try:
            mesh = read_mesh(self.file, self.tags)
        except InputError as error:
            raise (error if error.key else within("geometry.file", error)) from None
        return replace(mesh, points=mesh.points * conversion(self.unit, "µm"))

    def _sources(self) -> list[Path]:
        return mesh_sources(self.file)

    def _anatomy(self) -> Anatomy:
        return anatomy_of(self._read())

    def _finished(self, mesh: TaggedMesh, halvings: int) -> TaggedMesh:
        """What was read, refined and deformed."""
        for _ in range(halvings):
            mesh = halved(mesh)
        if self.bend or self.twist:
            mesh = deformed(with_edge_nodes(mesh), self.bend, self.twist)
            if (tangled := int(np.sum(distortion(mesh) <= 0))) > 0:
                raise InputError(
                    f"it turns {tangled} elements inside out; use less, or a smaller mesh.size",
                    "geometry.twist" if self.twist else "geometry.bend",
                )
        return mesh
