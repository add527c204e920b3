"""The compartment graph says which compartments there are, and which share a membrane."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from spindoctor_fx.core.arrays import Ints
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.numbering import components
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


@dataclass(frozen=True, eq=False)
class CompartmentGraph:
    """The compartments and interfaces of a geometry, which are known before any meshing.

    Attributes:
        numbers: The compartment numbers, rising. Arrays by compartment follow this order.
        labels: The label of each compartment.
        interfaces: The pairs that share a membrane, as indices into `numbers`; each pair rises,
            and the rows are sorted.
        left_out: Labels and numbers of compartments that the user chose not to simulate.
    """

    numbers: Ints
    labels: tuple[str, ...]
    interfaces: Ints
    left_out: frozenset[str] = frozenset()

    @classmethod
    def of(
        cls,
        labels: dict[int, str],
        interfaces: Iterable[tuple[int, int]],
        left_out: Iterable[str] = (),
    ) -> Self:
        """Build the graph from labels by compartment number, and the pairs that touch."""
        numbers = sorted(labels)
        pairs = sorted({(min(pair), max(pair)) for pair in interfaces})
        return cls(
            np.array(numbers),
            tuple(labels[number] for number in numbers),
            np.searchsorted(numbers, np.array(pairs, int).reshape(-1, 2)),
            frozenset(left_out),
        )

    @cached_property
    def names(self) -> dict[str, Ints]:
        """The indices of the compartments that each label, and each number as text, means."""
        labels = np.array(self.labels)
        by_label = {label: np.flatnonzero(labels == label) for label in dict.fromkeys(self.labels)}
        return by_label | {str(number): np.array([i]) for i, number in enumerate(self.numbers)}


def compartment_graph(mesh: TaggedMesh) -> CompartmentGraph:
    """Return the compartment graph of a mesh."""
    if len(mesh.labels) == 1:
        return CompartmentGraph.of(mesh.labels, [])
    walls = find_walls(mesh)
    pairs = mesh.tags[np.column_stack([walls.cell, walls.beyond])[walls.beyond >= 0]]
    return CompartmentGraph.of(mesh.labels, np.unique(pairs, axis=0).tolist())


def connected(count: int, links: Ints) -> Ints:
    """Return the number, from 0, of the connected component of each of `count` linked nodes."""
    if not len(links):
        return np.arange(count)
    return np.unique(components(count, *links.T), return_inverse=True)[1]
