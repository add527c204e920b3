"""The physical properties of compartments and membranes."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import InputError, suggest, warn
from spindoctor_fx.mesh.anatomy import Anatomy, connected
from spindoctor_fx.spec import Spec, checked
from spindoctor_fx.units import NOT_NEGATIVE, Diffusivity, Number, RelaxationTime, Speed

_PAPER_LABELS = ("in", "out", "ecs")


def _one_or_table(item: Any) -> PlainValidator:
    def validate(value: Any) -> Any:
        if not isinstance(value, Mapping):
            return checked(item, value)
        table = {}
        for key, entry in value.items():
            name = "-".join(map(str, key)) if isinstance(key, tuple) else str(key)
            if (name := name.strip().lower()) in table:
                raise InputError("is given twice; remove one", name)
            table[name] = checked(item, entry, name)
        return table

    return PlainValidator(validate)


class Tissue(Spec):
    """Each property is one value, or a table by compartment number or label; a number wins.

    Attributes:
        diffusivity: σ, in mm²/s.
        density: ρ, the magnetization at the start; 1 where not given.
        t2: In µs; no relaxation where not given.
        permeability: κ, in m/s, with keys such as "1-2" or "out-ecs"; 0 where not given.
    """

    diffusivity: Annotated[Any, _one_or_table(Diffusivity)]
    density: Annotated[Any, _one_or_table(Annotated[Number, NOT_NEGATIVE])] = 1.0
    t2: Annotated[Any, _one_or_table(RelaxationTime)] = np.inf
    permeability: Annotated[Any, _one_or_table(Speed)] = 0.0


@dataclass(frozen=True, eq=False)
class Medium:
    """A tissue laid on a geometry: arrays in the order of its compartments and contacts."""

    anatomy: Anatomy
    diffusivity: Floats
    density: Floats
    t2: Floats
    permeability: Floats

    @property
    def exchanging(self) -> bool:
        return bool(self.permeability.any())

    @cached_property
    def pieces(self) -> Ints:
        """A number for each compartment, shared by those that water can pass between."""
        return connected(len(self.density), self.anatomy.contacts[self.permeability > 0])


def lay_on(tissue: Tissue, anatomy: Anatomy) -> Medium:
    """Look up each compartment's and each membrane's values."""
    diffusivity = _by_compartment(tissue.diffusivity, np.nan, anatomy, "diffusivity")
    for index in np.flatnonzero(np.isnan(diffusivity))[:1]:
        raise InputError(
            f"has no value for compartment {anatomy.numbers[index]} ({anatomy.labels[index]}); "
            "add one",
            "tissue.diffusivity",
        )
    density = _by_compartment(tissue.density, 1.0, anatomy, "density")
    if not density.any():
        raise InputError("is 0 everywhere, so there is no signal", "tissue.density")
    t2 = _by_compartment(tissue.t2, np.inf, anatomy, "t2")
    return Medium(anatomy, diffusivity, density, t2, _by_contact(tissue.permeability, anatomy))


def _members(name: str, anatomy: Anatomy) -> Ints | None:
    """The compartments that a number or label means; none if it was left out of the geometry."""
    if name in anatomy.names or name in anatomy.left_out or name in _PAPER_LABELS:
        return anatomy.names.get(name, np.array([], int))
    return None


def _unknown(name: str, anatomy: Anatomy, key: str) -> InputError:
    return InputError(
        f"the geometry has no compartment {name!r}; {suggest(name, anatomy.names)}", key
    )


def _by_compartment(given: Any, default: float, anatomy: Anatomy, quantity: str) -> Floats:
    if not isinstance(given, dict):
        return np.full(len(anatomy.numbers), float(given))
    values = np.full(len(anatomy.numbers), default)
    for name in sorted(given, key=str.isdigit):
        key = f"tissue.{quantity}.{name}"
        members = _members(name, anatomy)
        if members is None:
            raise _unknown(name, anatomy, key)
        if not members.size and name not in anatomy.left_out:
            warn(f"{key} has no effect: no compartment has the label {name!r}")
        values[members] = given[name]
    return values


def _by_contact(given: Any, anatomy: Anatomy) -> Floats:
    if not isinstance(given, dict):
        if given > 0 and not len(anatomy.contacts):
            warn("tissue.permeability has no effect: no two compartments touch")
        return np.full(len(anatomy.contacts), float(given))
    values = np.zeros(len(anatomy.contacts))
    precedence = np.full(len(values), -1)
    first, second = anatomy.contacts.T
    for name, value in given.items():
        key = f"tissue.permeability.{name}"
        sides = _two_sides(name, anatomy, key)
        a, b = (anatomy.names.get(side, np.array([], int)) for side in sides)
        match = np.isin(first, a) & np.isin(second, b) | np.isin(first, b) & np.isin(second, a)
        rank = sum(side.isdigit() for side in sides)
        if not match.any() and rank == 2 and a.size and b.size:
            raise InputError("these two compartments do not touch; name two that do", key)
        if not match.any() and value > 0:
            warn(f"{key} has no effect: the geometry has no such membrane")
        if (match & (precedence == rank) & (values != value)).any():
            raise InputError("another key gives this membrane another value; remove one", key)
        match &= precedence <= rank
        values[match], precedence[match] = value, rank
    return values


def _two_sides(name: str, anatomy: Anatomy, key: str) -> tuple[str, str]:
    """Labels may hold hyphens themselves, so try each."""
    splits = [(name[:i].strip(), name[i + 1 :].strip()) for i, c in enumerate(name) if c == "-"]
    if not splits:
        raise InputError('name the two sides of the membrane, as in "1-2" or "out-ecs"', key)
    for sides in splits:
        unknown = [side for side in sides if _members(side, anatomy) is None]
        if not unknown:
            return sides
    raise _unknown(unknown[0], anatomy, key)


def rough_medium(tissue: Tissue, survey: Callable[[], Anatomy]) -> Medium:
    """For an estimate from part of a geometry: numbers that the part lacks are passed over."""
    with warnings.catch_warnings(action="ignore"):
        anatomy = survey()
        try:
            return lay_on(tissue, anatomy)
        except InputError:
            given = tissue.diffusivity
            least = min(given.values(), default=1e-3) if isinstance(given, dict) else given
            return lay_on(Tissue(diffusivity=least), anatomy)
