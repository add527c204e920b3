"""A tetrahedral mesh or a closed surface that the user brings."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from spindoctor_fx.errors import InputError
from spindoctor_fx.geometry.imported import Imported
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.files import SUFFIXES
from spindoctor_fx.geometry.surfaces.filling import mesh_surface
from spindoctor_fx.mesh.files import mesh_sources, read_mesh
from spindoctor_fx.mesh.tagged import TaggedMesh


class MeshFile(Imported):
    """A mesh from Gmsh, TetGen or SpinDoctor, or in VTU or XDMF. Its tags are the compartments.

    Or closed surfaces in STL or PLY, of which each holds a compartment. They are numbered from
    the most deeply nested, and labelled as `Layers` are.

    Attributes:
        file: For a pair of files, either one.
        unit: Of the coordinates.
        tags: The name of the cell array with the tags, if a VTU or XDMF file has several.
    """

    kind: Literal["mesh"] = "mesh"
    tags: str | None = None

    @property
    def _is_surface(self) -> bool:
        return self.file.suffix.lower() in SUFFIXES

    def _load(self, scale: float, fineness: Fineness) -> TaggedMesh:
        if self._is_surface and self.tags is not None:
            raise InputError("a surface has none; remove it", "geometry.tags")
        mesh = mesh_surface(self.file) if self._is_surface else read_mesh(self.file, self.tags)
        return replace(mesh, points=mesh.points * scale)

    def _sources(self) -> list[Path]:
        return [self.file] if self._is_surface else mesh_sources(self.file)
