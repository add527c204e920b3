"""Tissue that a rectangular frame cuts out, such as an image, and what lies beyond that frame."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.spec import WORD
from spindoctor_fx.geometry.base import Geometry, Only
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.geometry.mesh.mirror import mirror_period
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness


class Framed(Geometry):
    """The keys of tissue within a frame.

    Attributes:
        only: The labels to simulate. The others keep their numbers, as closed holes.
        boundary: What the frame is: a reflecting "wall"; a "mirror", beyond which the tissue goes
            on as its mirror image; or "periodic", beyond which it repeats.
    """

    only: Only | None = None
    boundary: Annotated[Literal["wall", "mirror", "periodic"], WORD] = "wall"

    @model_validator(mode="after")
    def _check_boundary(self) -> Self:
        if self.boundary != "wall" and (self.bend or self.twist):
            raise InputError(
                "cannot deform endless tissue; remove it", "bend" if self.bend else "twist"
            )
        return self


class FramedShape(ImportedShape):
    """Tissue within a frame. A subclass fills the frame; this leaves out labels and mirrors it."""

    def __init__(self, spec: Framed) -> None:
        super().__init__(spec)
        self._only, self._boundary = spec.only, spec.boundary

    @abstractmethod
    def frame(self) -> Floats:
        """Return the lowest and the highest corner in µm, as rows of two or three coordinates."""

    @abstractmethod
    def labels(self) -> dict[int, str]:
        """Return the label of each compartment number, also of those that are left out."""

    @abstractmethod
    def _fill(self, fineness: Fineness) -> TaggedMesh:
        """Mesh at least the `chosen` compartments, in µm.

        For a periodic boundary the mesh has a period. Otherwise the nodes on the frame lie
        exactly in its planes.
        """

    @property
    def periodic(self) -> bool:
        return self._boundary != "wall"

    @property
    def copies(self) -> int:
        return 2 ** self.frame().shape[1] if self._boundary == "mirror" else 1

    def chosen(self) -> dict[int, str]:
        """Return the labels of the compartments that are simulated, by their numbers."""
        labels = self.labels()
        for label in set(self._only or ()) - (present := set(labels.values())):
            raise InputError(
                f"this geometry has no {label!r}; {suggest(label, sorted(present))}",
                "geometry.only",
            )
        return {n: label for n, label in labels.items() if label in (self._only or present)}

    def _load(self, fineness: Fineness) -> TaggedMesh:
        chosen, mesh = self.chosen(), self._fill(fineness)
        kept = np.isin(mesh.tags, list(chosen))
        part = TaggedMesh.compact(mesh.points, mesh.cells[kept], mesh.tags[kept], chosen)
        if self._boundary == "mirror":
            return mirror_period(part, self.frame())
        return replace(part, period=mesh.period)

    def graph_of(self, mesh: TaggedMesh) -> CompartmentGraph:
        absent = {n: label for n, label in self.labels().items() if n not in mesh.labels}
        left_out = frozenset([*map(str, absent), *absent.values()])
        return replace(super().graph_of(mesh), left_out=left_out)
