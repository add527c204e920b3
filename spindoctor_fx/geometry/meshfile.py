"""`MeshFile` describes a mesh or the closed surfaces that the user brings."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.units import Length
from spindoctor_fx.geometry.base import CellFiles
from spindoctor_fx.geometry.ecs.filling import ECS
from spindoctor_fx.geometry.ecs.shape import ImportedCells
from spindoctor_fx.geometry.files import mesh_sources, read_file
from spindoctor_fx.geometry.files.elements import Block, assemble
from spindoctor_fx.geometry.files.sections import is_section
from spindoctor_fx.geometry.imported import flag_extent
from spindoctor_fx.geometry.mesh.cache import Made, cached_mesh
from spindoctor_fx.geometry.mesh.checks import RawMesh, checked
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.files import SUFFIXES, read_surface
from spindoctor_fx.geometry.surfaces.filling import mesh_surfaces


class MeshFile(CellFiles):
    """A file with tetrahedra, whose tags are the compartments, or with closed surfaces.

    A mesh of triangles in the plane of x and y is the cross-section of endless prisms along z.

    Each surface holds a compartment. These are numbered from the most deeply nested, and labelled
    as `Layers` are. The formats are those of Gmsh, VTK, XDMF, MEDIT, Abaqus, DOLFIN, Exodus, TetGen
    and SpinDoctor, and STL, PLY, OBJ and OFF. The file is read when the geometry is first used.

    Attributes:
        file: The path of the file, or of either one of a pair of files. Surfaces may come as
            a list of files, or as a pattern such as "cells/*.ply".
        unit: The unit of the coordinates, such as "mm". The default is "um".
        tags: The name of the cell array with the tags, if the file has several. For Abaqus, it
            holds the names of element sets, with commas between them.
        height: For a cross-section, the length of the prisms, in µm. It only scales the volumes.
        join: Whether closed surfaces that overlap become one cell. Nested ones stay nested.
        ecs: The outer wall of an extra-cellular space around the cells: "none", "box",
            "convex_hull" or "tight". That space is the last compartment, labelled "ecs".
        ecs_gap: The gap from the cells to that wall. For a box it is in units of the cells'
            greatest extent, and otherwise of their mean radius, as balls of equal volume.
        only: The labels to simulate. The others keep their numbers, as closed holes.
        twist: The twist about the z axis, in rad/µm.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.

    Examples:
        >>> tissue = sd.MeshFile(file="tissue.vtu", unit="mm", tags="region")
        >>> tissue.file.name, tissue.unit
        ('tissue.vtu', 'mm')
    """

    kind: Literal["mesh"] = "mesh"
    tags: str | None = None
    height: Length | None = None

    def _compile(self) -> "MeshFileShape":
        return MeshFileShape(self)


def _limits(fineness: Fineness) -> tuple[Any, ...]:
    """Return what coarsening depends on. That is not q, so any protocol gets the same shape."""
    return (fineness.accuracy, fineness.areas) if fineness.coarsen else ()


class MeshFileShape(ImportedCells):
    """The elements of a file, or the tetrahedra that fill the surfaces of one or more."""

    def __init__(self, spec: MeshFile) -> None:
        super().__init__(spec)
        self.tags, self._given_height = spec.tags, spec.height
        self.height = spec.height or self.height
        self._coarsened = False

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        return _limits(fineness) if self._coarsened else ()

    def sources(self) -> list[Path]:
        return [source for file in self.files for source in _sources(file)]

    def _cells(self, files: list[Path], fineness: Fineness) -> TaggedMesh:
        first = files[0]
        found = None if len(files) > 1 or _is_stl_or_ply(first) else read_file(first, self.tags)
        if isinstance(found, RawMesh):
            mesh = self._checked(found)
        elif self.tags is not None:
            raise InputError("a surface has none; remove it", "geometry.tags")
        else:
            mesh = self._filled(files, fineness)
        self._refuse_height(mesh.dimension)
        return replace(mesh, points=mesh.points * self.scale)

    def _refuse_height(self, dimension: int) -> None:
        if dimension == 3 and self._given_height is not None:
            raise InputError(
                "only a mesh in two dimensions takes one; remove it", "geometry.height"
            )

    def _checked(self, raw: RawMesh) -> TaggedMesh:
        if self.spec.join:
            raise InputError(
                f"only closed surfaces can be joined, and {raw.path} is a mesh of elements; "
                "remove it",
                "geometry.join",
            )
        mesh = checked(raw)
        flag_extent(
            raw.path, self.scale * float(np.ptp(mesh.points, axis=0).max()), self.spec.scale
        )
        return mesh

    def _filled(self, files: list[Path], fineness: Fineness) -> TaggedMesh:
        wrapped, join = self.spec.ecs != "none", self.spec.join
        if wrapped:  # Water may cross the walls, at a rate that follows their area.
            fineness = replace(fineness, areas=True)

        def make() -> Made:
            surfaces = [(file, *read_surface(file)) for file in files]
            if len(files) == 1 and is_section(files[0], surfaces[0][1][np.unique(surfaces[0][2])]):
                return self._checked(_section(*surfaces[0])), False
            self._refuse_height(3)
            return mesh_surfaces(surfaces, self.scale, fineness, join, self.spec.scale)

        keys = [files[0].suffix.lower(), self.scale, _limits(fineness), *["join"] * join]
        keys += [str(files)] * (len(files) > 1)  # The cache renames only one file in its warnings.
        keys += [self.spec.scale] * (self.spec.scale != 1)  # The cached warnings depend on it.
        sources = [source for file in files for source in _sources(file)]
        mesh, self._coarsened = cached_mesh(files[0], sources, keys, make)
        if wrapped:  # A third level of nesting is then part of the cell.
            labels = {n: "out" if label == ECS else label for n, label in mesh.labels.items()}
            return replace(mesh, labels=labels)
        return mesh


def _section(path: Path, points: Floats, triangles: Ints) -> RawMesh:
    """Return the cross-section in a flat STL or PLY file, whose faces may each have their nodes."""
    block = Block(np.arange(len(triangles)) + 1, triangles, np.zeros(len(triangles)))
    return replace(
        assemble(path, points[:, :2], np.arange(len(points)), [block], {}), partitioned=True
    )


def _is_stl_or_ply(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def _sources(path: Path) -> list[Path]:
    return [path] if _is_stl_or_ply(path) else mesh_sources(path)
