"""A packing as compartments and boundaries, with the paper's numbering."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import warn
from spindoctor_fx.geometry.cells.layout import Layout
from spindoctor_fx.geometry.cells.packing import NARROWEST, Packing, parted
from spindoctor_fx.geometry.cells.periodic import mesh_periodic
from spindoctor_fx.geometry.cells.placement import packing_of, warn_of_keys
from spindoctor_fx.geometry.cells.section import mesh_section
from spindoctor_fx.geometry.cells.spheres import mesh_spheres
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.geometry.mesh.summary import CAP
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Sizing

if TYPE_CHECKING:
    from spindoctor_fx.geometry.cells.spec import Cells

_SAMPLE = 500
"""The number of cells that stand for a larger packing in an estimate of its size."""


class PackedShape(GeneratedShape):
    """Spheres or parallel cylinders, which are placed when they are first needed."""

    def __init__(self, spec: "Cells") -> None:
        super().__init__(spec)
        self.spec = spec

    @cached_property
    def packing(self) -> Packing:
        """The cells as they were placed or read."""
        return packing_of(self.spec, self.dimension)

    @property
    def periodic(self) -> bool:
        """Spheres without the space between them are simply closed."""
        return self.spec.ecs == "periodic" and (
            self.height is not None or "ecs" in (self.spec.only or ["ecs"])
        )

    def period(self) -> Floats | None:
        return self.packing.box

    def sample(self) -> tuple["PackedShape", float]:
        if self.spec.file or self.spec.box or self.spec.count is None or self.spec.count <= _SAMPLE:
            return self, 1.0
        return PackedShape(self.spec.replace(count=_SAMPLE)), self.spec.count / _SAMPLE

    def sources(self) -> list[Path]:
        return [] if self.spec.file is None else [self.spec.file]

    def _numbers(self) -> tuple[Ints, Ints, int]:
        """Of the inner layers, the outer layers and the ECS; 0 where there is none."""
        cells = np.arange(1, len(self.packing.radii) + 1)
        if not self.spec.inner_ratio:
            inner, outer = 0 * cells, cells
        elif self.spec.shape == "sphere":
            inner, outer = cells + len(cells), cells
        else:
            inner, outer = cells, cells + len(cells)
        return inner, outer, int(max(inner[-1], outer[-1]) + 1) * (self.spec.ecs != "none")

    def _all_labels(self) -> dict[int, str]:
        inner, outer, ecs = self._numbers()
        labels = dict.fromkeys(inner.tolist(), "in") | dict.fromkeys(outer.tolist(), "out")
        return {number: label for number, label in (labels | {ecs: "ecs"}).items() if number}

    @cached_property
    def layout(self) -> Layout:
        packing, only = self.packing, self.spec.only or ("in", "out", "ecs")
        inner, outer, ecs = self._numbers()
        ecs *= "ecs" in only
        radii = packing.radii
        mean = ((self.spec.rmin or radii.min()) + (self.spec.rmax or radii.max())) / 2
        unit = np.ptp(packing.bounds, axis=0).max() if self.spec.ecs == "box" else mean
        return Layout(
            packing=parted(packing) if self.periodic else replace(parted(packing), box=None),
            ratio=self.spec.inner_ratio,
            inner=inner * ("in" in only),
            outer=outer * ("out" in only),
            ecs=ecs,
            labels={n: label for n, label in self._all_labels().items() if label in only},
            wrap=self.spec.ecs,
            gap=float(max(self.spec.ecs_gap * unit, NARROWEST * radii.max())),
        )

    def graph(self) -> CompartmentGraph:
        layout = self.layout
        self._warn()
        pairs = [*zip(layout.inner.tolist(), layout.outer.tolist(), strict=True)]
        pairs += [(number, layout.ecs) for number in layout.outer.tolist()]
        absent = {n: label for n, label in self._all_labels().items() if n not in layout.labels}
        return CompartmentGraph.of(
            layout.labels, filter(all, pairs), [*map(str, absent), *absent.values()]
        )

    def _warn(self) -> None:
        if shrunk := int(np.sum(self.layout.packing.radii < self.packing.radii)):
            warn(
                f"{shrunk} cells touch others; they are shrunk to leave gaps of "
                f"{NARROWEST:.1%} of their radius, through which water passes"
            )
        if self.spec.ecs == "box" and not self.spec.ecs_gap:
            warn(f"cells touch the box; it is widened by {NARROWEST:.1%} of their radius")
        warn_of_keys(self.spec, self.packing)

    def round_cells(self) -> tuple[Floats, Floats]:
        return self.layout.packing.centres, self.layout.packing.radii

    def boundary(self, inside: int, beyond: int) -> tuple[int, str] | None:
        if len(self.layout.labels) < max(self.layout.labels) or self.spec.only:
            return None
        count, layered = len(self.packing.radii), bool(self.spec.inner_ratio)
        labels, cell = self.layout.labels, (inside - 1) % count + 1
        if labels[inside] == "ecs":
            return count * (1 + layered) * (1 + (self.spec.shape == "cylinder")) + 1, "wall"
        inner = "in" in (labels[inside], labels.get(beyond))
        label = (
            "cap" if beyond == CAP else "in-out" if inner else "out-ecs" if beyond > 0 else "wall"
        )
        if self.spec.shape == "sphere":
            return cell + count * inner, label
        return 2 * (1 + layered) * cell - 2 * inner - (beyond != CAP), label

    def reach(self) -> float:
        packing = self.layout.enlarged if self.layout.ecs else self.packing
        return float((np.linalg.norm(packing.centres, axis=1) + packing.radii).max())

    def typical_radius(self) -> float:
        return float(self.packing.radii.mean())

    def count_undeformed(self, sizing: Sizing) -> float:
        layout, dimension = self.layout, self.packing.dimension
        radii = np.concatenate([layout.packing.radii * k for k in (1, layout.ratio) if k])
        thin = (1 - layout.ratio) * radii if layout.ratio else np.inf
        on_walls = np.sum((radii / sizing.on_wall(radii, thin)) ** (dimension - 1))
        volume = np.sum(layout.packing.radii**dimension) * (np.pi if dimension == 2 else 4.19)
        sides = (layout.ecs > 0) + (layout.outer[0] > 0 or layout.inner[0] > 0)
        volume *= 0.8 * sides + 0.2
        if layout.ecs and layout.wrap == "box":
            volume = np.ptp(layout.box, axis=0).prod()
        if layout.ecs and layout.packing.box is not None:
            volume, sides = layout.packing.box.prod(), sides + 2  # The tiles have walls too.
        bulk, wall = (2.3, 16) if dimension == 2 else (4.2, 110)
        return float(bulk * volume / sizing.size**dimension + wall * sides * on_walls)

    def undeformed_mesh(self, sizing: Sizing) -> TaggedMesh:
        if self.periodic:
            return mesh_periodic(self.layout, sizing)
        return (mesh_section if self.spec.shape == "cylinder" else mesh_spheres)(
            self.layout, sizing
        )
