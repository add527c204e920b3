"""The keys of a packing, their checks, and the cells that they place."""

import math
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError, suggest, warn
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.cells.files import read_cells
from spindoctor_fx.geometry.cells.filling import Radii, fill, volumes
from spindoctor_fx.geometry.cells.packing import NARROWEST, Packing, place
from spindoctor_fx.spec import ONE_OR_MORE, WORD, within
from spindoctor_fx.units import NOT_NEGATIVE, POSITIVE, Length, Number, Whole

_SAMPLE = 500
_Ratio = Annotated[Number, NOT_NEGATIVE]


class Placement(Generated):
    """`Cells` describes the keys."""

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
    def _repeats(self) -> bool:
        """Spheres without the space between them are simply closed."""
        return self.ecs == "periodic" and (
            self.height is not None or "ecs" in (self.only or ["ecs"])
        )

    def _box(self) -> Floats | None:
        return self._packing.box

    def _filling(self) -> Packing:
        random, dimension = np.random.default_rng(self.seed), self._dimension
        gamma = (
            (self.gamma_shape, self.gamma_scale) if self.gamma_shape and self.gamma_scale else None
        )
        sizes = Radii(self.rmin or 0, self.rmax or np.inf, gamma)
        fraction = self.volume_fraction or 1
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

    def _caution_on_keys(self) -> None:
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
