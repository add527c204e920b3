"""The semi-discrete equations: all that a solver sees of the geometry and the tissue.

M dξ/dt = -(S + i γ g(t)·J) ξ, where ξ is the magnetization over `Medium.scale`.
"""

from functools import cached_property

import numpy as np

from spindoctor_fx.arrays import Array, Floats
from spindoctor_fx.fem.assembly import Assembler
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.medium import Medium
from spindoctor_fx.parallel import greatest, total
from spindoctor_fx.sparse import Matrix


class Operators:
    """Real matrices as value arrays on `pattern`. Each is assembled once, when first needed.

    Attributes:
        compartment: The compartment index of each of this rank's unknowns.
        periodic: Whether the mesh repeats. x then has no single value in the space that runs
            through it, so only the co-moving terms mean anything.
        mass: M.
        weights: The integral of each basis function.
        volumes: By compartment.
        centres: By compartment, the centroid of all that it exchanges water with. J is measured
            from there, so that the phase turns no faster than the size of one piece demands.
        offsets: The position of each unknown, from its centre.
    """

    def __init__(self, spaces: Spaces, medium: Medium) -> None:
        self.comm, self.medium = spaces.comm, medium
        self.dimension, self.degree = spaces.dimension, spaces.degree
        self.periodic = spaces.period is not None
        self._assembler = Assembler(spaces, medium.open_contacts)
        self._assembled: dict[tuple[str, int], Floats] = {}
        self.pattern = self._assembler.pattern
        self.compartment = spaces.compartment_of_unknowns()
        self.mass = self._form("mass")
        self.weights = self.pattern.multiply(self.mass, np.ones(spaces.count))
        self.volumes = self.by_compartment(self.weights)
        positions = spaces.positions()
        moments = [self.by_compartment(self.weights * x) for x in positions.T]
        sums = np.column_stack([np.bincount(medium.pieces, moment) for moment in moments])
        self.centres = (sums / np.bincount(medium.pieces, self.volumes)[:, None])[medium.pieces]
        self.offsets = positions - self.centres[self.compartment]

    @cached_property
    def mass_matrix(self) -> Matrix:
        return Matrix(self.pattern, self.mass)

    def accepts(self, medium: Medium) -> bool:
        """Whether another medium on the same mesh can use what has been assembled."""
        return np.array_equal(medium.open_contacts, self.medium.open_contacts) and (
            medium.isotropic == self.medium.isotropic
            and np.allclose(medium.anisotropy, self.medium.anisotropy, rtol=0, atol=1e-13)
        )

    def adopt(self, medium: Medium) -> None:
        """Become the operators of a medium that is accepted."""
        self.medium = medium
        for name in ("stiffness", "decay", "diffusion_trace"):
            self.__dict__.pop(name, None)

    def _form(self, name: str, coefficient: Floats | None = None, axis: int = 0) -> Floats:
        if (name, axis) not in self._assembled:
            self._assembled[name, axis] = self._assembler.assemble(name, coefficient, axis)
        return self._assembled[name, axis]

    def _times(self, by_compartment: Floats, values: Floats) -> Floats:
        return self.pattern.scaled(values, by_compartment[self.compartment])

    @property
    def diffusion(self) -> Floats:
        """S with impermeable membranes and no relaxation."""
        return self._times(self.medium.diffusivity, self._form("diffusion", self.medium.anisotropy))

    @cached_property
    def diffusion_trace(self) -> float:
        return float(self.comm.allreduce(self.pattern.diagonal(self.diffusion).sum()))

    @cached_property
    def stiffness(self) -> Floats:
        """S: diffusion, relaxation, walls and membranes."""
        medium, values = self.medium, self.diffusion
        if np.isfinite(medium.t2).any():
            values += self._times(1 / medium.t2, self.mass)
        if medium.relaxivity.any():
            values += self._times(medium.relaxivity, self._form("wall"))
        permeable = medium.permeability > 0
        self._assembler.add_membranes(
            values, medium.permeability[permeable], medium.sides[permeable]
        )
        return values

    @cached_property
    def decay(self) -> Floats:
        """By compartment, about the rate at which the magnetization relaxes."""
        rates = 1 / self.medium.t2
        if self.medium.relaxivity.any():
            areas = self.pattern.multiply(self._form("wall"), np.ones(self.pattern.rows))
            areas = self.by_compartment(areas) / self.volumes
            fast = self.medium.relaxivity * areas
            # However strong the walls, spins must first diffuse to them; in a slab at this rate.
            slow = np.pi**2 / 4 * self.medium.diffusivity * areas**2
            rates += fast * slow / np.maximum(fast + slow, 1e-300)
        return rates

    def moment(self, vector: Floats) -> Floats:
        """vector·J."""
        return self._along("moment", vector, self.centres.T)

    def drift(self, vector: Floats) -> Floats:
        """The co-moving term that i multiplies when q is `vector`."""
        shapes = [self.medium.anisotropy] * self.dimension
        return self._times(self.medium.diffusivity, self._along("drift", vector, shapes))

    def diffusive_mass(self, first: Floats, second: Floats) -> Floats:
        """The co-moving term of second order, (first·σ second) M."""
        return self._times(self.medium.tensors @ second @ first, self.mass)

    def _along(self, name: str, vector: Floats, coefficients: Floats | list[Floats]) -> Floats:
        values = np.zeros(self.pattern.entries)
        for axis in np.flatnonzero(vector).tolist():
            values += vector[axis] * self._form(name, coefficients[axis], axis)
        return values

    @property
    def initial(self) -> Floats:
        """ξ at time 0."""
        return (self.medium.density / self.medium.scale)[self.compartment]

    def by_compartment(self, values: Array) -> Array:
        """The sum of a value for each unknown over each compartment, on all ranks."""
        if np.iscomplexobj(values):
            return np.asarray(
                self.by_compartment(values.real) + 1j * self.by_compartment(values.imag)
            )
        sums = np.bincount(self.compartment, values, len(self.medium.density))
        return total(self.comm, sums.astype(float))

    def reach(self, axes: Floats) -> float:
        """The greatest |axesᵀ x|, with x from the centres: how fast a gradient turns the phase."""
        return greatest(self.comm, np.linalg.norm(self.offsets @ axes, axis=1))

    @cached_property
    def _largest_piece(self) -> Array:
        """For each unknown, whether it is in it."""
        pieces = self.medium.pieces
        counts = np.bincount(pieces, self.by_compartment(np.ones(self.pattern.rows)))
        return np.asarray(pieces[self.compartment] == counts.argmax())

    def _cuts(self, place: Floats | float) -> Array:
        """For each axis, the unknowns of the largest piece on the plane across it at this place."""
        above = self.offsets > place
        beside = self.pattern.multiply(np.ones(self.pattern.entries), above.astype(float)) > 0
        return total(self.comm, np.sum(beside & ~above & self._largest_piece[:, None], axis=0))

    @cached_property
    def front(self) -> int:
        """The unknowns on the narrowest cut through the middle of the largest piece.

        It sets the cost of a sparse factorization.
        """
        return int(self._cuts(0.0).min())

    @cached_property
    def usual_front(self) -> int:
        """The same on a typical cut, which in a neuron misses the soma and the thickest forks."""
        every = 1 + self.pattern.size // 20_000
        sample = np.vstack(self.comm.allgather(self.offsets[self._largest_piece][::every]))
        places = np.quantile(sample, np.linspace(0.1, 0.9, 7), axis=0)
        return int(np.median([self._cuts(place) for place in places], axis=0).min())

    def destroy(self) -> None:
        """Free what PETSc holds. Collective."""
        if "mass_matrix" in self.__dict__:
            self.mass_matrix.destroy()
