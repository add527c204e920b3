"""Assembly on straight cells, by the tensor representation of the forms.

A straight cell is the image x = x₀ + J X of the reference cell. Its matrix is |det J| times the
same form on the reference cell, with the coefficients pulled back, and a form is linear in those.
So DOLFINx integrates each form on the reference cell alone, for each unit coefficient, and the
matrices of all cells are one matrix product. The place of each entry is searched for only once.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.discretization.fem import forms
from spindoctor_fx.discretization.fem.compiler import compile_form

_CHUNK = 2**16
"""So many entries of cell matrices are handled at once, which keeps them in the CPU's cache."""


@cache
def _reference_space(element: Any, geometry: Any) -> Any:
    corners = geometry.basix_element.points
    cell = meshes.create_mesh(MPI.COMM_SELF, np.arange(len(corners))[None], geometry, corners)
    return fem.functionspace(cell, element)


@cache
def _reference_matrices(name: str, element: Any, geometry: Any) -> Floats:
    """Return a row with the reference cell's matrix for each factor of `StraightCells._factors`."""
    space = _reference_space(element, geometry)
    cell, size, order = space.mesh, space.mesh.topology.dim, space.dofmap.list[0]
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    dx, x = ufl.dx(cell, degree=2 * element.degree + 1), ufl.SpatialCoordinate(cell)
    shape = {"mass": (1,), "diffusion": (size, size), "moment": (size + 1,), "drift": (size,)}[name]
    c = fem.Constant(cell, np.zeros(shape))
    axis = ufl.as_vector([c[i] for i in range(size)]) if name == "moment" else c
    recipes = {
        "mass": lambda: forms.mass(u, v, dx),
        "diffusion": lambda: forms.diffusion(u, v, c, dx),
        "moment": lambda: forms.moment(u, v, axis, x, c[size], dx),
        "drift": lambda: forms.drift(u, v, axis, ufl.Identity(size), dx),
    }
    form, rows = compile_form(recipes[name]()), []
    for unit in np.eye(c.value.size):
        c.value = unit.reshape(shape)
        rows.append(fem.assemble_matrix(form).to_dense()[np.ix_(order, order)].ravel())
    return np.array(rows)


def sparsity(space: Any) -> tuple[Ints, Ints]:
    """Return the CSR row starts and sorted columns of the cell integrals, on a single rank."""
    cells = space.dofmap.list
    starts = np.arange(0, cells.size + 1, cells.shape[1], dtype=np.int32)
    shape = (len(cells), space.dofmap.index_map.size_local)
    incidence = csr_array((np.ones(cells.size, bool), cells.ravel(), starts), shape)
    coupled = (incidence.T.tocsr() @ incidence).tocsc()  # It is symmetric, and transposing sorts.
    return coupled.indptr, coupled.indices


class StraightCells:
    """Assembles cell integrals over this rank's own cells, into a given sorted CSR pattern."""

    def __init__(self, space: Any, starts: Ints, columns: Ints) -> None:
        mesh = space.mesh
        size, self._count = mesh.topology.dim, mesh.topology.index_map(mesh.topology.dim).size_local
        self._elements = space.ufl_element(), mesh.ufl_domain().ufl_coordinate_element()
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][: self._count], :size]
        self._origins = corners[:, 0].copy()
        self._jacobians = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        self._scales = np.abs(np.linalg.det(self._jacobians))
        cells = space.dofmap.list[: self._count]
        width, kind = cells.shape[1], np.int32 if len(columns) < 2**31 else np.int64
        self._places = np.empty((self._count, width**2), kind)
        numbered = csr_array(
            (np.arange(len(columns), dtype=kind), columns, starts.astype(kind, copy=False)),
            (len(starts) - 1, int(columns.max(initial=0)) + 1),
        )
        # SciPy bisects the rows only if it is asked for over a tenth of the entries at once.
        for part in self._parts(len(columns) // 8):
            rows, others = np.repeat(cells[part], width), np.tile(cells[part], width).ravel()
            self._places[part] = numbered[rows, others].reshape(-1, width**2)

    def _parts(self, entries: int) -> Iterator[slice]:
        step = 1 + entries // self._places.shape[1]
        return (slice(first, first + step) for first in range(0, self._count, step))

    def _factors(self, name: str, coefficient: Floats, axis: int) -> Floats:
        """Return each cell's coefficients, as they are on the reference cell."""
        if name == "mass":
            return np.ones((self._count, 1))
        if name == "moment":
            return np.column_stack([self._jacobians[:, axis], coefficient - self._origins[:, axis]])
        inverses = np.linalg.inv(self._jacobians)
        flux = inverses @ coefficient if coefficient.ndim > 1 else (inverses.T * coefficient).T
        if name == "drift":
            return np.asarray(flux[:, :, axis])
        return np.asarray((flux @ inverses.transpose(0, 2, 1)).reshape(-1, flux.shape[1] ** 2))

    def add(self, values: Floats, name: str, coefficient: Floats, axis: int) -> None:
        """Add the entries of the named form to `values`, given its coefficient in each cell."""
        matrices = _reference_matrices(name, *self._elements)
        factors = self._scales[:, None] * self._factors(name, coefficient[: self._count], axis)
        for part in self._parts(_CHUNK):
            np.add.at(values, self._places[part].ravel(), np.dot(factors[part], matrices).ravel())
