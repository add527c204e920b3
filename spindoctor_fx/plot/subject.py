"""A subject gives the figures one view of a result, or of a case that has not been solved."""

import tomllib
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.framed import FramedShape
from spindoctor_fx.geometry.mesh.mirror import within_frame
from spindoctor_fx.geometry.mesh.refine import extruded
from spindoctor_fx.geometry.mesh.sections import level_section
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.result import Result, mesh_of

type Source = Result | Case | Subject


def _first_mesh(case: Case, reduce: bool, warned: bool = False) -> TaggedMesh:
    from spindoctor_fx.driver.preview import first_mesh  # It needs MPI, which charts do not.

    return replace(first_mesh(case, reduce, warned), period=None)


class Subject:
    """What is drawn. Figures that share one also share its mesh, which is read or made once.

    Args:
        warned: Whether meshing a case also warns of its input, as a run does.

    Attributes:
        source: The result or the case.
        keys: The keys of its geometry.
        scale: The factor by which the geometry is larger than its keys and its stored mesh say.
        frame: The lowest and the highest corner of the frame, if the tissue has one.
        mirrored: Whether the results also hold mirror images of the tissue.
    """

    def __init__(self, source: Result | Case, warned: bool = False) -> None:
        self.source, self._warned = source, warned
        self.frame: Floats | None = None
        self.mirrored = False
        self.keys: dict[str, Any]
        if isinstance(source, Case):
            self.keys = dict(source.geometry)
            if isinstance(shape := shape_of(source.geometry), FramedShape):
                self.frame = source.geometry.scale * np.asarray(shape.frame())
        elif isinstance(source, Result):
            attributes = source.dataset.attrs
            self.keys = tomllib.loads(attributes["case"])["geometry"]
            if "frame" in attributes:
                self.frame = np.reshape(attributes["frame"], (2, -1))
                self.mirrored = attributes["copies"] > 1
        else:
            raise InputError("give a Result, or a Case to mesh", "source")
        self.scale: float = self.keys.get("scale", 1)

    @cached_property
    def mesh(self) -> TaggedMesh:
        """The mesh as it is solved, without its period and its mirror images."""
        if isinstance(self.source, Case):
            return _first_mesh(self.source, reduce=True, warned=self._warned)
        mesh = replace(mesh_of(self.source), period=None).scaled(self.scale)
        return within_frame(mesh, self.frame) if self.mirrored and self.frame is not None else mesh

    @property
    def downward(self) -> bool:
        """Whether y grows towards the bottom of a flat figure, as it does in an image."""
        return bool(self.keys["kind"] == "image")

    @property
    def deformed(self) -> bool:
        """Whether the tissue is bent or twisted."""
        return bool(self.keys.get("bend") or self.keys.get("twist"))

    @property
    def cylinders(self) -> bool:
        """Whether the tissue is made of straight generated cylinders."""
        return self.keys.get("shape") == "cylinder" and not self.deformed

    @property
    def prisms(self) -> bool:
        """Whether the tissue is the same at every z."""
        if self.keys["kind"] in ("layers", "cells"):
            return self.cylinders
        if isinstance(self.source, Result):
            return bool(self.source.run.get("reduced"))
        return self.mesh.dimension == 2

    def is_flat(self, wish: bool | None) -> bool:
        """Tell whether to draw a cross-section: as wished, or else if the tissue was given so."""
        if wish and not self.prisms:
            raise InputError("this geometry changes along z, so it has no one section", "flat")
        return self.prisms and not self.cylinders if wish is None else wish

    def section(self) -> TaggedMesh:
        """Return the triangles of tissue that is the same at every z."""
        return self.mesh if self.mesh.dimension == 2 else level_section(self.mesh)

    def solid(self) -> TaggedMesh:
        """Return the tetrahedra. A cross-section that was solved becomes one layer of them."""
        if isinstance(self.source, Case) and self.cylinders:
            return _first_mesh(self.source, reduce=False)
        if self.mesh.dimension == 3:
            return self.mesh
        height = self.scale * (self.keys.get("height") or 1)
        return extruded(self.mesh, np.array([-0.5, 0.5]) * height)


def subject_of(source: Source) -> Subject:
    """Return the subject of a result or a case."""
    return source if isinstance(source, Subject) else Subject(source)
