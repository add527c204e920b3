"""The parameters that sweeps, derivatives and fits vary, and the coefficients at their values."""

import itertools
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.core.units import (
    NOT_NEGATIVE,
    Diffusivity,
    Number,
    RelaxationTime,
    Scale,
    Speed,
)
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.lookup import named

QUANTITIES: dict[str, tuple[Any, str, float]] = {
    "diffusivity": (Diffusivity, "mm^2/s", 1e-3),
    "permeability": (Speed, "m/s", 1e-5),
    "t2": (RelaxationTime, "us", 1e5),
    "t1": (RelaxationTime, "us", 1e6),
    "relaxivity": (Speed, "m/s", 1e-5),
    "density": (Annotated[Number, NOT_NEGATIVE], "", 1.0),
    "scale": (Scale, "", 1.0),
}
"""The type, the unit and a usual value of each quantity."""

_NEGLIGIBLE = 1e-30
"""A permeability that lets nothing through, but keeps a membrane in the matrices."""

_STEP = 1e-5
"""The relative step with which the closed formulas for the coefficients are differentiated."""


@dataclass(frozen=True)
class Parameter:
    """A quantity in the compartments or membranes that `where` names, or in all."""

    quantity: str
    where: str = ""

    @classmethod
    def of(cls, key: object) -> Self:
        """Read a key such as "diffusivity.ecs", "permeability.1-2" or "scale"."""
        text = re.sub(r"^(tissue\.|geometry\.(?=scale))", "", str(key).strip().lower())
        quantity, _, where = text.partition(".")
        if quantity not in QUANTITIES:
            raise InputError(f"cannot be varied; {suggest(quantity, QUANTITIES)}", str(key))
        if quantity == "scale" and where:
            raise InputError('is one number for the whole geometry; write "scale"', str(key))
        return cls(quantity, where.strip("\"'"))

    @property
    def name(self) -> str:
        """The key as users write it."""
        return f"{self.quantity}.{self.where}".removesuffix(".")

    @property
    def key(self) -> str:
        """The key in a case file."""
        return f"{'geometry' if self.quantity == 'scale' else 'tissue'}.{self.name}"

    @property
    def kind(self) -> Any:
        """The annotated type that checks a value, and converts its unit."""
        return QUANTITIES[self.quantity][0]

    @property
    def units(self) -> str:
        """The unit of a bare number."""
        return QUANTITIES[self.quantity][1]

    def on(self, graph: CompartmentGraph) -> "Setter":
        """Find the compartments or membranes of this parameter."""
        whole = self.quantity == "scale"
        chosen = np.array(True) if whole else named(self.quantity, self.where, graph)
        if not chosen.any():
            raise InputError("the geometry has no such compartment or membrane to vary", self.key)
        return Setter(self, chosen)


@dataclass(frozen=True, eq=False)
class Setter:
    """Reads and changes one parameter in coefficients. A diffusion tensor keeps its shape."""

    parameter: Parameter
    chosen: Array

    @property
    def _field(self) -> str:
        return {"scale": "enlargement"}.get(self.parameter.quantity, self.parameter.quantity)

    def values(self, coefficients: Coefficients) -> Floats:
        """Return the values in all compartments or membranes, also in those not chosen."""
        return np.asarray(getattr(coefficients, self._field))

    def set(self, coefficients: Coefficients, value: float | Floats) -> Coefficients:
        """Return the coefficients with this value where the parameter applies."""
        values: Any = np.where(self.chosen, value, self.values(coefficients))
        if self._field != "diffusivity":
            return replace(coefficients, **{self._field: values if values.ndim else values.item()})
        shapes = coefficients.tensors / coefficients.diffusivity[:, None, None]
        tensors = np.where(
            self.chosen[:, None, None], values[:, None, None] * shapes, coefficients.tensors
        )
        return replace(coefficients, tensors=tensors)

    def size(self, coefficients: Coefficients) -> float:
        """Return the parameter's least value; or a usual one, in place of 0 or infinity."""
        values = self.values(coefficients)[self.chosen]
        values = values[np.isfinite(values) & (values > _NEGLIGIBLE)]
        return float(values.min()) if values.size else QUANTITIES[self.parameter.quantity][2]

    def shifted(self, coefficients: Coefficients, change: float) -> Coefficients:
        """Return the coefficients with the same change wherever the parameter applies."""
        return self.set(coefficients, self.values(coefficients) + change)


def setters_of(parameters: Sequence[Parameter], graph: CompartmentGraph) -> list[Setter]:
    """Return the setters of parameters that take values together, and so must not overlap."""
    setters = [parameter.on(graph) for parameter in parameters]
    for first, second in itertools.combinations(setters, 2):
        same = first.parameter.quantity == second.parameter.quantity
        if same and (first.chosen & second.chosen).any():
            raise InputError(
                f"is varied by {first.parameter.key} too; remove one", second.parameter.key
            )
    return setters


def with_values(base: Coefficients, setters: Sequence[Setter], values: Floats) -> Coefficients:
    """Return the coefficients with one value for each setter."""
    for setter, value in zip(setters, values, strict=True):
        base = setter.set(base, value)
    if not base.density.any():
        raise InputError("is 0 everywhere at one of the points; remove it", "tissue.density")
    return base


def with_open_membranes(coefficients: Coefficients, setters: Sequence[Setter]) -> Coefficients:
    """Open the closed membranes whose permeability varies, too little to change anything."""
    for setter in setters:
        if setter.parameter.quantity == "permeability" and not coefficients.permeability.all():
            coefficients = setter.set(
                coefficients, np.maximum(coefficients.permeability, _NEGLIGIBLE)
            )
    return coefficients


def nearby(coefficients: Coefficients, setters: Sequence[Setter]) -> Coefficients:
    """Return coefficients without the symmetries that a change of the parameters would break."""
    for index, setter in enumerate(setters):
        coefficients = setter.shifted(coefficients, setter.size(coefficients) / (100 + index))
    return coefficients


class Variation:
    """Differentiates closed formulas of the coefficients by one parameter. Nothing is solved.

    Attributes:
        size: The size of the parameter, by which errors of derivatives are judged.
    """

    def __init__(self, setter: Setter, coefficients: Coefficients) -> None:
        self._setter, self.size = setter, setter.size(coefficients)
        self._ends = [setter.shifted(coefficients, sign * _STEP * self.size) for sign in (1, -1)]

    def at(self, coefficients: Coefficients) -> "Variation":
        """Return the variation of the same parameter at another point."""
        return Variation(self._setter, coefficients)

    def __call__(self, formula: Callable[[Coefficients], Any]) -> Array:
        """Return the derivative of the formula's value."""
        above, below = (np.asarray(formula(end)) for end in self._ends)
        return (above - below) / (2 * _STEP * self.size)
