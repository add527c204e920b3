"""A packing as compartments and boundaries, with the paper's numbering."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import warn
from spindoctor_fx.geometry.cells.layout import Layout
from spindoctor_fx.geometry.cells.packing import NARROWEST, parted
from spindoctor_fx.geometry.cells.periodic import mesh_periodic
from spindoctor_fx.geometry.cells.placement import Placement
from spindoctor_fx.geometry.cells.section import mesh_section
from spindoctor_fx.geometry.cells.spheres import mesh_spheres
from spindoctor_fx.geometry.sizing import Sizing
from spindoctor_fx.mesh.anatomy import Anatomy
from spindoctor_fx.mesh.summary import CAP
from spindoctor_fx.mesh.tagged import TaggedMesh


class Cells(Placement):
    """Spheres or parallel cylinders that do not overlap, perhaps in extra-cellular space.

    With n cells, they are the compartments 1 to n, labelled "out". With an inner layer there are
    2n: nuclei ("in") come after their spheres, and axons ("in") before their myelin. The
    extra-cellular space ("ecs") is last.

    Attributes:
        shape: "cylinder" or "sphere".
        height: Of cylinders, in µm. Their ends reflect; periodic ones have none.
        count: Of cells to place.
        rmin: The least radius, in µm.
        rmax: The greatest radius. R_mean is half-way between.
        dmin: The least gap between cells, in units of R_mean.
        dmax: The greatest gap from a cell to its nearest neighbour, in the same units.
        seed: The same one gives the same packing.
        file: Instead of placing cells: a table of x, y, [z,] r, or SpinDoctor's description.
        inner_ratio: The radius of the nucleus or the axon over that of the cell; 0 for none.
        ecs: The outer wall of the extra-cellular space: "none", "box", "convex_hull" or "tight".
            Or "periodic", for tissue without end, given by two of count, box and volume_fraction.
        box: The sides of the box that repeats, in µm: two for cylinders, three for spheres.
        volume_fraction: The part of that box within the cells' outer walls.
        gamma_shape: With `gamma_scale`, in µm, the distribution of the radii of periodic cells.
            Any rmin and rmax cut it off.
        ecs_gap: From the cells to that wall. For a box it is in units of the packing's greatest
            extent, and otherwise of R_mean.
        only: The labels to mesh and simulate. The others keep their numbers, as closed holes.
    """

    def _numbers(self) -> tuple[Ints, Ints, int]:
        """Of the inner layers, the outer layers and the ECS; 0 where there is none."""
        cells = np.arange(1, len(self._packing.radii) + 1)
        if not self.inner_ratio:
            inner, outer = 0 * cells, cells
        elif self.shape == "sphere":
            inner, outer = cells + len(cells), cells
        else:
            inner, outer = cells, cells + len(cells)
        return inner, outer, int(max(inner[-1], outer[-1]) + 1) * (self.ecs != "none")

    def _all_labels(self) -> dict[int, str]:
        inner, outer, ecs = self._numbers()
        labels = dict.fromkeys(inner.tolist(), "in") | dict.fromkeys(outer.tolist(), "out")
        return {number: label for number, label in (labels | {ecs: "ecs"}).items() if number}

    @cached_property
    def _layout(self) -> Layout:
        packing, only = self._packing, self.only or ("in", "out", "ecs")
        inner, outer, ecs = self._numbers()
        ecs *= "ecs" in only
        radii = packing.radii
        mean = ((self.rmin or radii.min()) + (self.rmax or radii.max())) / 2
        unit = np.ptp(packing.bounds, axis=0).max() if self.ecs == "box" else mean
        return Layout(
            packing=parted(packing) if self._repeats else replace(parted(packing), box=None),
            ratio=self.inner_ratio,
            inner=inner * ("in" in only),
            outer=outer * ("out" in only),
            ecs=ecs,
            labels={n: label for n, label in self._all_labels().items() if label in only},
            wrap=self.ecs,
            gap=float(max(self.ecs_gap * unit, NARROWEST * radii.max())),
        )

    def _anatomy(self) -> Anatomy:
        layout = self._layout
        self._caution()
        pairs = [*zip(layout.inner.tolist(), layout.outer.tolist(), strict=True)]
        pairs += [(number, layout.ecs) for number in layout.outer.tolist()]
        absent = {n: label for n, label in self._all_labels().items() if n not in layout.labels}
        return Anatomy.of(layout.labels, filter(all, pairs), [*map(str, absent), *absent.values()])

    def _caution(self) -> None:
        if shrunk := int(np.sum(self._layout.packing.radii < self._packing.radii)):
            warn(
                f"{shrunk} cells touch others; they are shrunk to leave gaps of "
                f"{NARROWEST:.1%} of their radius, through which water passes"
            )
        if self.ecs == "box" and not self.ecs_gap:
            warn(f"cells touch the box; it is widened by {NARROWEST:.1%} of their radius")
        self._caution_on_keys()

    def _round_cells(self) -> tuple[Floats, Floats]:
        return self._layout.packing.centres, self._layout.packing.radii

    def _boundary(self, inside: int, beyond: int) -> tuple[int, str] | None:
        if len(self._layout.labels) < max(self._layout.labels) or self.only:
            return None
        count, layered = len(self._packing.radii), bool(self.inner_ratio)
        labels, cell = self._layout.labels, (inside - 1) % count + 1
        if labels[inside] == "ecs":
            return count * (1 + layered) * (1 + (self.shape == "cylinder")) + 1, "wall"
        inner = "in" in (labels[inside], labels.get(beyond))
        label = (
            "cap" if beyond == CAP else "in-out" if inner else "out-ecs" if beyond > 0 else "wall"
        )
        if self.shape == "sphere":
            return cell + count * inner, label
        return 2 * (1 + layered) * cell - 2 * inner - (beyond != CAP), label

    def _reach(self) -> float:
        packing = self._layout.enlarged if self._layout.ecs else self._packing
        return float((np.linalg.norm(packing.centres, axis=1) + packing.radii).max())

    def _typical_radius(self) -> float:
        return float(self._packing.radii.mean())

    def _count_cells(self, sizing: Sizing) -> float:
        layout, dimension = self._layout, self._packing.dimension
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

    def _canonical(self, sizing: Sizing) -> TaggedMesh:
        if self._repeats:
            return mesh_periodic(self._layout, sizing)
        return (mesh_section if self.shape == "cylinder" else mesh_spheres)(self._layout, sizing)
