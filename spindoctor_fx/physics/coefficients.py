"""Assign a tissue's properties to each compartment and each membrane of a geometry."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, ignoring_warnings, suggest, warn
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph, connected
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.tissue import Tissue, given_values

_PAPER_LABELS = ("in", "out", "ecs")


@dataclass(frozen=True, eq=False)
class Coefficients:
    """The coefficients of equations (1) to (3) of the paper are arrays in the order of `graph`.

    Attributes:
        graph: The compartments, and the interfaces between them.
        tensors: The diffusivity σ, by (compartment, axis, axis), in mm²/s.
        density: The initial magnetization ρ of each compartment.
        t2: The relaxation time of each compartment, in µs.
        permeability: The permeability κ of each interface, in m/s.
        relaxivity: The relaxivity of each compartment's outer walls, in m/s.
        t1: The relaxation time of each compartment in storage, in µs.
        balanced: Whether the exchange leaves the densities at rest.
        enlargement: How many times larger the geometry is than its mesh.
    """

    graph: CompartmentGraph
    tensors: Floats
    density: Floats
    t2: Floats
    permeability: Floats
    relaxivity: Floats
    t1: Floats
    balanced: bool = False
    enlargement: float = 1.0

    @cached_property
    def on_mesh(self) -> Self:
        """The coefficients that give the same signals on the mesh, with enlarged gradients."""
        if (s := self.enlargement) == 1:
            return self
        return replace(
            self,
            tensors=self.tensors / s**2,
            permeability=self.permeability / s,
            relaxivity=self.relaxivity / s,
            enlargement=1.0,
        )

    @cached_property
    def diffusivity(self) -> Floats:
        """The mean diffusivity of each compartment over all directions, in mm²/s."""
        diagonal = np.diagonal(self.tensors, axis1=1, axis2=2)
        return np.asarray(diagonal[:, 0] + np.mean(diagonal - diagonal[:, :1], axis=1))

    @cached_property
    def anisotropy(self) -> Floats:
        """σ over its mean: a tensor for each compartment, or plain ones if all are isotropic."""
        shapes = self.tensors / self.diffusivity[:, None, None]
        return np.ones(len(shapes)) if (shapes == np.eye(shapes.shape[1])).all() else shapes

    @property
    def isotropic(self) -> bool:
        """Whether the diffusivity of every compartment is a scalar."""
        return self.anisotropy.ndim == 1

    @cached_property
    def shear(self) -> Floats:
        """By (compartment, axis), the gradient in x and y that drives the flux of one along z."""
        return np.linalg.solve(self.tensors[:, :2, :2], self.tensors[:, :2, 2:])[..., 0]

    @cached_property
    def slowest(self) -> float:
        """The least diffusivity of any compartment in any direction."""
        return float(np.linalg.eigvalsh(self.tensors).min())

    @cached_property
    def fastest(self) -> float:
        """The greatest diffusivity of any compartment in any direction."""
        return float(np.linalg.eigvalsh(self.tensors).max())

    @property
    def rates(self) -> dict[str, Floats]:
        """The factors θ on the terms of S, by the names of their forms."""
        membranes = np.column_stack([self.permeability, self.sides])[self.permeability > 0]
        volumes = {"diffusion": self.diffusivity, "mass": 1 / self.t2}
        return volumes | {"wall": self.relaxivity, "membrane": membranes}

    @property
    def common_rate(self) -> float:
        """The least 1/T2, which only scales the magnetization."""
        return float(1 / self.t2.max())

    @cached_property
    def stored(self) -> Self:
        """The coefficients while the magnetization is stored; these very ones, if equal."""
        if np.array_equal(self.t1, self.t2) and not self.relaxivity.any():
            return self
        return replace(self, t2=self.t1, relaxivity=0 * self.relaxivity)

    @property
    def stored_alike(self) -> bool:
        """Whether storage changes only the relaxation that all compartments share."""
        return not (self.relaxivity.any() or np.ptp(1 / self.t1 - 1 / self.t2))

    def relaxation(self, profile: Profile, times: float | Floats) -> Floats:
        """Return the exponent of relaxation in the bulk until some times, by (..., compartment)."""
        stored = profile.stored_until(times)[..., None]
        return np.asarray((np.asarray(times)[..., None] - stored) / self.t2 + stored / self.t1)

    def common_relaxation(self, profile: Profile, times: float | Floats) -> Floats:
        """Return the part of `relaxation` that the least 1/T2 and the least 1/T1 make."""
        stored = profile.stored_until(times)
        return np.asarray((times - stored) * self.common_rate + stored * self.stored.common_rate)

    @property
    def exchanging(self) -> bool:
        """Whether any membrane is permeable."""
        return bool(self.permeability.any())

    @property
    def open_interfaces(self) -> Ints:
        """The pairs of compartments that exchange water."""
        return self.graph.interfaces[self.permeability > 0]

    @property
    def closed(self) -> Array:
        """For each compartment, whether all its walls and membranes reflect."""
        exchanging = np.isin(np.arange(len(self.density)), self.open_interfaces)
        return np.asarray(~exchanging & (self.relaxivity == 0))

    @cached_property
    def components(self) -> Ints:
        """A number for each compartment, shared by those that water can pass between."""
        return connected(len(self.density), self.open_interfaces)

    @cached_property
    def scale(self) -> Floats:
        """The ratio of M to the unknown that is solved for; it symmetrizes balanced exchange."""
        if not (self.balanced and self.exchanging):
            return np.ones_like(self.density)
        return np.sqrt(np.where(self.density > 0, self.density / self.density.max(), 1))

    @cached_property
    def sides(self) -> Floats:
        """The factors on the unknowns in the jump across a membrane, by (interface, side)."""
        densities = self.density[self.graph.interfaces]
        if not self.balanced:
            return np.ones_like(densities)
        means = densities.mean(axis=1, keepdims=True)
        return np.sqrt(densities[:, ::-1] / np.where(means > 0, means, 1))

    @cached_property
    def at_rest(self) -> bool:
        """Whether, without a gradient, the magnetization stays even in each compartment."""
        a, b = self.open_interfaces.T
        even = self.balanced or np.array_equal(self.density[a], self.density[b])
        alike = all(np.array_equal(times[a], times[b]) for times in (self.t1, self.t2))
        return even and alike and not self.relaxivity.any()

    def separable(self, axial: bool) -> bool:
        """Tell whether M in straight cylinders is that of the section times that of a slab.

        With an `axial` gradient, water must not cross into another diffusivity along z.
        """
        a, b = self.tensors[self.open_interfaces, 2, 2].T
        oblique = np.abs(self.tensors[:, 2, :2]).max(axis=1) > 1e-12 * self.diffusivity
        return not (oblique.any() or (axial and (a != b).any()))

    def along(self, axes: slice) -> Self:
        """Return the coefficients restricted to some axes of space."""
        return replace(self, tensors=self.tensors[:, axes, axes])

    @classmethod
    def slabs(cls, diffusivities: Floats) -> Self:
        """Return the coefficients of closed intervals of density 1."""
        ones = np.ones(len(diffusivities))
        graph = CompartmentGraph.of(dict.fromkeys(range(len(ones)), "slab"), [])
        return cls(
            graph,
            diffusivities[:, None, None],
            ones,
            np.inf * ones,
            ones[:0],
            0 * ones,
            np.inf * ones,
        )


def coefficients_of(tissue: Tissue, graph: CompartmentGraph) -> Coefficients:
    """Look up each compartment's and each membrane's values."""
    tensors = _by_compartment(tissue, "diffusivity", np.full((3, 3), np.nan), graph)
    for index in np.flatnonzero(np.isnan(tensors[:, 0, 0]))[:1]:
        raise InputError(
            f"has no value for compartment {graph.numbers[index]} ({graph.labels[index]}); add one",
            "tissue.diffusivity",
        )
    density = _by_compartment(tissue, "density", 1.0, graph)
    if not density.any():
        raise InputError("is 0 everywhere, so there is no signal", "tissue.density")
    return Coefficients(
        graph,
        tensors,
        density,
        _by_compartment(tissue, "t2", np.inf, graph),
        _by_interface(tissue.permeability, graph),
        _by_compartment(tissue, "relaxivity", 0.0, graph),
        _by_compartment(tissue, "t1", np.inf, graph),
        tissue.exchange == "equilibrium",
    )


def named(quantity: str, name: str, graph: CompartmentGraph) -> Array:
    """Mark the compartments or membranes that a key of a property's table means; "" means all."""
    key = f"tissue.{quantity}.{name}"
    if quantity == "permeability":
        return _between(name, graph, key)[0] if name else np.ones(len(graph.interfaces), bool)
    everyone = np.arange(len(graph.numbers))
    if (members := _members(name, graph) if name else everyone) is None:
        raise _unknown(name, graph, key)
    return np.isin(everyone, members)


def _between(name: str, graph: CompartmentGraph, key: str) -> tuple[Array, int]:
    """Mark the membranes that a key means, and count its sides that are numbers."""
    sides, (first, second) = _two_sides(name, graph, key), graph.interfaces.T
    a, b = (graph.names.get(side, np.array([], int)) for side in sides)
    match = np.isin(first, a) & np.isin(second, b) | np.isin(first, b) & np.isin(second, a)
    rank = sum(side.isdigit() for side in sides)
    if not match.any() and rank == 2 and a.size and b.size:
        raise InputError("these two compartments do not touch; name two that do", key)
    return match, rank


def _members(name: str, graph: CompartmentGraph) -> Ints | None:
    """Return the compartments of a number or label: none if left out, and None if unknown."""
    if name in graph.names or name in graph.left_out or name in _PAPER_LABELS:
        return graph.names.get(name, np.array([], int))
    return None


def _unknown(name: str, graph: CompartmentGraph, key: str) -> InputError:
    return InputError(
        f"the geometry has no compartment {name!r}; {suggest(name, graph.names)}", key
    )


def _by_compartment(tissue: Tissue, quantity: str, default: Any, graph: CompartmentGraph) -> Floats:
    def entry(value: Any) -> Any:
        return value * np.eye(3) if np.ndim(value) < np.ndim(default) else value

    given, shape = getattr(tissue, quantity), (len(graph.numbers), *np.shape(default))
    if not isinstance(given, dict):
        return np.full(shape, entry(given), float)
    values = np.full(shape, default)
    for name in sorted(given, key=str.isdigit):
        key = f"tissue.{quantity}.{name}"
        members = _members(name, graph)
        if members is None:
            raise _unknown(name, graph, key)
        if not members.size and name not in graph.left_out:
            warn(f"{key} has no effect: no compartment has the label {name!r}")
        values[members] = entry(given[name])
    return values


def _by_interface(given: Any, graph: CompartmentGraph) -> Floats:
    if not isinstance(given, dict):
        if given > 0 and not len(graph.interfaces):
            warn("tissue.permeability has no effect: no two compartments touch")
        return np.full(len(graph.interfaces), float(given))
    values = np.zeros(len(graph.interfaces))
    precedence = np.full(len(values), -1)
    for name, value in given.items():
        key = f"tissue.permeability.{name}"
        match, rank = _between(name, graph, key)
        if not match.any() and value > 0:
            warn(f"{key} has no effect: the geometry has no such membrane")
        if (match & (precedence == rank) & (values != value)).any():
            raise InputError("another key gives this membrane another value; remove one", key)
        match &= precedence <= rank
        values[match], precedence[match] = value, rank
    return values


def _two_sides(name: str, graph: CompartmentGraph, key: str) -> tuple[str, str]:
    """Split a membrane's name at each hyphen in turn, since labels may hold hyphens too."""
    splits = [(name[:i].strip(), name[i + 1 :].strip()) for i, c in enumerate(name) if c == "-"]
    if not splits:
        raise InputError('name the two sides of the membrane, as in "1-2" or "out-ecs"', key)
    for sides in splits:
        unknown = [side for side in sides if _members(side, graph) is None]
        if not unknown:
            return sides
    raise _unknown(unknown[0], graph, key)


def rough_coefficients(tissue: Tissue, survey: Callable[[], CompartmentGraph]) -> Coefficients:
    """Return coefficients for an estimate from part of a geometry, which may lack some numbers."""
    with ignoring_warnings():
        graph = survey()
        try:
            return coefficients_of(tissue, graph)
        except InputError:
            least = min(given_values(tissue, "diffusivity"), default=1e-3)
            return coefficients_of(Tissue(diffusivity=least), graph)
