"""The semi-discrete equations, which are all that a solver sees of the geometry and the tissue.

    M dξ/dt = -(S + i γ g(t)·J) ξ,        S = Σᵢ θᵢ Sᵢ.

This is equation (14) of the paper, with its Q and the relaxation taken into S. ξ is the
magnetization over `Coefficients.scale`, and the θᵢ are `Coefficients.rates`.
"""

from collections.abc import Iterator
from functools import cache, cached_property

import numpy as np
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.parallel import greatest, total
from spindoctor_fx.discretization.fem.assembly import Assembler
from spindoctor_fx.discretization.fem.prolongation import prolongation
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.discretization.sparse import Matrix
from spindoctor_fx.physics.coefficients import Coefficients


class AffineTerms:
    """The matrices that do not depend on the values of the coefficients, as entries on `pattern`.

    Each is assembled once, when it is first needed. They serve all coefficients that have the
    same open interfaces and the same shapes of diffusion tensors.

    Attributes:
        structure: The coefficients whose open interfaces and shapes of tensors they have.
        form: Gives the entries of a form by its name, and by an axis if it has one.
        compartment: The compartment index of each of this rank's unknowns.
        ones: The state that is 1 everywhere.
        periodic: Whether the mesh repeats, or is a cross-section with tensors of three dimensions.
            x then has no single value in the space that runs on, so only the co-moving terms
            mean anything.
        mass: The mass matrix M.
        weights: The integral of each basis function.
        volumes: The volume of each compartment.
        centres: For each compartment, the centroid of its connected component. J is measured
            from there, so that the phase turns no faster than the size of one component demands.
        offsets: The position of each unknown, from its centre.
    """

    local = False
    """Whether the unknowns are those of a local basis, and not values at nodes."""

    def __init__(self, spaces: Spaces, coefficients: Coefficients) -> None:
        self.comm, self.dimension, self.degree = spaces.comm, spaces.dimension, spaces.degree
        self.periodic = spaces.period is not None or coefficients.tensors.shape[1] > self.dimension
        self.structure = coefficients
        self._assembler = Assembler(spaces, coefficients.open_interfaces)
        self.form, self._spaces = cache(self._assemble), spaces
        self.pattern = self._assembler.pattern
        self.compartment = spaces.compartment_of_unknowns()
        self.mass = self.form("mass")
        self.ones = np.ones(spaces.count)
        self.weights = self.pattern.multiply(self.mass, self.ones)
        self.volumes = self.by_compartment(self.weights)
        positions, components = spaces.positions(), coefficients.components
        moments = [self.by_compartment(self.weights * x) for x in positions.T]
        sums = np.column_stack([np.bincount(components, moment) for moment in moments])
        self.centres = (sums / np.bincount(components, self.volumes)[:, None])[components]
        self.offsets = positions - self.centres[self.compartment]

    def serves(self, coefficients: Coefficients) -> bool:
        """Tell whether these coefficients can use what has been assembled."""
        first = self.structure
        return (
            np.array_equal(coefficients.open_interfaces, first.open_interfaces)
            and coefficients.isotropic == first.isotropic
            and np.allclose(coefficients.anisotropy, first.anisotropy, rtol=0, atol=1e-13)
        )

    def _assemble(self, name: str, axis: int = 0) -> Floats:
        shapes = self.structure.anisotropy if name in ("diffusion", "drift") else None
        if shapes is not None and shapes.ndim > 1:
            shapes = shapes[:, : self.dimension, : self.dimension]
        return self._assembler.assemble(
            name, self.centres[:, axis] if name == "moment" else shapes, axis
        )

    def term(self, name: str, theta: Floats) -> Floats:
        """Return Σᵢ θᵢ Sᵢ for one form. It is linear in the θᵢ, so it gives derivatives too.

        Args:
            name: "diffusion", "mass", "wall" or "membrane".
            theta: A factor for each compartment. For "membrane", a row for each open interface:
                its permeability, and then the fixed `Coefficients.sides`.
        """
        if name == "membrane":
            return self.membranes(theta)
        return self.pattern.scaled(self.form(name), theta[self.compartment])

    def membranes(self, theta: Floats) -> Floats:
        """Return the membrane form, as in `term`."""
        return self._assembler.membranes(theta)

    @property
    def coordinates(self) -> Floats:
        """The states that are the functions `offsets`, as columns."""
        return self.offsets

    def lift(self, states: Array) -> Array:
        """Return the finite-element unknowns of states by (unknown, column)."""
        return states

    def patches(self, compartments: Ints, buffer: float) -> Iterator[tuple[Array, Floats]]:
        """Yield sets of unknowns that cover some compartments, if they can be solved apart.

        Each comes with the distance of every unknown from it, which is infinite beyond the buffer.
        """
        return iter(())

    def along(self, name: str, vector: Floats) -> Floats:
        """Return the form "moment" or "drift" along a vector."""
        values = np.zeros(self.pattern.entries)
        for axis in np.flatnonzero(vector[: self.dimension]).tolist():
            values += vector[axis] * self.form(name, axis)
        return values

    @cached_property
    def mass_matrix(self) -> Matrix:
        """The mass matrix M, as a PETSc matrix."""
        return Matrix(self.pattern, self.mass)

    @cached_property
    def prolongation(self) -> tuple[csr_array, int]:
        """The interpolation from linear elements to this rank's unknowns, and its vertex count."""
        return prolongation(self._spaces)

    @cached_property
    def wall_areas(self) -> Floats:
        """The area of each compartment's outer walls."""
        return self.by_compartment(self.ones * self.pattern.multiply(self.form("wall"), self.ones))

    def by_compartment(self, values: Array) -> Array:
        """Sum a value for each unknown over each compartment, on all ranks."""
        if np.iscomplexobj(values):
            real, imaginary = self.by_compartment(values.real), self.by_compartment(values.imag)
            return np.asarray(real + 1j * imaginary)
        sums = np.bincount(self.compartment, values, len(self.structure.density))
        return total(self.comm, sums.astype(float))

    def reach(self, axes: Floats) -> float:
        """Return the greatest |axesᵀ x|, which says how fast a gradient turns the phase."""
        return greatest(self.comm, np.linalg.norm(self.offsets @ axes[: self.dimension], axis=1))

    @cached_property
    def _in_largest_component(self) -> Array:
        components = self.structure.components
        counts = np.bincount(components, self.by_compartment(np.ones(self.pattern.rows)))
        return np.asarray(components[self.compartment] == counts.argmax())

    def _cuts(self, place: Floats | float) -> Array:
        """Count the unknowns of the largest component on the plane across each axis."""
        above = self.offsets > place
        beside = self.pattern.multiply(np.ones(self.pattern.entries), above.astype(float)) > 0
        return total(self.comm, np.sum(beside & ~above & self._in_largest_component[:, None], 0))

    @cached_property
    def separator(self) -> int:
        """The size of the narrowest central separator, which sets the cost of a factorization."""
        return int(self._cuts(0.0).min())

    @cached_property
    def usual_separator(self) -> int:
        """The size of a typical separator, which in a neuron misses the soma and the forks."""
        every = 1 + self.pattern.size // 20_000
        sample = np.vstack(self.comm.allgather(self.offsets[self._in_largest_component][::every]))
        places = np.quantile(sample, np.linspace(0.1, 0.9, 7), axis=0)
        return int(np.median([self._cuts(place) for place in places], axis=0).min())

    def destroy(self) -> None:
        """Free what PETSc holds. This is collective."""
        self.form.cache_clear()
        if "mass_matrix" in self.__dict__:
            self.mass_matrix.destroy()


class Operators:
    """The affine terms at one set of coefficients. Making one assembles nothing."""

    def __init__(self, terms: AffineTerms, coefficients: Coefficients) -> None:
        self.terms, self.coefficients = terms, coefficients
        self.comm, self.pattern, self.mass = terms.comm, terms.pattern, terms.mass
        self.compartment, self.volumes = terms.compartment, terms.volumes
        self.by_compartment = terms.by_compartment

    @property
    def initial(self) -> Floats:
        """The state ξ at time 0."""
        start = self.coefficients.density / self.coefficients.scale
        return start[self.compartment] * self.terms.ones

    @property
    def diffusion(self) -> Floats:
        """The entries of S with reflecting walls and membranes, and without relaxation."""
        return self.terms.term("diffusion", self.coefficients.diffusivity)

    @cached_property
    def diffusion_trace(self) -> float:
        """The trace of `diffusion`."""
        return float(self.comm.allreduce(self.pattern.diagonal(self.diffusion).sum()))

    @cached_property
    def stiffness(self) -> Floats:
        """The entries of S, with diffusion, relaxation, walls and membranes."""
        values = np.zeros(self.pattern.entries)
        for name, theta in self.coefficients.rates.items():
            if theta.any():
                values += self.terms.term(name, theta)
        return values

    @cached_property
    def stored(self) -> "Operators":
        """The operators while the magnetization is stored; these themselves, if they are equal."""
        own = self.coefficients.stored
        return self if own is self.coefficients else Operators(self.terms, own)

    @property
    def unrelaxed(self) -> Floats:
        """The entries of S without the relaxation that all compartments share."""
        rate = self.coefficients.common_rate
        return self.stiffness - rate * self.mass if rate else self.stiffness

    @cached_property
    def decay(self) -> Floats:
        """The approximate relaxation rate of each compartment, in 1/µs."""
        coefficients = self.coefficients
        if not coefficients.relaxivity.any():
            return 1 / coefficients.t2
        areas = self.terms.wall_areas / self.volumes
        fast = coefficients.relaxivity * areas
        # However strong the walls, spins must first diffuse to them; in a slab at this rate.
        slow = np.pi**2 / 4 * coefficients.diffusivity * areas**2
        return 1 / coefficients.t2 + fast * slow / np.maximum(fast + slow, 1e-300)

    def moment(self, vector: Floats) -> Floats:
        """Return the entries of vector·J."""
        return self.terms.along("moment", vector)

    def drift(self, vector: Floats) -> Floats:
        """Return the co-moving term that i multiplies when q is `vector`."""
        terms, coefficients = self.terms, self.coefficients
        factors = coefficients.diffusivity[self.compartment]
        values = self.pattern.scaled(terms.along("drift", vector), factors)
        if len(vector) > terms.dimension and not coefficients.isotropic:
            for axis, shear in enumerate(vector[2] * coefficients.shear[self.compartment].T):
                values += self.pattern.scaled(terms.form("drift", axis), factors * shear)
        return values

    def diffusive_mass(self, first: Floats, second: Floats) -> Floats:
        """Return the co-moving term of second order, (first·σ second) M."""
        return self.terms.term("mass", self.coefficients.tensors @ second @ first)
