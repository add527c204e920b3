"""A hierarchical a posteriori estimate of the finite-element error in the energy norm.

A finite-element function u is the Galerkin solution of -∇·σ∇U = f, if f is its own discrete
Laplacian M⁻¹S u. This U is the elliptic reconstruction of u, and U - u is the leading part of the
spatial error at that time. We estimate it from the residual on the bubbles of the next degree.

The problem for the bubbles is solved as a whole, since its diagonal alone misses most of the error
on stretched cells. As it stands, it bounds from below the change that the next degree would bring.
With the Lagrange functions of each cell condensed out of it, it bounds that change from above. The
ratio of the bounds is limited whatever the shape of the cells, and we take a problem between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.discretization.adaptivity.cellwise import CellwiseSolver, summed
from spindoctor_fx.discretization.adaptivity.corners import corner_factors
from spindoctor_fx.discretization.adaptivity.hierarchical import hierarchical_element
from spindoctor_fx.geometry.mesh import simplex
from spindoctor_fx.geometry.mesh.bisection import unit_normals
from spindoctor_fx.geometry.mesh.facets import Walls, facet_corners, find_walls, number_rows
from spindoctor_fx.geometry.mesh.tagged import EDGES, TaggedMesh
from spindoctor_fx.physics.coefficients import Coefficients

_CONDENSED = 0.7
"""How far to go from the lower bound to the upper one. With this and `corner_factors`, the
estimate exceeds the true error on all meshes of `benchmarks/imported.py`."""

_MOST_NUMBERS = 20_000_000
"""The number of values in the cells that are worked on at once."""

_CHUNK = 2000
"""The number of cells whose dense matrices are in memory at once."""


@dataclass(frozen=True, eq=False)
class Drift:
    """The flux w σ v·n that enters through all walls and membranes in the co-moving frame.

    Attributes:
        vectors: The vector v by (axis, function).
        values: The function w by (unknown, function).
    """

    vectors: Floats
    values: Floats


class DefectProblem:
    """Estimates the errors of functions on one mesh, on one rank.

    Args:
        mesh: The whole mesh.
        coefficients: The coefficients of the equations.
        degree: The degree of the Lagrange elements, 2 or 3.
        unknowns: The number of the unknown at each Lagrange node, by (cell, node).
        rate: The weight of the L² norm in the energy, in 1/µs. An error that would relax more
            slowly than this does not have the time to build up.

    Attributes:
        compartment: The compartment index of each cell.
    """

    def __init__(
        self, mesh: TaggedMesh, coefficients: Coefficients, degree: int, unknowns: Ints, rate: float
    ) -> None:
        self._element = element = hierarchical_element(mesh.dimension, degree)
        self._order = np.argsort(mesh.glued[:, : mesh.dimension + 1], axis=1)
        self._mesh = _with_vertices_in(mesh, self._order)
        self._unknowns = np.take_along_axis(unknowns, _matching(element.nodes, self._order), 1)
        self._split = split = unknowns.shape[1]
        self.compartment = np.searchsorted(coefficients.graph.numbers, mesh.tags)
        self._tensors = coefficients.along(slice(mesh.dimension)).tensors
        self._bubbles = self._number_bubbles()
        self._reference_tensors(degree)
        at_vertices = self._unknowns[:, : mesh.dimension + 1]
        self._factors = corner_factors(self._mesh, at_vertices, degree)[:, None]
        parts = []
        for stiffness, mass in self._cell_matrices():
            full = stiffness + rate * mass
            # Constants have no stiffness, and in a tiny cell their mass is lost in rounding.
            inner = full[:, :split, :split] + 1e-9 * full[:, :1, :1]
            coupling = full[:, :split, split:]
            condensed = full[:, split:, split:] - _CONDENSED * coupling.mT @ np.linalg.solve(
                inner, coupling
            )
            arrays = (
                condensed,
                stiffness[..., :split],
                mass[:, :split, :split],
                mass[:, split:, :split],
            )
            parts.append([array.astype(np.float32) for array in arrays])
        self._condensed, self._stiffness, masses, self._mixed_mass = map(
            np.concatenate, zip(*parts, strict=True)
        )
        del parts
        self._defect = CellwiseSolver(self._condensed, self._bubbles, tolerance=0.05)
        self._mass = CellwiseSolver(masses, self._unknowns, tolerance=0.01)

    def _number_bubbles(self) -> Ints:
        """Number them through the unknowns at the vertices, so that they jump across membranes."""
        entities = self._element.entities
        numbers, start = np.empty((len(self._unknowns), len(entities)), np.int32), 0
        for size in sorted({len(entity) for entity in entities}):
            mine = [index for index, entity in enumerate(entities) if len(entity) == size]
            repeats = np.array([entities[:index].count(entities[index]) for index in mine])
            vertices = self._unknowns[:, [entities[index] for index in mine]]
            found = number_rows(vertices.reshape(-1, size)).reshape(-1, len(mine))
            numbers[:, mine] = start + found * (repeats.max() + 1) + repeats
            start = int(numbers[:, mine].max()) + 1
        return numbers

    def _reference_tensors(self, degree: int) -> None:
        """A straight cell has one Jacobian, so its quadrature points are summed beforehand."""
        points, weights = simplex.quadrature(self._mesh.dimension, 2 * degree + 2)
        values, slopes = self._element.tabulate(points)
        mass = np.einsum("p,pi,pj->pij", weights, values, values)
        stiffness = np.einsum("p,pia,pjb->pabij", weights, slopes, slopes)
        if self._mesh.order == 1:
            points, mass, stiffness = points[:1], mass.sum(axis=0), stiffness.sum(axis=0)
        self._points, size = points, values.shape[1]
        self._reference = (stiffness.reshape(-1, size**2), mass.reshape(-1, size**2))

    def _cell_matrices(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield the stiffness and mass matrices of some cells at a time, bubbles included."""
        size = self._split + self._bubbles.shape[1]
        for cells in (
            slice(start, start + _CHUNK) for start in range(0, len(self._bubbles), _CHUNK)
        ):
            [jacobians] = simplex.jacobians(self._mesh, self._mesh.cells[cells], self._points)
            volumes, inverse = np.abs(simplex.determinant(jacobians)), np.linalg.inv(jacobians)
            metric = inverse @ self._tensors[self.compartment[cells], None] @ inverse.mT
            factors = (metric * volumes[..., None, None]).reshape(len(volumes), -1)
            stiffness, mass = factors @ self._reference[0], volumes @ self._reference[1]
            yield stiffness.reshape(-1, size, size), mass.reshape(-1, size, size)

    def errors(self, values: Floats, coefficients: Coefficients, drift: Drift | None) -> Floats:
        """Return the errors by (bubble, function) of real functions by (unknown, function).

        The functions obey the wall and interface conditions of `coefficients`, with any `drift`.
        """
        count, found = max(1, _MOST_NUMBERS // self._unknowns.size), []
        for batch in (slice(first, first + count) for first in range(0, values.shape[1], count)):
            own = drift and Drift(drift.vectors[:, batch], drift.values[:, batch])
            found.append(self._errors(values[:, batch], coefficients, own))
        return np.hstack(found)

    def _errors(self, values: Floats, coefficients: Coefficients, drift: Drift | None) -> Floats:
        # Without its constant part and scaled to 1, a function survives single precision.
        local = values[self._unknowns]
        local -= local[:, :1].copy()
        sizes = np.maximum(np.abs(local[::7]).max(axis=(0, 1)), 1e-100)
        products = self._stiffness @ np.divide(local, sizes, out=local).astype(np.float32)
        del local
        loads, residuals = self._tested(products, slice(None), len(values))
        for cells, fluxes in self._fluxes(values, coefficients, drift):
            more = self._tested((fluxes / sizes).astype(np.float32), cells, len(values))
            loads, residuals = loads + more[0], residuals + more[1]
        inertia = self._mixed_mass @ self._mass.solve(loads)[self._unknowns]
        return (
            self._defect.solve(summed(inertia, self._bubbles, len(residuals)) - residuals) * sizes
        )

    def _tested(self, products: Floats, cells: slice | Ints, count: int) -> tuple[Floats, Floats]:
        """Add up the products with the Lagrange functions of some cells, and with their bubbles."""
        return (
            summed(products[:, : self._split], self._unknowns[cells], count),
            summed(products[:, self._split :], self._bubbles[cells], self._bubbles.max() + 1),
        )

    @cached_property
    def _walls(self) -> Walls:
        return find_walls(self._mesh)

    def _fluxes(
        self, values: Floats, coefficients: Coefficients, drift: Drift | None
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield cells, and what leaves them through walls and membranes times each function."""
        if not (coefficients.exchanging or coefficients.relaxivity.any() or drift):
            return
        mesh, split, walls = self._mesh, self._split, self._walls
        corners = facet_corners(mesh.dimension)
        points, weights = simplex.quadrature(mesh.dimension - 1, 2 * self._element.lagrange.degree)
        vertices = simplex.vertices(mesh.dimension)[corners]
        shapes = np.array(
            [self._element.tabulate(v[0] + points @ (v[1:] - v[0]))[0] for v in vertices]
        )
        own, other = _transfer_coefficients(
            coefficients, self.compartment, walls.cell, walls.beyond
        )
        leaking = np.flatnonzero(own + other + bool(drift))
        for start in range(0, len(leaking), 20 * _CHUNK):
            chosen = leaking[start : start + 20 * _CHUNK]
            cell, facet, beyond = walls.cell[chosen], walls.facet[chosen], walls.beyond[chosen]
            nodes = np.take_along_axis(mesh.corners[cell], corners[facet], 1)
            glued = np.take_along_axis(mesh.glued[cell], corners[facet], 1)
            shared = mesh.glued[beyond, : len(corners), None] == glued[:, None]
            opposite = shared.any(axis=2).argmin(axis=1)
            inside, outside = (
                shapes[side, :, :split] @ values[self._unknowns[cells]]
                for cells, side in ((cell, facet), (beyond, opposite))
            )
            sides = mesh.points[nodes[:, 1:]] - mesh.points[nodes[:, :1]]
            measures = np.sqrt(simplex.determinant(sides @ sides.mT))[:, None] * weights
            flux = own[chosen, None, None] * inside - other[chosen, None, None] * outside
            if drift:
                normals = unit_normals(mesh.points[nodes])
                out = mesh.points[nodes[:, 0]] - mesh.points[mesh.cells[cell, facet]]
                normals *= np.sign(np.sum(normals * out, axis=1, keepdims=True))
                tensors = coefficients.tensors[:, : mesh.dimension, : len(drift.vectors)]
                speeds = normals[:, None] @ tensors[self.compartment[cell]] @ drift.vectors
                flux -= speeds * (shapes[facet, :, :split] @ drift.values[self._unknowns[cell]])
            yield cell, shapes[facet].mT @ (flux * measures[..., None])

    def _local(self, errors: Floats) -> tuple[Floats, Floats]:
        """Return errors by (cell, bubble, function) in single precision, and their scales."""
        sizes = np.maximum(np.abs(errors).max(axis=0), 1e-100)
        return (errors / sizes).astype(np.float32)[self._bubbles], sizes

    def energies(self, errors: Floats) -> Floats:
        """Return the energy of each error, by (cell, function)."""
        local, sizes = self._local(errors)
        energies = np.maximum(np.einsum("cbf,cbf->cf", local, self._condensed @ local), 0)
        return np.asarray(energies * self._factors * sizes**2)

    def products(self, errors: Floats) -> Floats:
        """Return the energy products of a few errors, by (compartment, function, function)."""
        local = errors[self._bubbles]
        sums = summed(
            local.mT @ self._condensed @ local, self.compartment[:, None], len(self._tensors)
        )
        return sums.reshape(len(sums), errors.shape[1], -1)

    def amplitudes(self, errors: Floats, weights: Floats) -> Floats:
        """Return the weighted sum of the squared errors along each edge, by (cell, edge)."""
        edges = np.array(EDGES[self._mesh.dimension])
        found = (errors**2 @ weights)[self._bubbles[:, : len(edges)]]
        places = _matching(_edge_nodes(self._mesh.dimension), np.argsort(self._order, axis=1))
        return np.take_along_axis(found, places, 1)

    def compartment_of_bubbles(self) -> Ints:
        """Return the compartment index of each bubble."""
        compartment = np.empty(self._bubbles.max() + 1, int)
        compartment[self._bubbles] = self.compartment[:, None]
        return compartment


def _transfer_coefficients(
    coefficients: Coefficients, compartment: Ints, cell: Ints, beyond: Ints
) -> tuple[Floats, Floats]:
    """Return the a and b for which a M - b M_beyond leaves through each facet."""
    count, interfaces = len(coefficients.density), coefficients.graph.interfaces
    inside, outside = compartment[cell], compartment[beyond]
    own = np.where(beyond < 0, coefficients.relaxivity[inside], 0.0)
    if not len(interfaces):
        return own, 0 * own
    rates = (coefficients.permeability[:, None] * coefficients.sides**2).ravel()
    table = csr_array((rates, (interfaces.ravel(), interfaces[:, ::-1].ravel())), (count, count))
    return own + table[inside, outside] * (beyond >= 0), table[outside, inside] * (beyond >= 0)


def _edge_nodes(dimension: int) -> Ints:
    return np.asarray(np.eye(dimension + 1, dtype=int)[np.array(EDGES[dimension])].sum(axis=1))


def _matching(nodes: Ints, order: Ints) -> Ints:
    """Return which old node each node is, in cells whose new vertex i is the old `order[i]`."""
    base = nodes.max() + 1
    lookup = np.zeros(base ** nodes.shape[1], np.int8)
    lookup[nodes @ base ** np.arange(nodes.shape[1])] = np.arange(len(nodes))
    return np.asarray(lookup[base**order @ nodes.T])


def _with_vertices_in(mesh: TaggedMesh, order: Ints) -> TaggedMesh:
    nodes = np.vstack([2 * np.eye(mesh.dimension + 1, dtype=int), _edge_nodes(mesh.dimension)])
    cells = np.take_along_axis(mesh.cells, _matching(nodes[: mesh.cells.shape[1]], order), 1)
    return replace(mesh, cells=cells)
