"""The shape of cells from files, perhaps within extra-cellular space, or with labels left out."""

from abc import abstractmethod
from dataclasses import replace
from pathlib import Path

import numpy as np

from spindoctor_fx.core.errors import InputError, suggest, warn
from spindoctor_fx.core.units import length_unit
from spindoctor_fx.geometry.base import CellFiles
from spindoctor_fx.geometry.ecs.filling import ECS, with_ecs
from spindoctor_fx.geometry.files.patterns import expanded
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.mesh.cache import cached_mesh
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness


class ImportedCells(ImportedShape):
    """Cells from files. A subclass meshes them; this adds the space around them, and chooses.

    Attributes:
        scale: The µm in the files' unit of length.
    """

    def __init__(self, spec: CellFiles) -> None:
        super().__init__(spec)
        self.spec, self.scale = spec, length_unit(spec.unit)
        self._absent: dict[int, str] = {}

    @property
    def files(self) -> list[Path]:
        """The files that the spec names or matches now, in the order of their compartments."""
        return expanded(self.spec.file)

    @abstractmethod
    def _cells(self, files: list[Path], fineness: Fineness) -> TaggedMesh:
        """Return the mesh of the cells, in µm."""

    def _load(self, fineness: Fineness) -> TaggedMesh:
        spec, files = self.spec, self.files
        mesh = self._cells(files, fineness)
        present = {*mesh.labels.values(), *[ECS] * (spec.ecs != "none")}
        for label in [label for label in spec.only or () if label not in present][:1]:
            raise InputError(
                f"this geometry has no {label!r}; {suggest(label, sorted(present))}",
                "geometry.only",
            )
        chosen, labels = spec.only or present, mesh.labels
        if spec.ecs != "none":
            if ECS in labels.values():
                warn(
                    f"{files[0]} has a compartment labelled {ECS!r} already; geometry.ecs adds "
                    "another around it, with a membrane between the two"
                )
            labels = labels | {max(labels) + 1: ECS}
            if ECS in chosen:
                keys = (mesh.points, mesh.cells, mesh.tags, labels, spec.ecs, spec.ecs_gap)
                make = lambda: (with_ecs(mesh, spec.ecs, spec.ecs_gap), False)  # noqa: E731
                mesh = cached_mesh(files[0], [], keys, make)[0]
        self._absent = {number: label for number, label in labels.items() if label not in chosen}
        if (kept := ~np.isin(mesh.tags, list(self._absent))).all():
            return mesh
        return TaggedMesh.compact(mesh.points, mesh.cells[kept], mesh.tags[kept], labels)

    def graph_of(self, mesh: TaggedMesh) -> CompartmentGraph:
        left_out = frozenset([*map(str, self._absent), *self._absent.values()])
        return replace(super().graph_of(mesh), left_out=left_out)
