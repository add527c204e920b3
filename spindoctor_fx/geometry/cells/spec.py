"""`Cells` holds the keys of a packing, which follow Table 2 of the paper, and checks them."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.spec import ONE_OR_MORE, WORD
from spindoctor_fx.core.units import NOT_NEGATIVE, POSITIVE, Length, Number, Whole
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.cells.shape import PackedShape

_Ratio = Annotated[Number, NOT_NEGATIVE]


class Cells(Generated):
    """Spheres or parallel cylinders that do not overlap, perhaps in extra-cellular space.

    With n cells, they are the compartments 1 to n, labelled "out". With an inner layer there are
    2n: nuclei ("in") come after their spheres, and axons ("in") before their myelin. The
    extra-cellular space ("ecs") is last, as in Table 4 of the paper.

    Attributes:
        shape: The shape of the cells, "cylinder" or "sphere".
        height: The height of cylinders, in µm. Their ends reflect; periodic ones have none.
        count: The number of cells to place.
        rmin: The least radius, in µm.
        rmax: The greatest radius, in µm. R_mean is half-way between the two.
        dmin: The least gap between cells, in units of R_mean.
        dmax: The greatest gap from a cell to its nearest neighbour, in units of R_mean.
        seed: The seed of the random placement. The same seed gives the same packing.
        file: A table of x, y, [z,] r, or SpinDoctor's description, to read the cells from.
        inner_ratio: The radius of the nucleus or the axon over that of the cell; 0 for none.
        ecs: The outer wall of the extra-cellular space: "none", "box", "convex_hull" or "tight".
            With "periodic" the tissue repeats; give two of count, box and volume_fraction.
        ecs_gap: The gap from the cells to that wall. For a box it is in units of the packing's
            greatest extent, and otherwise of R_mean.
        box: The sides of the periodic box, in µm: two for cylinders, three for spheres.
        volume_fraction: The part of that box within the cells' outer walls.
        gamma_shape: The shape parameter of a gamma distribution of the radii of periodic cells.
        gamma_scale: The scale of that distribution, in µm. Any rmin and rmax cut it off.
        only: The labels to mesh and simulate. The others keep their numbers, as closed holes.
        twist: The twist about the z axis, in rad/µm.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.

    Examples:
        >>> axons = sd.Cells(shape="cylinder", height=10, count=20, rmin="500 nm", rmax=2)
        >>> axons.rmin, axons.replace(ecs="tight").ecs_gap
        (0.5, 0.3)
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
        """Check the keys of bounded tissue, and return those that placing the cells needs."""
        for key in ("box", "volume_fraction", "gamma_shape", "gamma_scale"):
            if getattr(self, key) is not None:
                raise InputError('needs ecs = "periodic"; set that, or remove it', key)
        if self.dmax < self.dmin:
            raise InputError(f"must be at least dmin, {self.dmin:g}; it is {self.dmax:g}", "dmax")
        return "count", "rmin", "rmax"

    def _check_periodic(self) -> tuple[str, ...]:
        """Check the keys of periodic tissue, and return those that placing the cells needs."""
        if self.bend or self.twist:
            raise InputError(
                "cannot deform periodic tissue; remove it", "bend" if self.bend else "twist"
            )
        dimension = 2 if self.shape == "cylinder" else 3
        if self.box is not None and len(self.box) != dimension:
            example = [10] * dimension
            raise InputError(f"needs {dimension} sides for {self.shape}s, as in {example}", "box")
        if self.file is not None and self.box is None:
            raise InputError("is required for periodic cells from a file, in µm", "box")
        if self.file is None and [self.count, self.box, self.volume_fraction].count(None) != 1:
            raise InputError('"periodic" needs just two of count, box and volume_fraction', "ecs")
        by_gamma = self.gamma_shape or self.gamma_scale
        return ("gamma_shape", "gamma_scale") if by_gamma else ("rmin", "rmax")

    def _compile(self) -> PackedShape:
        return PackedShape(self)
