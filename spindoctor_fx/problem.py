"""The equations as one group of ranks holds them: a solid, a section times an axis, or a series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.analytical.series import check_symmetry, layered_echoes
from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import SimulationError
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.geometry.layers import Layers
from spindoctor_fx.grid import Grid
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.refine import extruded
from spindoctor_fx.mesh.store import MeshShare, share_of
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.part import Part
from spindoctor_fx.solvers.base import Echo, Settings

ACROSS, ALONG = slice(0, 2), slice(2, 3)


class Problem(Protocol):
    """What an engine asks of a group. All is collective over the group."""

    @property
    def unknowns(self) -> int: ...

    def adopt(self, medium: Medium) -> None:
        """Go on with another medium. It may exchange water only if the first one did."""

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        """Choose the methods for all of a protocol, and return the cost of each encoding."""

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]: ...

    def hadc_form(self, profile: Profile) -> Floats:
        """By (compartment, axis, channel, axis, channel)."""

    def field_mesh(self) -> TaggedMesh | None:
        """The mesh that the fields are on; its tags are compartment indices."""

    def destroy(self) -> None: ...


class AnalyticalProblem:
    """Concentric layers. A case with these asks for neither the HADC nor fields."""

    unknowns = 0

    def __init__(self, layers: Layers, medium: Medium, settings: Settings) -> None:
        self._layers, self._medium, self._accuracy = layers, medium, settings.solver.accuracy

    def adopt(self, medium: Medium) -> None:
        self._medium = medium

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        check_symmetry(self._layers, self._medium, encodings)
        return np.ones(len(encodings))

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        return iter(layered_echoes(self._layers, self._medium, encodings, self._accuracy))

    def hadc_form(self, profile: Profile) -> Floats:
        raise SimulationError("the HADC needs a mesh")

    def field_mesh(self) -> None:
        return None

    def destroy(self) -> None:
        """PETSc holds nothing of ours."""


class SolidProblem:
    """A solid mesh."""

    def __init__(
        self, comm: MPI.Intracomm, grid: Grid, share: MeshShare, medium: Medium, settings: Settings
    ) -> None:
        colours = grid.summary.colours
        spaces = Spaces(comm, share, colours, grid.degree, medium.exchanging, grid.capped)
        self.main = Part(spaces, medium, settings)

    @property
    def unknowns(self) -> int:
        return self.main.operators.pattern.size

    def adopt(self, medium: Medium) -> None:
        self.main.adopt(medium)

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        return self.main.methods.plan(encodings, groups)

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        return self.main.echoes(encodings)

    def hadc_form(self, profile: Profile) -> Floats:
        form = self.main.homogenized.form(profile)
        if not np.isfinite(form).all():
            raise SimulationError("the HADC is not a number; check the units of the input")
        return form

    def field_mesh(self) -> TaggedMesh | None:
        return self.main.lattice.mesh if self.main.lattice else None

    def destroy(self) -> None:
        self.main.destroy()


class SeparatedProblem(SolidProblem):
    """Straight cylinders with reflecting ends: M(x, y, z) is M(x, y) times that of a slab."""

    def __init__(
        self, comm: MPI.Intracomm, grid: Grid, share: MeshShare, medium: Medium, settings: Settings
    ) -> None:
        super().__init__(comm, grid, share, medium, settings)
        assert grid.levels is not None
        self._levels, self._settings = grid.levels, settings
        self._diffusivities, self._slab_of = np.unique(medium.tensors[:, 2, 2], return_inverse=True)

    def adopt(self, medium: Medium) -> None:
        super().adopt(medium)
        self._diffusivities, self._slab_of = np.unique(medium.tensors[:, 2, 2], return_inverse=True)
        if "_slabs" in self.__dict__:
            self.__dict__.pop("_slabs").destroy()

    @cached_property
    def _slabs(self) -> Part:
        """One interval for each diffusivity. It is so small that every rank solves it alone."""
        count, nodes = len(self._diffusivities), len(self._levels)
        starts = (np.arange(nodes - 1) + nodes * np.arange(count)[:, None]).ravel()
        labels = dict.fromkeys(range(count), "slab")
        points = np.tile(self._levels, count)[:, None]
        mesh = TaggedMesh(points, np.column_stack([starts, starts + 1]), starts // nodes, labels)
        medium = Medium.slabs(self._diffusivities)
        spaces = Spaces(MPI.COMM_SELF, share_of(mesh), np.zeros(count, int), 3, ghosts=False)
        solver = self._settings.solver
        finer = solver.replace(
            accuracy=max(solver.accuracy / 10, 1e-7), method="auto", frame="auto"
        )
        return Part(spaces, medium, replace(self._settings, solver=finer, basis_store=None))

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        along = [encoding.along(ALONG) for encoding in encodings]
        if self._needs_slabs(along):
            self._slabs.methods.plan(along, groups)
        return super().plan([encoding.along(ACROSS) for encoding in encodings], groups)

    def _needs_slabs(self, along: Sequence[Encoding]) -> bool:
        return any(e.b or self._settings.field_times(e.profile.duration).size for e in along)

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        across = super().echoes([encoding.along(ACROSS) for encoding in encodings])
        along = [encoding.along(ALONG) for encoding in encodings]
        if not self._needs_slabs(along):
            yield from across
            return
        for section, slab in zip(across, self._slabs.echoes(along), strict=True):
            fields = section.fields
            if len(fields) and (lattice := self.main.lattice) is not None:
                slab_at = np.empty(len(lattice.mesh.points), int)
                slab_at[lattice.mesh.cells] = self._slab_of[lattice.mesh.tags, None]
                factors = slab.fields[:, self._slab_points()[slab_at].T]
                fields = (factors * fields[:, None]).reshape(len(fields), -1)
            means = section.means * slab.means[self._slab_of]
            seconds = section.seconds + slab.seconds
            yield Echo(means, fields, seconds, section.method or slab.method)

    def hadc_form(self, profile: Profile) -> Floats:
        form = np.pad(super().hadc_form(profile), [(0, 0), (0, 1), (0, 0), (0, 1), (0, 0)])
        form[:, ALONG, :, ALONG] = self._slabs.homogenized.form(profile)[self._slab_of]
        return form

    def _slab_points(self) -> Ints:
        """The slabs' lattice points by (slab, rising z)."""
        assert self._slabs.lattice is not None
        mesh = self._slabs.lattice.mesh
        slab = np.empty(len(mesh.points), int)
        slab[mesh.cells] = mesh.tags[:, None]
        return np.lexsort([mesh.points[:, 0], slab]).reshape(len(self._diffusivities), -1)

    def field_mesh(self) -> TaggedMesh | None:
        if (section := super().field_mesh()) is None or self._slabs.lattice is None:
            return None
        return extruded(section, self._slabs.lattice.mesh.points[self._slab_points()[0], 0])

    def destroy(self) -> None:
        super().destroy()
        if "_slabs" in self.__dict__:
            self._slabs.destroy()
