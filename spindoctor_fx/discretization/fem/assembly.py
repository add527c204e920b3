"""Assembling the forms into value arrays on one sparsity pattern."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.discretization.fem import forms
from spindoctor_fx.discretization.fem.affine import StraightCells, sparsity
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
        self._alone = spaces.comm.size == 1 and not spaces.curved
        space = self._colour.space
        graph = sparsity(space) if self._alone else (self._matrix.indptr, self._matrix.indices)
        self._straight = None if spaces.curved else StraightCells(space, *graph)
        self.starts = graph[0][: self._colour.owned + 1]
        self.columns = graph[1][: self.starts[-1]]

    @cached_property
    def _matrix(self) -> Any:
        """DOLFINx's matrix, which straight cells need only to send rows to other ranks."""
        return fem.create_matrix(self._form("mass", ()))

    def global_columns(self) -> Ints:
        """Return the global number of the column of each entry in this rank's rows."""
        if self._spaces.comm.size == 1:
            first = self._spaces.first_row(self._number)
            return self.columns + np.int32(first) if first else self.columns
        numbers = self._spaces.numbers(self._number, self._matrix.index_map(1))
        return numbers.astype(PETSc.IntType)[self.columns]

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
        """Return the entries in this rank's rows, as a new array."""
        by_cell, shape = by_compartment[self._colour.compartment], by_compartment.shape[1:]
        straight = None if name == "wall" else self._straight
        if straight and self._alone:
            straight.add(values := np.zeros(len(self.columns)), name, by_cell, axis)
            return values
        self._matrix.set_value(0.0)
        if straight:
            straight.add(self._matrix.data, name, by_cell, axis)
        else:
            coefficient = self._coefficient(shape)
            places = coefficient.function_space.dofmap.list[:, 0]
            coefficient.x.array.reshape(-1, *shape)[places] = by_cell
            self._axis.value = np.eye(self._spaces.dimension)[axis]
            fem.assemble_matrix(self._matrix, self._form(name, shape))
        self._matrix.scatter_reverse()
        return np.array(self._matrix.data[: len(self.columns)])


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Assembler:
    """Assembles the matrices of `forms` over all colours, with membranes on some interfaces.

    Attributes:
        pattern: The sparsity pattern, which holds every entry of every form.
    """

    def __init__(self, spaces: Spaces, interfaces: Ints) -> None:
        self._spaces = spaces
        self._blocks = [_Block(spaces, number) for number in range(len(spaces.colours))]
        self._membranes = Membranes(spaces, interfaces) if len(interfaces) else None
        entries = [(np.empty(0, int), np.empty(0, int))]
        self._on_facets = []
        for row, column, matrix in self._membrane_matrices():
            rows, columns = self._entries(row, column, matrix)
            # A facet's matrix spans both its cells, but only unknowns on the facet count.
            size, largest = np.abs(matrix.data[: len(rows)]), np.zeros(spaces.count)
            np.maximum.at(largest, rows, size)
            self._on_facets.append(kept := np.flatnonzero(size > 1e-13 * largest[rows]))
            entries.append((rows[kept], columns[kept]))
        rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        self.pattern, self._slots, slots = Pattern.of(
            spaces.comm,
            _joined([np.diff(block.starts) for block in self._blocks]),
            _joined([block.global_columns() for block in self._blocks]),
            (rows, columns),
        )
        self._facet_slots = np.split(slots, np.cumsum([len(part) for part, _ in entries]))[1:-1]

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
        found = _joined([block.assemble(name, by_compartment, axis) for block in self._blocks])
        if self._slots is None:
            return found
        values = np.zeros(self.pattern.entries)
        values[self._slots] = found
        return values

    def membranes(self, theta: Floats) -> Floats:
        """Return the entries of `forms.membrane`, given its κ, a₀ and a₁ for each interface."""
        values = np.zeros(self.pattern.entries)
        if self._membranes is not None:
            self._membranes.assign(theta[:, 0], theta[:, 1:])
        places = zip(self._facet_slots, self._on_facets, strict=True)
        for (slots, kept), (*_, matrix) in zip(places, self._membrane_matrices(), strict=True):
            values[slots] += matrix.data[kept]
        return values
