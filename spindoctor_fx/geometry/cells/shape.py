"""`PackedShape` places the cells, and numbers their compartments as in Table 4 of the paper."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.spec import within
from spindoctor_fx.geometry.cells.files import read_cells
from spindoctor_fx.geometry.cells.filling import Radii, fill, volumes
from spindoctor_fx.geometry.cells.packing import NARROWEST, Layout, Packing, parted, place
from spindoctor_fx.geometry.cells.periodic import mesh_periodic
from spindoctor_fx.geometry.cells.section import mesh_section
from spindoctor_fx.geometry.cells.spheres import mesh_spheres
from spindoctor_fx.geometry.cells.walls import packed_walls
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.measures import Wall
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.geometry.mesh.summary import CAP
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Sizing

if TYPE_CHECKING:
    from spindoctor_fx.geometry.cells.spec import Cells

_SAMPLE = 500
"""So many cells stand for a larger packing in an estimate. More would be truer, but slower."""


class PackedShape(GeneratedShape):
    """Spheres or parallel cylinders, which are placed when they are first needed."""

    def __init__(self, spec: "Cells") -> None:
        super().__init__(spec)
        self.spec = spec

    @cached_property
    def packing(self) -> Packing:
        """The cells as they were placed or read."""
        spec, dimension = self.spec, self.dimension
        if spec.file is not None:
            box = None if spec.box is None else np.array(spec.box)
            try:
                return read_cells(spec.file, dimension, box)
            except InputError as error:
                raise within("geometry.file", error) from None
        if spec.ecs == "periodic":
            return _periodic_packing(spec, dimension)
        assert spec.count and spec.rmin and spec.rmax  # noqa: PT018
        mean = (spec.rmin + spec.rmax) / 2
        # Within the range, keep clear of gaps that are too narrow to mesh.
        least = min(max(spec.dmin, 2 * NARROWEST), spec.dmax)
        gaps = (least * mean, spec.dmax * mean)
        return place(dimension, spec.count, (spec.rmin, spec.rmax), gaps, spec.seed)

    @property
    def periodic(self) -> bool:
        """Whether the mesh is periodic. Spheres without the space between them are just closed."""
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
        """Return the numbers of the inner layers, the outer layers and the ECS; 0 means none."""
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
        """The cells and the compartments that are to be meshed."""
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
        if self.spec.file is not None and self.spec.count is not None:
            warn("geometry.count, dmin, dmax and seed have no effect: the cells come from the file")
        if self.spec.ecs == "periodic":
            _warn_if_periodic(self.spec, self.packing)

    def round_cells(self) -> tuple[Floats, Floats]:
        return self.layout.packing.centres, self.layout.packing.radii

    def walls(self) -> Iterator[Wall]:
        return packed_walls(self.layout)

    def boundary(self, inside: int, beyond: int) -> tuple[int, str] | None:
        """Return the number and label of a wall, as in Table 5 of the paper."""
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
        """Estimate the elements, from the bulk and the walls. The factors are only rough."""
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
            volume, sides = layout.packing.box.prod(), sides + 2  # Laguerre faces count too.
        bulk, wall = (2.3, 16) if dimension == 2 else (4.2, 110)
        return float(bulk * volume / sizing.size**dimension + wall * sides * on_walls)

    def undeformed_mesh(self, sizing: Sizing) -> TaggedMesh:
        if self.periodic:
            return mesh_periodic(self.layout, sizing)
        mesh_bounded = mesh_section if self.dimension == 2 else mesh_spheres
        return mesh_bounded(self.layout, sizing)


def _periodic_packing(spec: "Cells", dimension: int) -> Packing:
    random = np.random.default_rng(spec.seed)
    gamma = (spec.gamma_shape, spec.gamma_scale) if spec.gamma_shape and spec.gamma_scale else None
    sizes = Radii(spec.rmin or 0, spec.rmax or np.inf, gamma)
    fraction = spec.volume_fraction or 1
    if spec.count is None:
        radii = sizes.filling(random, fraction * math.prod(spec.box or ()), dimension)
    else:
        radii = sizes.draw(random, spec.count)
    side = (volumes(radii, dimension).sum() / fraction) ** (1 / dimension)
    mean = gamma[0] * gamma[1] if gamma else (sizes.least + sizes.greatest) / 2
    gap = max(spec.dmin * mean, 2 * NARROWEST * float(radii.max()))
    return fill(random, radii, np.array(spec.box or [side] * dimension), gap)


def _warn_if_periodic(spec: "Cells", packing: Packing) -> None:
    assert packing.box is not None
    fraction = volumes(packing.radii, packing.dimension).sum() / packing.box.prod()
    if spec.volume_fraction and abs(fraction - spec.volume_fraction) > 1e-3:
        warn(
            f"the cells take {fraction:.3f} of the box, not {spec.volume_fraction:g}: "
            + ("they come from the file" if spec.file else "no whole number of them does")
        )
    for key in ("dmax", "ecs_gap"):
        if getattr(spec, key) != type(spec).model_fields[key].default:
            warn(f"geometry.{key} has no effect on periodic tissue")
