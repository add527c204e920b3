"""A tetrahedral mesh that the user brings."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from spindoctor_fx.geometry.imported import Imported
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.mesh.files import mesh_sources, read_mesh
from spindoctor_fx.mesh.tagged import TaggedMesh


class MeshFile(Imported):
    """A mesh from Gmsh, TetGen or SpinDoctor, or in VTU or XDMF. Its tags are the compartments.

    Attributes:
        file: For a pair of files, either one.
        unit: Of the coordinates.
        tags: The name of the cell array with the tags, if a VTU or XDMF file has several.
    """

    kind: Literal["mesh"] = "mesh"
    tags: str | None = None

    def _load(self, scale: float, fineness: Fineness) -> TaggedMesh:
        mesh = read_mesh(self.file, self.tags)
        return replace(mesh, points=mesh.points * scale)

    def _sources(self) -> list[Path]:
        return mesh_sources(self.file)
