"""Assembling the forms into value arrays on one sparsity pattern."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.discretization.fem import forms
from spindoctor_fx.discretization.fem.compiler import compile_form
from spindoctor_fx.discretization.fem.membranes import Membranes
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.discretization.sparse import Pattern


class _Block:
    """The integrals over the compartments of one colour, which share one matrix."""

    def __init__(self, spaces: Spaces, number: int) -> None:
        self._spaces, self._number, self._colour = spaces, number, spaces.colours[number]
        self._mesh = self._colour.space.mesh
        self._axis = fem.Constant(self._mesh, np.zeros(spaces.dimension))
        self._coefficients: dict[tuple[int, ...], Any] = {}
        self._compiled: dict[tuple[str, tuple[int, ...]], Any] = {}
        self.matrix = fem.create_matrix(self._form("mass", ()))

    def _coefficient(self, shape: tuple[int, ...]) -> Any:
        if shape not in self._coefficients:
            space = fem.functionspace(self._mesh, ("DG", 0, shape) if shape else ("DG", 0))
            self._coefficients[shape] = fem.Function(space, dtype=np.float64)
        return self._coefficients[shape]

    def _form(self, name: str, shape: tuple[int, ...]) -> Any:
        spaces, colour, c = self._spaces, self._colour, self._coefficient(shape)
        u, v = ufl.TrialFunction(colour.space), ufl.TestFunction(colour.space)
        dx = ufl.dx(self._mesh, degree=2 * spaces.degree + 1 + spaces.curved)
        recipes: dict[str, Callable[[], Any]] = {
            "mass": lambda: forms.mass(u, v, dx),
            "wall": lambda: forms.wall(u, v, self._on_walls()),
            "diffusion": lambda: forms.diffusion(u, v, c, dx),
            "moment": lambda: forms.moment(
                u, v, self._axis, ufl.SpatialCoordinate(self._mesh), c, dx
            ),
            "drift": lambda: forms.drift(u, v, self._axis, c, dx),
        }
        if (name, shape) not in self._compiled:
            maps = [colour.to_parent] if name == "wall" and colour.to_parent else None
            self._compiled[name, shape] = compile_form(recipes[name](), maps)
        return self._compiled[name, shape]

    def _on_walls(self) -> Any:
        """Return ds on the parent mesh, since a submesh's boundary includes its membranes."""
        spaces, walls = self._spaces, self._spaces.outer_walls
        mine = walls[spaces.colour_of[spaces.compartment[walls[:, 0]]] == self._number]
        rule = {"quadrature_degree": 2 * spaces.degree + 2 * spaces.curved}
        return ufl.Measure("ds", spaces.mesh, 1, rule, [(1, mine.ravel())])

    def assemble(self, name: str, by_compartment: Floats, axis: int) -> Floats:
        shape = by_compartment.shape[1:]
        coefficient = self._coefficient(shape)
        places = coefficient.function_space.dofmap.list[:, 0]
        coefficient.x.array.reshape(-1, *shape)[places] = by_compartment[self._colour.compartment]
        self._axis.value = np.eye(self._spaces.dimension)[axis]
        self.matrix.set_value(0.0)
        fem.assemble_matrix(self.matrix, self._form(name, shape))
        self.matrix.scatter_reverse()
        return np.asarray(self.matrix.data[: self.matrix.indptr[self._colour.owned]])


class Assembler:
    """Assembles the matrices of `forms` over all colours, with membranes on some interfaces.

    Attributes:
        pattern: The sparsity pattern, which holds every entry of every form.
    """

    def __init__(self, spaces: Spaces, interfaces: Ints) -> None:
        self._spaces = spaces
        self._blocks = [_Block(spaces, number) for number in range(len(spaces.colours))]
        self._membranes = Membranes(spaces, interfaces) if len(interfaces) else None
        entries = [self._entries(i, i, block.matrix) for i, block in enumerate(self._blocks)]
        self._on_facets = []
        for row, column, matrix in self._membrane_matrices():
            rows, columns = self._entries(row, column, matrix)
            # A facet's matrix spans both its cells, but only unknowns on the facet count.
            size, largest = np.abs(matrix.data[: len(rows)]), np.zeros(spaces.count)
            np.maximum.at(largest, rows, size)
            self._on_facets.append(kept := np.flatnonzero(size > 1e-13 * largest[rows]))
            entries.append((rows[kept], columns[kept]))
        ends = np.cumsum([len(rows) for rows, _ in entries[:-1]], dtype=int)
        rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        del entries
        self.pattern, slots = Pattern.of(spaces.comm, spaces.count, rows, columns)
        self._slots = np.split(slots, ends)

    def _membrane_matrices(self) -> Iterator[tuple[int, int, Any]]:
        for row, column, form in self._membranes.blocks if self._membranes else ():
            matrix = fem.assemble_matrix(form)
            matrix.scatter_reverse()
            yield row, column, matrix

    def _entries(self, row: int, column: int, matrix: Any) -> tuple[Ints, Ints]:
        spaces = self._spaces
        starts = matrix.indptr[: spaces.colours[row].owned + 1]
        rows = np.arange(len(starts) - 1, dtype=np.int32) + spaces.first_row(row)
        numbers = spaces.numbers(column, matrix.index_map(1))
        return np.repeat(rows, np.diff(starts)), numbers[matrix.indices[: starts[-1]]]

    def assemble(self, name: str, by_compartment: Floats | None = None, axis: int = 0) -> Floats:
        """Return the entries of the named form, given its coefficient and axis if it has any."""
        if by_compartment is None:
            by_compartment = np.ones(len(self._spaces.colour_of))
        values = np.zeros(self.pattern.entries)
        for block, slots in zip(self._blocks, self._slots, strict=False):
            values[slots] = block.assemble(name, by_compartment, axis)
        return values

    def membranes(self, theta: Floats) -> Floats:
        """Return the entries of `forms.membrane`, given its κ, a₀ and a₁ for each interface."""
        values = np.zeros(self.pattern.entries)
        if self._membranes is not None:
            self._membranes.assign(theta[:, 0], theta[:, 1:])
        places = zip(self._slots[len(self._blocks) :], self._on_facets, strict=True)
        for (slots, kept), (*_, matrix) in zip(places, self._membrane_matrices(), strict=True):
            values[slots] += matrix.data[kept]
        return values
