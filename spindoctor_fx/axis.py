"""The factor along straight cylinders, for each diffusivity: between their ends, or without end."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.store import share_of
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.part import Part
from spindoctor_fx.solvers.base import Echo, Settings


class Axis(Protocol):
    """It is so small that every rank solves it alone."""

    @property
    def heights(self) -> Floats:
        """Where the fields are, rising."""

    def plan(self, encodings: Sequence[Encoding], groups: int) -> None: ...

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """With their fields by (time, diffusivity, height)."""

    def hadc_form(self, profile: Profile) -> Floats: ...

    def destroy(self) -> None: ...


class Slabs:
    """An interval with reflecting ends for each diffusivity."""

    def __init__(self, levels: Floats, diffusivities: Floats, settings: Settings) -> None:
        self._count, nodes = len(diffusivities), len(levels)
        starts = (np.arange(nodes - 1) + nodes * np.arange(self._count)[:, None]).ravel()
        labels = dict.fromkeys(range(self._count), "slab")
        points = np.tile(levels, self._count)[:, None]
        mesh = TaggedMesh(points, np.column_stack([starts, starts + 1]), starts // nodes, labels)
        spaces = Spaces(MPI.COMM_SELF, share_of(mesh), np.zeros(self._count, int), 3, ghosts=False)
        accuracy = max(settings.solver.accuracy / 10, 1e-7)
        finer = settings.solver.replace(accuracy=accuracy, method="auto", frame="auto")
        settings = replace(settings, solver=finer, basis_store=None)
        self._part = Part(spaces, Medium.slabs(diffusivities), settings)

    @property
    def _lattice(self) -> TaggedMesh:
        assert self._part.lattice is not None
        return self._part.lattice.mesh

    @cached_property
    def _order(self) -> Ints:
        """The lattice's points by (slab, rising z)."""
        mesh = self._lattice
        return np.lexsort([mesh.points[:, 0], mesh.point_tags]).reshape(self._count, -1)

    @property
    def heights(self) -> Floats:
        return self._lattice.points[self._order[0], 0]

    def plan(self, encodings: Sequence[Encoding], groups: int) -> None:
        self._part.methods.plan(encodings, groups)

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        for echo in self._part.echoes(encodings):
            yield replace(echo, fields=echo.fields[:, self._order]) if len(echo.fields) else echo

    def hadc_form(self, profile: Profile) -> Floats:
        return self._part.homogenized.form(profile)

    def destroy(self) -> None:
        self._part.destroy()


class Endless:
    """Free diffusion: M = exp(-σ ∫q² dt - i q z)."""

    def __init__(self, levels: Floats, diffusivities: Floats, settings: Settings) -> None:
        self.heights, self._sigma, self._settings = levels, diffusivities, settings

    def plan(self, encodings: Sequence[Encoding], groups: int) -> None:
        """There is nothing to choose."""

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        for encoding in encodings:
            exponents = [
                self._sigma[:, None] * encoding.b_until(time) + 1j * encoding.q(time) * self.heights
                for time in self._settings.field_times(encoding.profile)
            ]
            yield Echo(np.exp(-self._sigma * encoding.b + 0j), np.exp(-np.array(exponents)))

    def hadc_form(self, profile: Profile) -> Floats:
        return self._sigma[:, None, None, None, None] * profile.integral.gram[:, None]

    def destroy(self) -> None:
        """PETSc holds nothing of ours."""
