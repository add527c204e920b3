"""The description of a packing, with the paper's numbering."""

import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import InputError, suggest, warn
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.cells.files import read_cells
from spindoctor_fx.geometry.cells.filling import Radii, fill, volumes
from spindoctor_fx.geometry.cells.layout import Layout
from spindoctor_fx.geometry.cells.packing import NARROWEST, Packing, parted, place
from spindoctor_fx.geometry.cells.periodic import mesh_periodic
from spindoctor_fx.geometry.cells.section import mesh_section
from spindoctor_fx.geometry.cells.spheres import mesh_spheres
from spindoctor_fx.geometry.sizing import Sizing
from spindoctor_fx.mesh.anatomy import Anatomy
from spindoctor_fx.mesh.summary import CAP
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.spec import ONE_OR_MORE, WORD, within
from spindoctor_fx.units import NOT_NEGATIVE, POSITIVE, Length, Number, Whole

_SAMPLE = 500
_Ratio = Annotated[Number, NOT_NEGATIVE]


class Cells(Generated):
    """Spheres or parallel cylinders that do not overlap, perhaps in extra-cellular space.

    With n cells, they are the compartments 1 to n, labelled "out". With an inner layer there are
    2n: nuclei ("in") come after their spheres, and axons ("in") before their myelin. The
    extra-cellular space ("ecs") is last.

    Attributes:
        shape: "cylinder" or "sphere".
        height: Of cylinders, in µm. Their ends reflect.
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

    kind: Literal["cells"] = "cells"
    count: Annotated[Whole, Field(ge=1, le=1_000_000)] | None = None
    rmin: Length | None = None
    rmax: Length | None = None
    dmin: _Ratio = 0.1
    dmax: _Ratio = 0.2
    seed: Annotated[Whole, Field(ge=0)] = 0
    file: Path | None = None
    inner_ratio: Annotated[_Ratio, Field(le=0.99)] = 0
    ecs: Annotated[Literal["none", "box", "convex_hull", "tight", "periodic"], WORD] = "none"
    ecs_gap: _Ratio = 0.3
    box: Annotated[tuple[Length, ...], ONE_OR_MORE] | None = None
    volume_fraction: Annotated[Number, Field(gt=0, lt=1)] | None = None
    gamma_shape: Annotated[Number, POSITIVE] | None = None
    gamma_scale: Length | None = None
    only: Annotated[tuple[Annotated[str, WORD], ...], Field(min_length=1), ONE_OR_MORE] | None = (
        None
    )

    @model_validator(mode="after")
    def _check_cells(self) -> Self:
        required = self._check_periodic() if self.ecs == "periodic" else self._check_bounded()
        for key in required if self.file is None else ():
            if getattr(self, key) is None:
                raise InputError("is required, unless the cells come from a file", key)
        if self.rmin and self.rmax and self.rmax < self.rmin:
            raise InputError(f"must be at least rmin, {self.rmin:g} µm", "rmax")
        if 0 < self.inner_ratio < 0.01:
            raise InputError("must be 0.01 or more, or else 0 for no inner layer", "inner_ratio")
        if self.ecs in ("tight", "convex_hull") and self.ecs_gap < 0.01:
            raise InputError(
                "must be 0.01 or more: the wrap cannot lie on the cells' own walls", "ecs_gap"
            )
        present = ["in"] * bool(self.inner_ratio) + ["out"] + ["ecs"] * (self.ecs != "none")
        for label in self.only or ():
            if label not in present:
                raise InputError(
                    f"this geometry has no {label!r}; {suggest(label, present)}", "only"
                )
        return self

    def _check_bounded(self) -> tuple[str, ...]:
        """Returns the keys that are needed to place the cells."""
        for key in ("box", "volume_fraction", "gamma_shape", "gamma_scale"):
            if getattr(self, key) is not None:
                raise InputError('needs ecs = "periodic"; set that, or remove it', key)
        if self.dmax < self.dmin:
            raise InputError(f"must be at least dmin, {self.dmin:g}; it is {self.dmax:g}", "dmax")
        return "count", "rmin", "rmax"

    def _check_periodic(self) -> tuple[str, ...]:
        """Returns the keys that are needed to place the cells."""
        if self.bend or self.twist:
            raise InputError(
                "cannot deform periodic tissue; remove it", "bend" if self.bend else "twist"
            )
        if self.box is not None and len(self.box) != self._dimension:
            example = [10] * self._dimension
            raise InputError(
                f"needs {self._dimension} sides for {self.shape}s, as in {example}", "box"
            )
        if self.file is not None and self.box is None:
            raise InputError("is required for periodic cells from a file, in µm", "box")
        if self.file is None and [self.count, self.box, self.volume_fraction].count(None) != 1:
            raise InputError('"periodic" needs just two of count, box and volume_fraction', "ecs")
        by_gamma = self.gamma_shape or self.gamma_scale
        return ("gamma_shape", "gamma_scale") if by_gamma else ("rmin", "rmax")

    @property
    def _dimension(self) -> int:
        return 2 if self.shape == "cylinder" else 3

    @property
    def _runs_through(self) -> bool:
        """Whether a periodic space is simulated. The cells alone are simply closed."""
        return self.ecs == "periodic" and "ecs" in (self.only or ["ecs"])

    def _box(self) -> Floats | None:
        return self._packing.box

    def _period(self) -> Floats | None:
        return self._packing.box if self._runs_through else None

    def _filling(self) -> Packing:
        random, dimension = np.random.default_rng(self.seed), self._dimension
        gamma = (
            (self.gamma_shape, self.gamma_scale) if self.gamma_shape and self.gamma_scale else None
        )
        sizes, fraction = (
            Radii(self.rmin or 0, self.rmax or np.inf, gamma),
            self.volume_fraction or 1,
        )
        if self.count is None:
            radii = sizes.filling(random, fraction * math.prod(self.box or ()), dimension)
        else:
            radii = sizes.draw(random, self.count)
        side = (volumes(radii, dimension).sum() / fraction) ** (1 / dimension)
        mean = gamma[0] * gamma[1] if gamma else (sizes.least + sizes.greatest) / 2
        gap = max(self.dmin * mean, 2 * NARROWEST * float(radii.max()))
        return fill(random, radii, np.array(self.box or [side] * dimension), gap)

    @cached_property
    def _packing(self) -> Packing:
        dimension = self._dimension
        if self.file is not None:
            try:
                return read_cells(
                    self.file, dimension, None if self.box is None else np.array(self.box)
                )
            except InputError as error:
                raise within("geometry.file", error) from None
        if self.ecs == "periodic":
            return self._filling()
        assert self.count and self.rmin and self.rmax  # noqa: PT018
        mean = (self.rmin + self.rmax) / 2
        # Within the range, keep clear of gaps that are too narrow to mesh.
        least = min(max(self.dmin, 2 * NARROWEST), self.dmax)
        gaps = (least * mean, self.dmax * mean)
        return place(dimension, self.count, (self.rmin, self.rmax), gaps, self.seed)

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
            packing=parted(packing) if self._runs_through else replace(parted(packing), box=None),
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
        if self.file is not None and self.count is not None:
            warn("geometry.count, dmin, dmax and seed have no effect: the cells come from the file")
        if self.ecs == "periodic":
            self._caution_periodic()

    def _caution_periodic(self) -> None:
        packing = self._packing
        assert packing.box is not None
        fraction = volumes(packing.radii, self._dimension).sum() / packing.box.prod()
        if self.volume_fraction and abs(fraction - self.volume_fraction) > 1e-3:
            warn(
                f"the cells take {fraction:.3f} of the box, not {self.volume_fraction:g}: "
                + ("they come from the file" if self.file else "no whole number of them does")
            )
        for key in ("dmax", "ecs_gap"):
            if getattr(self, key) != type(self).model_fields[key].default:
                warn(f"geometry.{key} has no effect on periodic tissue")

    def _sample(self) -> tuple[Self, float]:
        if self.file or self.box or self.count is None or self.count <= _SAMPLE:
            return self, 1.0
        return self.replace(count=_SAMPLE), self.count / _SAMPLE

    def _sources(self) -> list[Path]:
        return [] if self.file is None else [self.file]

    def _round_cells(self) -> tuple[Floats, Floats]:
        return self._layout.packing.centres, self._layout.packing.radii

    def _boundary(self, inside: int, beyond: int) -> tuple[int, str] | None:
        if len(self._layout.labels) < max(self._layout.labels) or self.only:
            return None
        count, layered = len(self._packing.radii), bool(self.inner_ratio)
        labels, cell = self._layout.labels, (inside - 1) % count + 1
        if labels[inside] == "ecs":
            return count * (1 + layered) * (
                1 + (self.shape == "cylinder")
            ) + 1, "cap" if self._runs_through else "wall"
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
        if (period := self._period()) is not None:
            volume = period.prod()
        bulk, wall = (2.3, 16) if dimension == 2 else (4.2, 110)
        return float(bulk * volume / sizing.size**dimension + wall * sides * on_walls)

    def _canonical(self, sizing: Sizing) -> TaggedMesh:
        if self._runs_through:
            return mesh_periodic(self._layout, sizing)
        return (mesh_section if self.shape == "cylinder" else mesh_spheres)(self._layout, sizing)
