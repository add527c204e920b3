"""The Bloch-Torrey equation on a finite-element mesh, as in Algorithm 5 of the paper."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.discretization.distribution import Discretization
from spindoctor_fx.discretization.fem.lattice import Lattice, gather_lattice, gather_values
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.discretization.operators import AffineTerms, Operators
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.models.base import Assign, BlochTorrey
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.homogenized import Homogenized
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.local.choice import Reduction
from spindoctor_fx.solvers.selection import Selection, estimate_seconds


class Solid(BlochTorrey):
    """Solves on the mesh of a solid, a cross-section or an axis, in the dimensions that it has.

    Args:
        spaces: The finite-element spaces.
        discretization: The mesh and the degree of those spaces.
        coefficients: The coefficients for which the operators are first assembled.
        axial: Whether a cross-section takes gradients along z too, as that of endless prisms.
    """

    def __init__(
        self,
        spaces: Spaces,
        discretization: Discretization,
        coefficients: Coefficients,
        axial: bool = False,
    ) -> None:
        self._spaces, self._given, self.axial = spaces, coefficients, axial
        self._axes = slice(spaces.dimension + axial)
        own = coefficients.along(self._axes)
        self._operators = Operators(AffineTerms(spaces, own), own)
        self._reduce = Reduction()
        self.key, self.summary = discretization.fingerprint(), discretization.summary
        self.facts = {
            "nodes": self.summary.nodes,
            "elements": self.summary.cells,
            "unknowns": self._operators.pattern.size,
            "degree": spaces.degree,
            "reduced": False,
        }

    def operators(self, coefficients: Coefficients) -> Operators:
        """Return the operators at these coefficients. They are assembled again only if need be."""
        if coefficients is not self._given:
            own, terms = coefficients.along(self._axes), self._operators.terms
            if not terms.serves(own):
                terms.destroy()
                terms = AffineTerms(self._spaces, own)
            self._given, self._operators = coefficients, Operators(terms, own)
        return self._operators

    def reduced(self, coefficients: Coefficients, settings: Settings) -> Operators:
        """Return the operators in a local basis, where that pays; and else the full ones."""
        return self._reduce(self.operators(coefficients), settings)

    @cached_property
    def lattice(self) -> Lattice | None:
        """The points that the fields are given on, on the group's rank 0."""
        return gather_lattice(self._spaces)

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        operators, scale = self.operators(coefficients), coefficients.scale
        if not coefficients.at_rest or any(encoding.b for encoding in encodings):
            operators = self._reduce(operators, settings)
        selection = Selection(operators, settings, encodings)
        known = self._reduce.solved(operators, settings)
        ready = np.array([bool(known) and e.fingerprint in known for e in encodings])
        mine = assign(selection.costs * np.where(ready, 1e-6, 1))
        stream = selection.solve([index for index in mine if not ready[index]])
        for index in mine:
            encoding, method = encodings[index], selection.methods[index]
            echo = known[encoding.fingerprint] if ready[index] else next(stream)
            if not np.isfinite(echo.means).all():
                raise SimulationError(
                    f"the method {method!r} gave a signal that is not a number; check the units "
                    "of the input, or try another solver.method"
                )
            if len(fields := echo.fields):
                q = np.array([encoding.q(time) for time in settings.field_times(encoding.profile)])
                fields = operators.terms.lift((fields * scale[operators.compartment]).T).T
                fields = gather_values(self._spaces, self.lattice, fields, q)
            yield Echo(
                echo.means * scale,
                fields,
                echo.seconds,
                "local " * bool(method and operators.terms.local) + method,
            )
        next(stream, None)  # Its integrators are freed at its end.

    def seconds(
        self, encodings: Sequence[Encoding], coefficients: Coefficients, settings: Settings
    ) -> tuple[float, float]:
        return estimate_seconds(self.reduced(coefficients, settings), settings, encodings)

    def homogenized(
        self, profiles: Sequence[Profile], coefficients: Coefficients, settings: Settings
    ) -> Iterator[Floats]:
        operators = self.operators(coefficients)
        if not (coefficients.exchanging or coefficients.relaxivity.any()):  # Its walls all reflect.
            operators = self._reduce(operators, settings)
        return self._forms(operators, profiles, settings)

    def _forms(
        self, operators: Operators, profiles: Sequence[Profile], settings: Settings
    ) -> Iterator[Floats]:
        integrator = Homogenized(operators, settings.solver)
        for form in map(integrator.form, profiles):
            if not np.isfinite(form).all():
                raise SimulationError("the HADC is not a number; check the units of the input")
            yield form
        integrator.destroy()

    def responses(
        self, coefficients: Coefficients, settings: Settings, rate: float, directions: Floats
    ) -> tuple[Floats, Floats]:
        """Solve (S + rate M) w = M x for x along each column of `directions`.

        Returns w by (direction, point of the lattice) on the group's rank 0, and the products
        ∫ σ ∇w·∇w' by (compartment, direction, direction) on all ranks. In periodic tissue it
        returns the periodic χ = x - rate w in place of w, and the products of rate w.
        """
        operators = self.operators(coefficients)
        if not coefficients.exchanging:  # Else a local basis holds w at its own rate only.
            operators = self._reduce(operators, settings)
        periodic = operators.terms.periodic
        multiply, ones = operators.pattern.multiply, operators.terms.ones
        shifted = operators.stiffness + rate * operators.mass
        solver = RealSolver(operators, operators.pattern, shifted)
        forms = (-operators.drift(u) if periodic else operators.moment(u) for u in directions.T)
        loads = np.column_stack([multiply(form, ones) for form in forms])
        found = solver.solve(loads)
        solver.destroy()
        images = multiply(operators.diffusion, found) - 2 * periodic * loads
        sums = [[operators.by_compartment(a * b) for a in found.T] for b in images.T]
        products: Floats = np.array(sums).transpose(2, 0, 1)
        if periodic:
            along = directions.T @ coefficients.along(slice(len(directions))).tensors @ directions
            products = (products + products.mT) / 2 + operators.volumes[:, None, None] * along
        values = gather_values(
            self._spaces, self.lattice, operators.terms.lift(found).T + 0j, 0 * directions.T
        )
        return values.real, products

    def field_mesh(self) -> TaggedMesh | None:
        return self.lattice.mesh if self.lattice else None

    def destroy(self) -> None:
        self._reduce.destroy()
        self._operators.terms.destroy()
