"""A geometry holds the user's validated keys, and compiles to the `Shape` that does the work."""

from abc import abstractmethod
from functools import cached_property
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, model_validator

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import WORD, Spec
from spindoctor_fx.core.units import Length, PerLength, length_unit
from spindoctor_fx.geometry.shape import Shape


class Geometry(Spec):
    """The keys that all geometries share.

    Attributes:
        twist: The twist about the z axis, in rad/µm, as in Algorithm 4 of the paper.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.
    """

    kind: str
    bend: PerLength = 0
    twist: PerLength = 0

    @abstractmethod
    def _compile(self) -> Shape:
        """Return the shape that these keys describe."""

    @cached_property
    def _shape(self) -> Shape:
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


class Imported(Geometry):
    """The keys of a geometry that is read from a file."""

    file: Path
    unit: Annotated[str, AfterValidator(_length_unit)] = "um"
