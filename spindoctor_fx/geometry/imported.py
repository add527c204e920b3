"""What the geometries that come from a file have in common."""

import contextlib
from abc import abstractmethod
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator

from spindoctor_fx.errors import InputError
from spindoctor_fx.geometry.base import Geometry
from spindoctor_fx.geometry.deform import deformed
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.mesh.anatomy import Anatomy, anatomy_of
from spindoctor_fx.mesh.refine import halved, with_edge_nodes
from spindoctor_fx.mesh.simplex import distortion
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.spec import within
from spindoctor_fx.units import length_unit


def _length_unit(unit: str) -> str:
    length_unit(unit)
    return unit


class Imported(Geometry):
    """A shape from a file, whose flat-faced mesh is the geometry however it is refined."""

    file: Path
    unit: Annotated[str, AfterValidator(_length_unit)] = "um"

    @abstractmethod
    def _load(self, scale: float, fineness: Fineness) -> TaggedMesh:
        """Tetrahedra in µm, given the µm in the file's unit. It flags an implausible size."""

    def _recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        """What the mesh depends on, besides the file and the keys."""
        return ()

    @contextlib.contextmanager
    def _reading(self) -> Iterator[float]:
        """Gives the µm in the file's unit, and blames the file for any fault."""
        try:
            yield length_unit(self.unit)
        except InputError as error:
            raise (error if error.key else within("geometry.file", error)) from None

    def _read(self, fineness: Fineness) -> TaggedMesh:
        with self._reading() as scale:
            return self._load(scale, fineness)

    def _sources(self) -> list[Path]:
        return [self.file]

    def _anatomy(self) -> Anatomy:
        return anatomy_of(self._read(Fineness()))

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
