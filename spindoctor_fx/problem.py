"""The equations as one group of ranks holds them: a solid, or a cross-section times an axis."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import SimulationError
from spindoctor_fx.fem.lattice import Lattice, gather_lattice, gather_values
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.grid import Grid
from spindoctor_fx.mesh.anatomy import Anatomy
from spindoctor_fx.mesh.refine import extruded
from spindoctor_fx.mesh.store import MeshShare, share_of
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.hadc import Homogenized
from spindoctor_fx.solvers.selection import Selection
from spindoctor_fx.tissue import Medium

ACROSS, ALONG = slice(0, 2), slice(2, 3)


class Part:
    """One finite-element problem, with the methods that solve it."""

    def __init__(self, spaces: Spaces, medium: Medium, settings: Settings) -> None:
        self._spaces, self._settings = spaces, settings
        self.operators = Operators(spaces, medium)
        self.methods = Selection(self.operators, settings)

    @cached_property
    def lattice(self) -> Lattice | None:
        return gather_lattice(self._spaces)

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """With their fields on the lattice, on the group's rank 0."""
        for echo in self.methods.echoes(encodings):
            if len(echo.fields):
                echo = replace(echo, fields=gather_values(self._spaces, self.lattice, echo.fields))
            yield echo

    @cached_property
    def homogenized(self) -> Homogenized:
        return Homogenized(self.operators, self._settings.solver)

    def destroy(self) -> None:
        if "homogenized" in self.__dict__:
            self.homogenized.destroy()
        self.methods.destroy()
        self.operators.destroy()


class Problem:
    """A solid mesh."""

    def __init__(
        self, comm: MPI.Intracomm, grid: Grid, share: MeshShare, medium: Medium, settings: Settings
    ) -> None:
        spaces = Spaces(comm, share, grid.summary.colours, grid.degree, medium.exchanging)
        self.main = Part(spaces, medium, settings)

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        """Choose the methods for all of a protocol, and return the cost of each encoding."""
        return self.main.methods.plan(encodings, groups)

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        return self.main.echoes(encodings)

    def hadc_form(self, profile: Profile) -> Floats:
        """By (compartment, axis, channel, axis, channel)."""
        form = self.main.homogenized.form(profile)
        if not np.isfinite(form).all():
            raise SimulationError("the HADC is not a number; check the units of the input")
        return form

    def field_mesh(self) -> TaggedMesh | None:
        """The mesh that the fields are on; its tags are compartment indices."""
        return self.main.lattice.mesh if self.main.lattice else None

    def destroy(self) -> None:
        self.main.destroy()


class SeparatedProblem(Problem):
    """Straight cylinders with reflecting ends: M(x, y, z) is M(x, y) times that of a slab."""

    def __init__(
        self, comm: MPI.Intracomm, grid: Grid, share: MeshShare, medium: Medium, settings: Settings
    ) -> None:
        super().__init__(comm, grid, share, medium, settings)
        assert grid.levels is not None
        self._levels, self._settings = grid.levels, settings
        self._diffusivities, self._slab_of = np.unique(medium.diffusivity, return_inverse=True)

    @cached_property
    def _slabs(self) -> Part:
        """One interval for each diffusivity. It is so small that every rank solves it alone."""
        count, nodes = len(self._diffusivities), len(self._levels)
        starts = (np.arange(nodes - 1) + nodes * np.arange(count)[:, None]).ravel()
        labels = dict.fromkeys(range(count), "slab")
        points = np.tile(self._levels, count)[:, None]
        mesh = TaggedMesh(points, np.column_stack([starts, starts + 1]), starts // nodes, labels)
        ones = np.ones(count)
        medium = Medium(Anatomy.of(labels, []), self._diffusivities, ones, np.inf * ones, ones[:0])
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
            means, seconds = (
                section.means * slab.means[self._slab_of],
                section.seconds + slab.seconds,
            )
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
