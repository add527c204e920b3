"""A tetrahedral mesh or a closed surface that the user brings."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.base import Imported
from spindoctor_fx.geometry.files import mesh_sources, read_file
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.mesh.checks import RawMesh, checked
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.scale import flag_extent
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.files import SUFFIXES
from spindoctor_fx.geometry.surfaces.filling import mesh_surface


class MeshFile(Imported):
    """A mesh of tetrahedra, whose tags are the compartments.

    Or closed surfaces, of which each holds a compartment. They are numbered from the most deeply
    nested, and labelled as `Layers` are. The formats are those of Gmsh, VTK, XDMF, MEDIT, Abaqus,
    DOLFIN, Exodus, TetGen and SpinDoctor, and STL, PLY, OBJ and OFF.

    Attributes:
        file: For a pair of files, either one.
        unit: Of the coordinates.
        tags: The name of the cell array with the tags, if the file has several. For Abaqus, the
            names of element sets, with commas between them.
    """

    kind: Literal["mesh"] = "mesh"
    tags: str | None = None

    def _compile(self) -> "MeshFileShape":
        return MeshFileShape(self)


class MeshFileShape(ImportedShape):
    """The tetrahedra of a file, or those that fill its surfaces."""

    def __init__(self, spec: MeshFile) -> None:
        super().__init__(spec)
        self.tags = spec.tags

    @property
    def _is_stl_or_ply(self) -> bool:
        return self.file.suffix.lower() in SUFFIXES

    def _load(self, scale: float, fineness: Fineness) -> TaggedMesh:
        found = None if self._is_stl_or_ply else read_file(self.file, self.tags)
        if isinstance(found, RawMesh):
            mesh = checked(found)
            flag_extent(self.file, scale * float(np.ptp(mesh.points, axis=0).max()))
        elif self.tags is not None:
            raise InputError("a surface has none; remove it", "geometry.tags")
        else:
            mesh = mesh_surface(self.file, scale)
        return replace(mesh, points=mesh.points * scale)

    def sources(self) -> list[Path]:
        return [self.file] if self._is_stl_or_ply else mesh_sources(self.file)
