"""A geometry holds the user's validated keys, and compiles to the `Shape` that does the work."""

import os
from abc import abstractmethod
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import ONE_OR_MORE, WORD, Spec, checked, remembering_warnings
from spindoctor_fx.core.units import NOT_NEGATIVE, Length, Number, PerLength, Scale, length_unit
from spindoctor_fx.geometry.shape import Shape

Only = Annotated[tuple[Annotated[str, WORD], ...], Field(min_length=1), ONE_OR_MORE]


class Geometry(Spec):
    """The keys that all geometries share.

    Attributes:
        twist: The twist about the z axis, in rad/µm, as in Algorithm 4 of the paper.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.
        scale: The factor by which the whole geometry is then enlarged. It needs no new mesh.
    """

    kind: str
    bend: PerLength = 0
    twist: PerLength = 0
    scale: Scale = 1

    @abstractmethod
    def _compile(self) -> Shape:
        """Return the shape that these keys describe."""

    @cached_property
    def _shape(self) -> Shape:
        with remembering_warnings(self):
            return self._compile()


def shape_of(geometry: Geometry) -> Shape:
    """Return the shape of a geometry. It is made once, and does its work only when asked."""
    return geometry._shape  # noqa: SLF001


class Generated(Geometry):
    """The keys of generated spheres, or of cylinders along z from -height/2 to height/2."""

    shape: Annotated[Literal["cylinder", "sphere"], WORD]
    height: Length | None = None

    @model_validator(mode="after")
    def _check_height(self) -> Self:
        if self.shape == "cylinder" and self.height is None:
            raise InputError("is required for cylinders, in µm", "height")
        if self.shape == "sphere" and self.height is not None:
            raise InputError('spheres have none; remove it, or use shape = "cylinder"', "height")
        return self


def _length_unit(unit: str) -> str:
    length_unit(unit)
    return unit


def _files(value: Any) -> Path | tuple[Path, ...]:
    if isinstance(value, str | os.PathLike) or not isinstance(value, Iterable):
        return checked(Path, value)
    if not (files := checked(tuple[Path, ...], list(value))):
        raise InputError("the list is empty; name at least one file")
    return files


class Imported(Geometry):
    """The keys of a geometry that is read from one file."""

    file: Path
    unit: Annotated[str, AfterValidator(_length_unit)] = "um"


class CellFiles(Geometry):
    """The keys of cells that are read from files, and of the space around them."""

    file: Annotated[Path | tuple[Path, ...], BeforeValidator(_files)]
    unit: Annotated[str, AfterValidator(_length_unit)] = "um"
    join: bool = False
    ecs: Annotated[Literal["none", "box", "convex_hull", "tight"], WORD] = "none"
    ecs_gap: Annotated[Number, NOT_NEGATIVE, Field(le=100)] = 0.3
    only: Only | None = None

    @model_validator(mode="after")
    def _check_gap(self) -> Self:
        if self.ecs in ("tight", "convex_hull") and self.ecs_gap < 0.01:
            raise InputError(
                "must be 0.01 or more: the wrap cannot lie on the cells' own walls", "ecs_gap"
            )
        return self
