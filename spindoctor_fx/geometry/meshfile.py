"""`MeshFile` describes a tetrahedral mesh or a closed surface that the user brings."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.units import length_unit
from spindoctor_fx.geometry.base import Imported
from spindoctor_fx.geometry.files import mesh_sources, read_file
from spindoctor_fx.geometry.imported import ImportedShape, flag_extent
from spindoctor_fx.geometry.mesh.cache import cached_mesh
from spindoctor_fx.geometry.mesh.checks import RawMesh, checked
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.files import SUFFIXES
from spindoctor_fx.geometry.surfaces.filling import mesh_surface_for


class MeshFile(Imported):
    """A file with tetrahedra, whose tags are the compartments, or with closed surfaces.

    Each surface holds a compartment. These are numbered from the most deeply nested, and labelled
    as `Layers` are. The formats are those of Gmsh, VTK, XDMF, MEDIT, Abaqus, DOLFIN, Exodus, TetGen
    and SpinDoctor, and STL, PLY, OBJ and OFF. The file is read when the geometry is first used.

    Attributes:
        file: The path of the file, or of either one of a pair of files.
        unit: The unit of the coordinates, such as "mm". The default is "um".
        tags: The name of the cell array with the tags, if the file has several. For Abaqus, it
            holds the names of element sets, with commas between them.
        twist: The twist about the z axis, in rad/µm.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.

    Examples:
        >>> tissue = sd.MeshFile(file="tissue.vtu", unit="mm", tags="region")
        >>> tissue.file.name, tissue.unit
        ('tissue.vtu', 'mm')
    """

    kind: Literal["mesh"] = "mesh"
    tags: str | None = None

    def _compile(self) -> "MeshFileShape":
        return MeshFileShape(self)


def _limits(fineness: Fineness) -> tuple[Any, ...]:
    """Return what coarsening depends on. That is not q, so any protocol gets the same shape."""
    return (fineness.accuracy, fineness.areas) if fineness.coarsen else ()


class MeshFileShape(ImportedShape):
    """The tetrahedra of a file, or those that fill its surfaces."""

    def __init__(self, spec: MeshFile) -> None:
        super().__init__(spec)
        self.file, self._scale = spec.file, length_unit(spec.unit)
        self.tags, self._is_stl_or_ply = spec.tags, spec.file.suffix.lower() in SUFFIXES
        self._coarsened = False

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        return _limits(fineness) if self._coarsened else ()

    def _load(self, fineness: Fineness) -> TaggedMesh:
        scale = self._scale
        found = None if self._is_stl_or_ply else read_file(self.file, self.tags)
        if isinstance(found, RawMesh):
            mesh = checked(found)
            flag_extent(self.file, scale * float(np.ptp(mesh.points, axis=0).max()))
        elif self.tags is not None:
            raise InputError("a surface has none; remove it", "geometry.tags")
        else:
            keys = (self.file.suffix.lower(), scale, _limits(fineness))
            make = partial(mesh_surface_for, self.file, scale, fineness)
            mesh, self._coarsened = cached_mesh(self.file, self.sources(), keys, make)
        return replace(mesh, points=mesh.points * scale)

    def sources(self) -> list[Path]:
        return [self.file] if self._is_stl_or_ply else mesh_sources(self.file)
