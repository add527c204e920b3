"""Permeable membranes as interface integrals over tagged facets."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.discretization.fem import forms
from spindoctor_fx.discretization.fem.compiler import compile_form
from spindoctor_fx.discretization.fem.spaces import Spaces


class Membranes:
    """The membrane form, with κ by facet, so that one form serves each pair of colours.

    Attributes:
        blocks: The row colour, the column colour and the compiled form of each block.
    """

    def __init__(self, spaces: Spaces, interfaces: Ints) -> None:
        self._backwards = np.diff(spaces.colour_of[interfaces], axis=1) < 0
        self._tags = tags = _tag_facets(spaces, interfaces)
        surface, self._to_parent = meshes.create_submesh(spaces.mesh, tags.dim, tags.indices)[:2]
        self._kappa, self._sides = (
            fem.Function(fem.functionspace(surface, element), dtype=np.float64)
            for element in (("DG", 0), ("DG", 0, (2,)))
        )
        self.blocks = list(self._compiled(spaces, interfaces))
        self.assign(np.ones(len(interfaces)), np.ones(interfaces.shape))

    def assign(self, permeability: Floats, sides: Floats) -> None:
        """Set κ by interface, and the factors in the jump by (interface, side)."""
        cells = self._to_parent.sub_topology_to_topology(self._tags.indices, True)
        by_colour = np.where(self._backwards, sides[:, ::-1], sides)
        for function, values in ((self._kappa, permeability[:, None]), (self._sides, by_colour)):
            places = function.function_space.dofmap.list[cells, 0]
            function.x.array.reshape(-1, values.shape[1])[places] = values[self._tags.values]

    def _compiled(self, spaces: Spaces, interfaces: Ints) -> Iterator[tuple[int, int, Any]]:
        sides = fem.compute_integration_domains(
            fem.IntegralType.interior_facet, spaces.mesh.topology, self._tags.indices
        ).reshape(-1, 2, 2)
        # The sides come in any order, and a function restricted to the wrong one is silently zero.
        colours = spaces.colour_of[spaces.compartment[sides[:, :, 0]]]
        swap = colours[:, 0] > colours[:, 1]
        sides[swap] = sides[swap, ::-1]
        colours.sort(axis=1)
        for pair in np.unique(np.sort(spaces.colour_of[interfaces], axis=1), axis=0).tolist():
            dS = ufl.Measure(
                "dS",
                domain=spaces.mesh,
                subdomain_data=[(1, sides[(colours == pair).all(axis=1)].ravel())],
                metadata={"quadrature_degree": 2 * spaces.degree + 2 * spaces.curved},
            )
            both = ufl.MixedFunctionSpace(*(spaces.colours[colour].space for colour in pair))
            u, v = ufl.TrialFunctions(both), ufl.TestFunctions(both)
            form = forms.membrane(u, v, self._kappa, self._sides, dS(1))
            maps = [self._to_parent, *(spaces.colours[colour].to_parent for colour in pair)]
            for row, blocks in zip(pair, ufl.extract_blocks(form), strict=True):
                for column, block in zip(pair, blocks, strict=True):
                    yield row, column, compile_form(block, maps)


def _tag_facets(spaces: Spaces, interfaces: Ints) -> Any:
    """Tag each of this rank's membrane facets with the index of its interface."""
    topology, dimension = spaces.mesh.topology, spaces.dimension
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    cells = topology.connectivity(dimension - 1, dimension)
    ends = cells.offsets[: topology.index_map(dimension - 1).size_local + 1]
    pairs = spaces.compartment[cells.array[np.column_stack([ends[:-1], ends[1:] - 1])]]
    base = np.array([len(spaces.colour_of), 1], np.int64)
    keys, known = np.sort(pairs, axis=1) @ base, interfaces @ base
    facets = np.flatnonzero(np.isin(keys, known)).astype(np.int32)
    values = np.searchsorted(known, keys[facets]).astype(np.int32)
    return meshes.meshtags(spaces.mesh, dimension - 1, facets, values)
