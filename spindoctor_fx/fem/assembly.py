"""Assembling the forms into value arrays on one sparsity pattern."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.fem import forms
from spindoctor_fx.fem.compiler import compile_form
from spindoctor_fx.fem.membranes import membrane_blocks
from spindoctor_fx.fem.spaces import Colour, Spaces
from spindoctor_fx.sparse import Pattern


class _Block:
    """The cell integrals of one colour. They share one coefficient and one matrix."""

    def __init__(self, spaces: Spaces, colour: Colour) -> None:
        mesh = colour.space.mesh
        self.colour = colour
        self.u, self.v = ufl.TrialFunction(colour.space), ufl.TestFunction(colour.space)
        self.x = ufl.SpatialCoordinate(mesh)
        self.coefficient = fem.Function(fem.functionspace(mesh, ("DG", 0)), dtype=np.float64)
        self.axis = fem.Constant(mesh, np.zeros(spaces.dimension))
        self.dx = ufl.dx(mesh, degree=2 * spaces.degree + 1 + spaces.curved)
        self._compiled: dict[str, Any] = {}
        self.matrix = fem.create_matrix(self.form("mass"))

    def form(self, name: str) -> Any:
        u, v, c, dx = self.u, self.v, self.coefficient, self.dx
        recipes: dict[str, Callable[[], Any]] = {
            "mass": lambda: forms.mass(u, v, c, dx),
            "diffusion": lambda: forms.diffusion(u, v, c, dx),
            "moment": lambda: forms.moment(u, v, self.axis, self.x, c, dx),
            "drift": lambda: forms.drift(u, v, self.axis, c, dx),
        }
        if name not in self._compiled:
            self._compiled[name] = compile_form(recipes[name]())
        return self._compiled[name]

    def assemble(self, name: str, by_compartment: Floats, axis: int) -> Floats:
        places = self.coefficient.function_space.dofmap.list[:, 0]
        self.coefficient.x.array[places] = by_compartment[self.colour.compartment]
        self.axis.value = np.eye(len(self.axis.value))[axis]
        self.matrix.set_value(0.0)
        fem.assemble_matrix(self.matrix, self.form(name))
        self.matrix.scatter_reverse()
        return np.asarray(self.matrix.data[: self.matrix.indptr[self.colour.owned]])


class Assembler:
    """The matrices of `forms`, over all colours.

    Attributes:
        pattern: Holds every entry of every form.
        membranes: The places in it, and the values, of the membrane form's entries.
    """

    def __init__(self, spaces: Spaces, contacts: Ints, permeability: Floats) -> None:
        self._spaces = spaces
        self._blocks = [_Block(spaces, colour) for colour in spaces.colours]
        entries = [self._entries(i, i, block.matrix) for i, block in enumerate(self._blocks)]
        values = [np.zeros(0)]
        for row, column, form in membrane_blocks(spaces, contacts, permeability):
            matrix = fem.assemble_matrix(form)
            matrix.scatter_reverse()
            rows, columns = self._entries(row, column, matrix)
            # A facet's matrix spans both its cells, but only unknowns on the facet count.
            size, largest = np.abs(matrix.data[: len(rows)]), np.zeros(spaces.count)
            np.maximum.at(largest, rows, size)
            kept = size > 1e-13 * largest[rows]
            entries.append((rows[kept], columns[kept]))
            values.append(matrix.data[: len(rows)][kept])
        ends = np.cumsum([len(rows) for rows, _ in entries[: len(self._blocks)]])
        rows, columns = (np.concatenate(part) for part in zip(*entries, strict=True))
        del entries
        self.pattern, slots = Pattern.of(spaces.comm, spaces.count, rows, columns)
        *self._slots, on_membranes = np.split(slots, ends)
        self.membranes = (on_membranes, np.concatenate(values))

    def _entries(self, row: int, column: int, matrix: Any) -> tuple[Ints, Ints]:
        spaces = self._spaces
        starts = matrix.indptr[: spaces.colours[row].owned + 1]
        rows = np.arange(len(starts) - 1, dtype=np.int32) + spaces.first_row(row)
        numbers = spaces.numbers(column, matrix.index_map(1))
        return np.repeat(rows, np.diff(starts)), numbers[matrix.indices[: starts[-1]]]

    def assemble(self, name: str, by_compartment: Floats, axis: int = 0) -> Floats:
        """The entries of the cell form of this name, with its coefficient and axis."""
        values = np.zeros(self.pattern.entries)
        for block, slots in zip(self._blocks, self._slots, strict=True):
            values[slots] = block.assemble(name, by_compartment, axis)
        return values
