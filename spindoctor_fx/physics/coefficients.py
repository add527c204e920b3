"""The properties of each compartment and each membrane of a geometry."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.mesh.compartments import CompartmentGraph, connected
from spindoctor_fx.physics.acquisition.profile import Profile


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
