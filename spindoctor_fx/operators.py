"""The semi-discrete equations: all that a solver sees of the geometry and the tissue.

M dξ/dt = -(S + i γ g(t)·J) ξ
"""

from functools import cached_property

import numpy as np

from spindoctor_fx.arrays import Array, Floats
from spindoctor_fx.fem.assembly import Assembler
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.parallel import greatest, total
from spindoctor_fx.sparse import Matrix
from spindoctor_fx.tissue import Medium


class Operators:
    """Real matrices as value arrays on `pattern`. Each is assembled once, when first needed.

    Attributes:
        compartment: The compartment index of each of this rank's unknowns.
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
        self._assembler = Assembler(spaces, medium.anatomy.contacts, medium.permeability)
        self._by_axis: dict[tuple[str, int], Floats] = {}
        self.pattern = self._assembler.pattern
        self.compartment = spaces.compartment_of_unknowns()
        self.mass = self._assembler.assemble("mass", np.ones_like(medium.density))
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

    @cached_property
    def diffusion(self) -> Floats:
        """S with impermeable membranes and no relaxation."""
        return self._assembler.assemble("diffusion", self.medium.diffusivity)

    @cached_property
    def stiffness(self) -> Floats:
        """S: diffusion, relaxation and membranes."""
        rates = 1 / self.medium.t2
        if not rates.any() and not self.medium.exchanging:
            return self.diffusion
        values = self.diffusion + (self._assembler.assemble("mass", rates) if rates.any() else 0)
        np.add.at(values, *self._assembler.membranes)
        return values

    @cached_property
    def diffusive_mass(self) -> Floats:
        """The co-moving term that |q|² multiplies."""
        return self._assembler.assemble("mass", self.medium.diffusivity)

    def moment(self, vector: Floats) -> Floats:
        """vector·J."""
        return self._along("moment", vector, self.centres)

    def drift(self, vector: Floats) -> Floats:
        """The co-moving term that i multiplies when q is `vector`."""
        sigma = np.broadcast_to(self.medium.diffusivity[:, None], self.centres.shape)
        return self._along("drift", vector, sigma)

    def _along(self, name: str, vector: Floats, coefficients: Floats) -> Floats:
        values = np.zeros(self.pattern.entries)
        for axis in np.flatnonzero(vector).tolist():
            if (name, axis) not in self._by_axis:
                self._by_axis[name, axis] = self._assembler.assemble(
                    name, coefficients[:, axis], axis
                )
            values += vector[axis] * self._by_axis[name, axis]
        return values

    @property
    def initial(self) -> Floats:
        """ξ at time 0."""
        return self.medium.density[self.compartment]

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
    def front(self) -> int:
        """The unknowns on the narrowest cut through the middle of the largest piece.

        It sets the cost of a sparse factorization.
        """
        pieces = self.medium.pieces
        counts = np.bincount(pieces, self.by_compartment(np.ones(self.pattern.rows)))
        inside = pieces[self.compartment] == counts.argmax()
        ones = np.ones(self.pattern.entries)
        beyond = self.pattern.multiply(ones, (self.offsets > 0).astype(float)) > 0
        cuts = np.sum(beyond & (self.offsets <= 0) & inside[:, None], axis=0)
        return int(total(self.comm, cuts).min())

    def destroy(self) -> None:
        """Free what PETSc holds. Collective."""
        if "mass_matrix" in self.__dict__:
            self.mass_matrix.destroy()
