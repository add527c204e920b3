"""Cut cells to their box, number their compartments, and describe those as solids."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.chains.files import Chains
from spindoctor_fx.geometry.chains.union import SphereUnion
from spindoctor_fx.geometry.implicit.mesher import Solid

_COVER = 1.02
"""Spheres that are enlarged by this factor also cover the cones between them."""

_OVERLAP = 0.1
"""Cells overlap, and do not merely touch, where a sphere sinks in by this part of its radius."""

_THINNEST, _NEGLIGIBLE = 1 / 400, 0.01
"""Radii under this part of the box are not resolved, if they hold so little of the spheres' volume.
The tips of glial processes would otherwise ask for a finer lattice than the mesher can hold."""


@dataclass(frozen=True, eq=False)
class Substrate:
    """The cells within a box that has one corner at the origin.

    The n cells of the file have the numbers 1 to n, and the myelin of cell i has n + i. The space
    between them comes last: 2n + 1, or n + 1 if no cell has myelin.

    Attributes:
        box: The three sides, in µm.
        periodic: Whether the spheres that stick out come in at the other side.
    """

    chains: Chains
    box: Floats
    periodic: bool

    @cached_property
    def members(self) -> dict[int, Ints]:
        """The spheres that reach into the box, by the index of each cell that has some."""
        rows = np.flatnonzero(self._reach_in(self.chains.centres, self.chains.outer))
        rows = rows[np.argsort(self.chains.cells[rows], kind="stable")]
        cells, starts = np.unique(self.chains.cells[rows], return_index=True)
        return dict(zip(cells.tolist(), np.split(rows, starts)[1:], strict=True))

    @cached_property
    def resolution(self) -> float:
        """The radius in µm below which spheres are not resolved, or 0 if all are."""
        radii = self.chains.inner[np.concatenate(list(self.members.values()))]
        least = _THINNEST * float(self.box.max())
        part = np.sum(radii[radii < least] ** 3) / np.sum(radii**3)
        return least if 0 < part < _NEGLIGIBLE else 0

    @property
    def ecs(self) -> int:
        """The number of the space between the cells."""
        return len(self.chains.labels) * (2 if "in" in self.chains.labels else 1) + 1

    def labels(self) -> dict[int, str]:
        """Return the label of each compartment number."""
        labels = self.chains.labels
        myelin = {len(labels) + i + 1: "out" for i in self.members if labels[i] == "in"}
        return {i + 1: labels[i] for i in self.members} | myelin | {self.ecs: "ecs"}

    def solids(self) -> list[Solid]:
        """Return the cells in the order of the file, each before its myelin."""
        chains, solids = self.chains, []
        for cell, rows in self.members.items():
            solids.append(self._solid(cell + 1, rows, chains.inner))
            if chains.labels[cell] == "in":
                solids.append(self._solid(len(chains.labels) + cell + 1, rows, chains.outer))
        return solids

    def overlaps(self) -> list[tuple[int, int]]:
        """Return the pairs of cells that overlap in the box, by their numbers."""
        solids = [self._solid(i + 1, rows, self.chains.outer) for i, rows in self.members.items()]
        centres = np.vstack([solid.centres for solid in solids])
        radii = np.concatenate([solid.radii for solid in solids]) / _COVER
        owners = np.concatenate([np.full(len(solid.radii), solid.number) for solid in solids])
        lows, highs = centres - radii[:, None], centres + radii[:, None]
        pairs = set()
        for solid in solids:
            own = owners == solid.number
            near = np.all((highs > lows[own].min(axis=0)) & (lows < highs[own].max(axis=0)), axis=1)
            rows = np.flatnonzero(near & ~own)
            deep = solid.distance(centres[rows]) < (1 - _OVERLAP) * radii[rows]
            others = np.unique(owners[rows[deep]]).tolist()
            pairs |= {(min(solid.number, other), max(solid.number, other)) for other in others}
        return sorted(pairs)

    def _solid(self, number: int, rows: Ints, radii: Floats) -> Solid:
        centres, radii = self.chains.centres[rows], radii[rows]
        shifts: Floats = np.zeros((1, 3))
        if self.periodic:
            around = np.array(list(itertools.product((-1, 0, 1), repeat=3))) * self.box
            outer = self.chains.outer[rows]
            shifts = around[[self._reach_in(centres + shift, outer).any() for shift in around]]
        union = SphereUnion.smoothed(centres, radii).repeated(shifts)
        inside = self._reach_in(union.centres, np.tile(self.chains.outer[rows], len(shifts)))
        cover = _COVER * np.tile(np.maximum(radii, self.resolution), len(shifts))
        return Solid(number, union.distance, union.centres[inside], cover[inside])

    def _reach_in(self, centres: Floats, radii: Floats) -> Array:
        return np.asarray(np.linalg.norm(centres - np.clip(centres, 0, self.box), axis=1) < radii)
