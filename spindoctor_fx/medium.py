"""A tissue laid on a geometry: a value for each compartment and each membrane."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from spindoctor_fx.arrays import Array, Floats, Ints
from spindoctor_fx.errors import InputError, suggest, warn
from spindoctor_fx.mesh.anatomy import Anatomy, connected
from spindoctor_fx.tissue import Tissue

_PAPER_LABELS = ("in", "out", "ecs")


@dataclass(frozen=True, eq=False)
class Medium:
    """Arrays in the order of the anatomy's compartments and contacts.

    Attributes:
        tensors: σ, by (compartment, axis, axis).
        balanced: Whether the exchange leaves the densities at rest.
    """

    anatomy: Anatomy
    tensors: Floats
    density: Floats
    t2: Floats
    permeability: Floats
    relaxivity: Floats
    balanced: bool = False

    @cached_property
    def diffusivity(self) -> Floats:
        """The mean over all directions."""
        diagonal = np.diagonal(self.tensors, axis1=1, axis2=2)
        return np.asarray(diagonal[:, 0] + np.mean(diagonal - diagonal[:, :1], axis=1))

    @cached_property
    def anisotropy(self) -> Floats:
        """σ over its mean: a tensor for each compartment, or plain ones if all are isotropic."""
        shapes = self.tensors / self.diffusivity[:, None, None]
        return np.ones(len(shapes)) if (shapes == np.eye(shapes.shape[1])).all() else shapes

    @property
    def isotropic(self) -> bool:
        return self.anisotropy.ndim == 1

    @cached_property
    def slowest(self) -> float:
        """The least diffusivity of any compartment in any direction."""
        return float(np.linalg.eigvalsh(self.tensors).min())

    @cached_property
    def fastest(self) -> float:
        return float(np.linalg.eigvalsh(self.tensors).max())

    @property
    def common_rate(self) -> float:
        """The least 1/T2, which only scales the magnetization."""
        return float(1 / self.t2.max())

    @property
    def exchanging(self) -> bool:
        return bool(self.permeability.any())

    @property
    def open_contacts(self) -> Ints:
        """The pairs of compartments that exchange water."""
        return self.anatomy.contacts[self.permeability > 0]

    @cached_property
    def pieces(self) -> Ints:
        """A number for each compartment, shared by those that water can pass between."""
        return connected(len(self.density), self.open_contacts)

    @cached_property
    def scale(self) -> Floats:
        """M over the unknown that is solved for, which makes a balanced exchange symmetric."""
        if not (self.balanced and self.exchanging):
            return np.ones_like(self.density)
        return np.sqrt(np.where(self.density > 0, self.density / self.density.max(), 1))

    @cached_property
    def sides(self) -> Floats:
        """By (contact, side), the factors on those unknowns in the jump across a membrane."""
        densities = self.density[self.anatomy.contacts]
        if not self.balanced:
            return np.ones_like(densities)
        means = densities.mean(axis=1, keepdims=True)
        return np.sqrt(densities[:, ::-1] / np.where(means > 0, means, 1))

    @cached_property
    def at_rest(self) -> bool:
        """Whether, without a gradient, the magnetization stays even in each compartment."""
        a, b = self.open_contacts.T
        even = self.balanced or np.array_equal(self.density[a], self.density[b])
        return even and np.array_equal(self.t2[a], self.t2[b]) and not self.relaxivity.any()

    def separable(self, axial: bool) -> bool:
        """Whether M in straight cylinders is that of the cross-section times that of a slab.

        With an `axial` gradient, water must not cross into another diffusivity along z.
        """
        a, b = self.tensors[self.open_contacts, 2, 2].T
        oblique = np.abs(self.tensors[:, 2, :2]).max(axis=1) > 1e-12 * self.diffusivity
        return not (oblique.any() or (axial and (a != b).any()))

    def along(self, axes: slice) -> Self:
        """In some of the axes of space only."""
        return replace(self, tensors=self.tensors[:, axes, axes])

    @classmethod
    def slabs(cls, diffusivities: Floats) -> Self:
        """Closed intervals of density 1."""
        ones = np.ones(len(diffusivities))
        anatomy = Anatomy.of(dict.fromkeys(range(len(ones)), "slab"), [])
        return cls(anatomy, diffusivities[:, None, None], ones, np.inf * ones, ones[:0], 0 * ones)


def lay_on(tissue: Tissue, anatomy: Anatomy) -> Medium:
    """Look up each compartment's and each membrane's values."""
    tensors = _by_compartment(tissue, "diffusivity", np.full((3, 3), np.nan), anatomy)
    for index in np.flatnonzero(np.isnan(tensors[:, 0, 0]))[:1]:
        raise InputError(
            f"has no value for compartment {anatomy.numbers[index]} ({anatomy.labels[index]}); "
            "add one",
            "tissue.diffusivity",
        )
    density = _by_compartment(tissue, "density", 1.0, anatomy)
    if not density.any():
        raise InputError("is 0 everywhere, so there is no signal", "tissue.density")
    return Medium(
        anatomy,
        tensors,
        density,
        _by_compartment(tissue, "t2", np.inf, anatomy),
        _by_contact(tissue.permeability, anatomy),
        _by_compartment(tissue, "relaxivity", 0.0, anatomy),
        tissue.exchange == "equilibrium",
    )


def named(quantity: str, name: str, anatomy: Anatomy) -> Array:
    """For each compartment, or membrane, whether a key of this property's table means it.

    No name means all.
    """
    key = f"tissue.{quantity}.{name}"
    if quantity == "permeability":
        return _between(name, anatomy, key)[0] if name else np.ones(len(anatomy.contacts), bool)
    everyone = np.arange(len(anatomy.numbers))
    if (members := _members(name, anatomy) if name else everyone) is None:
        raise _unknown(name, anatomy, key)
    return np.isin(everyone, members)


def _between(name: str, anatomy: Anatomy, key: str) -> tuple[Array, int]:
    """For each membrane whether it is meant; and how many of the two sides are numbers."""
    sides, (first, second) = _two_sides(name, anatomy, key), anatomy.contacts.T
    a, b = (anatomy.names.get(side, np.array([], int)) for side in sides)
    match = np.isin(first, a) & np.isin(second, b) | np.isin(first, b) & np.isin(second, a)
    rank = sum(side.isdigit() for side in sides)
    if not match.any() and rank == 2 and a.size and b.size:
        raise InputError("these two compartments do not touch; name two that do", key)
    return match, rank


def _members(name: str, anatomy: Anatomy) -> Ints | None:
    """The compartments that a number or label means; none if it was left out of the geometry."""
    if name in anatomy.names or name in anatomy.left_out or name in _PAPER_LABELS:
        return anatomy.names.get(name, np.array([], int))
    return None


def _unknown(name: str, anatomy: Anatomy, key: str) -> InputError:
    return InputError(
        f"the geometry has no compartment {name!r}; {suggest(name, anatomy.names)}", key
    )


def _by_compartment(tissue: Tissue, quantity: str, default: Any, anatomy: Anatomy) -> Floats:
    def entry(value: Any) -> Any:
        return value * np.eye(3) if np.ndim(value) < np.ndim(default) else value

    given, shape = getattr(tissue, quantity), (len(anatomy.numbers), *np.shape(default))
    if not isinstance(given, dict):
        return np.full(shape, entry(given), float)
    values = np.full(shape, default)
    for name in sorted(given, key=str.isdigit):
        key = f"tissue.{quantity}.{name}"
        members = _members(name, anatomy)
        if members is None:
            raise _unknown(name, anatomy, key)
        if not members.size and name not in anatomy.left_out:
            warn(f"{key} has no effect: no compartment has the label {name!r}")
        values[members] = entry(given[name])
    return values


def _by_contact(given: Any, anatomy: Anatomy) -> Floats:
    if not isinstance(given, dict):
        if given > 0 and not len(anatomy.contacts):
            warn("tissue.permeability has no effect: no two compartments touch")
        return np.full(len(anatomy.contacts), float(given))
    values = np.zeros(len(anatomy.contacts))
    precedence = np.full(len(values), -1)
    for name, value in given.items():
        key = f"tissue.permeability.{name}"
        match, rank = _between(name, anatomy, key)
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
            least = min(tissue._numbers("diffusivity"), default=1e-3)
            return lay_on(Tissue(diffusivity=least), anatomy)
