"""Finding the lowest Laplace eigenvalues of a case, on a mesh that is refined for them.

Each mesh is solved with two degrees. The higher gives the result, and their difference its error.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.parallel import on_root, wait_idle
from spindoctor_fx.discretization.distribution import Discretization, discretize
from spindoctor_fx.discretization.fem.lattice import gather_lattice, gather_values
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.discretization.memory import Memory, Size
from spindoctor_fx.discretization.operators import AffineTerms, Operators
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.scheduler import count_groups
from spindoctor_fx.driver.setup import Problem
from spindoctor_fx.geometry.framed import FramedShape
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.mesh.mirror import within_frame
from spindoctor_fx.geometry.mesh.refine import halved
from spindoctor_fx.geometry.mesh.store import load_mesh
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Sizing
from spindoctor_fx.io.dataset import modes
from spindoctor_fx.io.dataset.variables import Variables
from spindoctor_fx.solvers.eigenpairs import lowest_eigenpairs

_MOST_MESHES = 4

_MOST_WORK = 4e6
"""The unknowns times modes on one rank beyond which a mesh is not refined: about a minute."""

_LEAST_UNKNOWNS = 4
"""The unknowns for each mode without which even the lower degree has no such mode."""

_WAVE, _ANGLE = 1.7, 0.5
"""The k h of the last mode, and the radians of a curved edge, at an accuracy of 1e-3. They come
from a disk and a ball."""


@dataclass(frozen=True, eq=False)
class _Found:
    """The eigenvalues on one mesh. Only rank 0 has the modes, by (mode, point of the lattice)."""

    rates: Floats
    lattice: TaggedMesh | None
    values: Floats


class _Search:
    """The loop that meshes, solves and estimates. It is collective."""

    def __init__(self, plan: Plan, problem: Problem) -> None:
        self._plan, self._problem, self._comm = plan, problem, plan.comm
        self._count, self._accuracy = plan.case.output.eigenvalues or 0, plan.case.solver.accuracy
        self._memory, self._mesh = Memory(plan.comm, plan.case), list[TaggedMesh]()
        self._generated = plan.shape if isinstance(plan.shape, GeneratedShape) else None
        if self._generated:
            self.dimension = 2 if self._generated.straight else 3
        else:
            assert problem.discretization is not None
            self.dimension = problem.discretization.summary.dimension
        own = plan.base.on_mesh.along(slice(self.dimension))
        endless = np.full(len(own.t2), np.inf)
        self._coefficients = replace(own, t2=endless, t1=endless, relaxivity=0 * own.relaxivity)

    def _first_sizing(self, shape: GeneratedShape) -> Sizing:
        """Size the elements for the last mode's wavenumber by Weyl's law, which is too high."""
        own, volumes = self._coefficients, self._problem.model.summary.volumes
        volumes = volumes / (shape.height or 1) if self.dimension == 2 else volumes
        slowness = np.sqrt(own.slowest**self.dimension / np.linalg.det(own.tensors))
        density = volumes @ slowness / (4 * np.pi if self.dimension == 2 else 6 * np.pi**2)
        size = _WAVE * (density / self._count) ** (1 / self.dimension)
        tighter = min(self._accuracy, 1e-2) / 1e-3
        size = float(size * tighter ** (1 / 6))
        return Sizing(size, size, min(0.7, _ANGLE * tighter**0.25))

    def _imported(self) -> TaggedMesh:
        """Return the signals' mesh without any mirror images, or halve the one before."""
        if self._mesh:
            return halved(self._mesh.pop())
        assert self._problem.discretization is not None
        source, shape = self._problem.discretization.source, self._plan.shape
        mesh = load_mesh(source) if isinstance(source, Path) else source
        assert mesh is not None
        if isinstance(shape, FramedShape) and self._plan.copies > 1:
            return within_frame(mesh, np.asarray(shape.frame(), float))
        return mesh

    def _meshed(self, sizing: Sizing | None) -> Discretization:
        def build() -> TaggedMesh:
            if (shape := self._generated) and sizing:
                return shape.section(sizing) if shape.straight else shape.solid(sizing)
            self._mesh.append(self._imported())
            return self._mesh[0]

        return discretize(self._comm, build, 3, False, None, "")

    def _solve(self, mesh: Discretization, degree: int, kept: bool) -> _Found:
        """Solve on as many ranks as the mesh is worth splitting among. The others wait."""
        world, wish = self._comm, self._plan.case.solver.ranks_per_group
        groups = count_groups(world.size, replace(mesh, degree=degree).size.unknowns, 1, wish)
        working = world.rank * groups < world.size
        comm, own = MPI.Intracomm(world.Split(int(working))), self._coefficients
        found = _Found(np.empty(0), None, np.empty(0))
        if working:
            share = mesh.share(comm, comm.rank, comm.size)
            spaces = Spaces(comm, share, mesh.summary.colours, degree, own.exchanging)
            operators = Operators(AffineTerms(spaces, own), own)
            tolerance = self._accuracy * (1e-4 if kept else 1e-2)
            rates, vectors = lowest_eigenpairs(operators, self._count, tolerance)
            found = replace(found, rates=rates)
            if kept:
                lattice, rows = gather_lattice(spaces), vectors.T * own.scale[operators.compartment]
                values = gather_values(spaces, lattice, rows + 0j, np.zeros((self._count, 3)))
                found = _Found(rates, lattice.mesh if lattice else None, values.real)
            operators.terms.destroy()
        wait_idle(world)
        comm.Free()
        return replace(found, rates=world.bcast(found.rates))

    def _errors(self, lower: Floats, higher: Floats, degree: int, sizing: Sizing | None) -> Floats:
        """Estimate the relative errors of the higher degree.

        At a re-entrant corner the error is 0.5 to 0.8 of the change, so imported shapes get all of
        it. Between smooth walls it is 0.2 times the change to the power 1.5, for which this allows
        five times as much; and the curved edges of a ball add up to angle⁴ / 400.
        """
        change = np.abs(lower - higher) / np.where(higher > 0, higher, np.inf)
        if sizing is None or degree < 3:
            return np.asarray(change)
        return change * np.clip(np.sqrt(change), 0.05, 1) + (higher > 0) * sizing.angle**4 / 250

    def _affordable(self, size: Size) -> bool:
        work = size.unknowns * (self._count + 8)
        return work <= _MOST_WORK * self._comm.size and self._memory.holds_modes(size)

    def _size(self, sizing: Sizing) -> Size:
        assert self._generated is not None
        shape, dimension = self._generated, self.dimension
        cells = on_root(self._comm, lambda: shape.count_cells(sizing, dimension))
        return Size(cells / (1.7 if dimension == 2 else 5), cells, dimension, 3)

    def _degree(self, size: Size) -> int:
        """Return the higher degree for a mesh, or refuse it."""
        if self._memory.holds_modes(size) and (self._generated or self._affordable(size)):
            return 3
        if self._memory.holds_modes(replace(size, degree=2)):
            return 2
        raise InputError(
            f"{self._count:,} modes do not fit in memory, on a mesh that takes {size} without "
            "them; ask for fewer, or for less accuracy",
            "output.eigenvalues",
        )

    def run(self) -> tuple[_Found, Floats]:
        """Return the eigenpairs on the last mesh, and their estimated relative errors."""
        sizing, solved = self._first_sizing(self._generated) if self._generated else None, 0
        if sizing:
            self._degree(self._size(sizing))
        while True:
            mesh, factor = self._meshed(sizing), 0.5
            size = mesh.size
            degree = self._degree(size)
            if replace(size, degree=degree - 1).unknowns < _LEAST_UNKNOWNS * (self._count + 8):
                sizing = sizing and sizing.scaled(0.7)
                continue
            lower, found = self._solve(mesh, degree - 1, False), self._solve(mesh, degree, True)
            errors, solved = self._errors(lower.rates, found.rates, degree, sizing), solved + 1
            if (excess := errors.max() / self._accuracy) <= 1 or solved == _MOST_MESHES:
                return found, errors
            if sizing:
                factor = float(np.clip(0.9 * excess ** (-1 / 5), 0.5, 0.85))
                sizing = sizing.scaled(factor)
            growth = factor**-self.dimension
            if not self._affordable(
                Size(growth * size.nodes, growth * size.cells, self.dimension, 3)
            ):
                return found, errors


def spectrum(plan: Plan, problem: Problem) -> Variables:
    """Return the variables of the eigenvalues, and on rank 0 of the modes. It is collective."""
    found, errors = (search := _Search(plan, problem)).run()
    if (rough := errors > plan.case.solver.accuracy).any():
        warn(
            f"{rough.sum()} of the eigenvalues may miss solver.accuracy, by relative errors of up "
            f"to {errors.max():.0e}, since a finer mesh for them would take too long; each has "
            "its estimate in eigenvalues.csv"
        )
    if len(errors) > 1 and not found.rates.any():
        closed = max(len(errors), int(plan.base.components.max()) + 1)
        warn(
            f"all {len(errors)} eigenvalues are 0, since each part that no water leaves has a "
            f"zero of its own; raise output.eigenvalues above {closed}"
        )
    own = plan.base.along(slice(search.dimension))
    diffusivity = float(np.average(own.diffusivity, weights=problem.model.summary.volumes))
    variables = modes.eigenvalues(found.rates, errors, diffusivity, search.dimension)
    return variables | (modes.shapes(found.lattice, found.values, own) if found.lattice else {})
