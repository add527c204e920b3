"""`Shapes` holds the keys of spheres, ellipsoids, cylinders and boxes, and checks them."""

import functools
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainSerializer, model_validator

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.spec import ONE_OR_MORE, WORD, Spec
from spindoctor_fx.core.units import FINITE, Length, quantity
from spindoctor_fx.geometry.base import Geometry, Only
from spindoctor_fx.geometry.primitives.bodies import Body
from spindoctor_fx.geometry.primitives.shape import compiled
from spindoctor_fx.geometry.shape import Shape

MOST_SHAPES = 5000
"""The limit on the number of shapes, which then have some ten million unknowns."""


def _three(value: Any) -> Any:
    if not isinstance(value, list | tuple) or len(value) != 3:
        raise InputError(f"needs three values, for x, y and z, as in [0, 0, 5]; got {value!r:.80}")
    return value


def _label(text: str) -> str:
    if not text or text.isdigit() or not text.isprintable():
        raise InputError(f'must be a name, such as "nucleus", and not a number; got {text!r}')
    return text


_Place = Annotated[float, BeforeValidator(functools.partial(quantity, unit="µm")), FINITE]
_Angle = Annotated[float, BeforeValidator(functools.partial(quantity, unit="deg")), FINITE]
_ALONE = PlainSerializer(lambda values: values[0] if len(values) == 1 else values)
_Lengths = Annotated[tuple[Length, ...], ONE_OR_MORE, _ALONE]


class Primitive(Spec):
    """One `[[geometry.shape]]` table, whose keys `Shapes` describes."""

    kind: Annotated[Literal["sphere", "ellipsoid", "cylinder", "box"], WORD]
    centre: Annotated[tuple[_Place, ...], BeforeValidator(_three)] = (0, 0, 0)
    size: _Lengths | None = None
    radius: _Lengths | None = None
    height: Length | None = None
    rotation: Annotated[tuple[_Angle, ...], BeforeValidator(_three)] = (0, 0, 0)
    label: Annotated[str, WORD, AfterValidator(_label)] | None = None

    @model_validator(mode="after")
    def _check_extent(self) -> Self:
        kind = self.kind
        if self.height is not None and (kind != "cylinder" or self.size is not None):
            raise InputError("goes only with the radius of a cylinder; remove it", "height")
        if self.radius is not None and (kind == "box" or self.size is not None):
            cure = "a box has none; give its size" if kind == "box" else "give it or size, not both"
            raise InputError(cure, "radius")
        if self.radius is None and self.size is None:
            other = {"box": "", "cylinder": "; or give radius and height"}.get(kind, "; or radius")
            raise InputError(f"is required: the full extent along x, y and z, in µm{other}", "size")
        key, values = ("size", self.size) if self.radius is None else ("radius", self.radius)
        most = 2 if (kind, key) == ("cylinder", "radius") else 3
        if len(values or ()) not in (1, most):
            raise InputError(f"needs one length, or {most}; got {list(values or ())}", key)
        if kind == "sphere" and len(set(values or ())) > 1:
            raise InputError('must be one length for a sphere; or use kind = "ellipsoid"', key)
        if most == 2 and self.height is None:
            raise InputError("is required with the radius of a cylinder, in µm", "height")
        return self

    def body(self) -> Body:
        """Return the solid that these keys describe."""
        half = np.empty(3)
        if self.size is not None:
            half[:] = np.array(self.size) / 2
        elif self.height is not None:
            half[:2], half[2] = self.radius, self.height / 2
        else:
            half[:] = self.radius
        kind = "ellipsoid" if self.kind == "sphere" else self.kind
        return Body(kind, np.array(self.centre, float), half, np.radians(self.rotation))

    def __str__(self) -> str:
        sides = " × ".join(f"{2 * half:.4g}" for half in self.body().half)
        return f"{self.kind} of {sides} µm at ({', '.join(f'{x:.4g}' for x in self.centre)})"


class Shapes(Geometry):
    """Spheres, ellipsoids, cylinders and boxes, which may lie anywhere, nest and overlap.

    Compartment n is the nth shape. Space that two shapes share belongs to the one of less volume,
    or if they are equal to the later one. Shapes without a label are labelled as `Layers` are.

    Attributes:
        shape: A dictionary for each shape. It has a `kind`: "sphere", "ellipsoid", "cylinder" or
            "box". Its `size` is the full extent along its own x, y and z in µm, or one number for
            all; a round shape may give its `radius` or semi-axes instead, and a cylinder, which
            lies along its own z, then its `height`. It may have a `centre` in µm, a `rotation` in
            degrees about x, y and then z, and a `label`.
        only: The labels to mesh and simulate. The others keep their numbers, as closed holes.
        twist: The twist about the z axis, in rad/µm.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.

    Examples:
        >>> nucleus = {"kind": "sphere", "radius": "2000 nm", "centre": [3, 0, 0]}
        >>> cell = sd.Shapes(shape=[nucleus, {"kind": "ellipsoid", "size": [16, 10, 10]}])
        >>> print(cell.shape[0])
        sphere of 4 × 4 × 4 µm at (3, 0, 0)
    """

    kind: Literal["shapes"] = "shapes"
    shape: Annotated[
        tuple[Primitive, ...], Field(min_length=1, max_length=MOST_SHAPES), ONE_OR_MORE
    ]
    only: Only | None = None

    def _compile(self) -> Shape:
        bodies, labels = [s.body() for s in self.shape], [s.label for s in self.shape]
        return compiled(self, bodies, labels, self.only)
