"""The equations as one group of ranks holds them: a solid, a section times an axis, or a series."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.analytical.series import check_symmetry, layered_echoes
from spindoctor_fx.arrays import Floats
from spindoctor_fx.axis import Axis, Endless, Slabs
from spindoctor_fx.errors import SimulationError
from spindoctor_fx.fem.spaces import Spaces
from spindoctor_fx.geometry.layers import Layers
from spindoctor_fx.grid import Grid
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.refine import extruded
from spindoctor_fx.mesh.store import MeshShare
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.part import Part
from spindoctor_fx.solvers.base import Echo, Settings

ACROSS, ALONG = slice(0, 2), slice(2, 3)


class Problem(Protocol):
    """What an engine asks of a group. All is collective over the group."""

    @property
    def unknowns(self) -> int: ...

    def adopt(self, medium: Medium, settings: Settings, basis: Any = None) -> None:
        """Go on with another medium. It may exchange water only if the first one did."""

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        """Choose the methods for all of a protocol, and return the cost of each encoding."""

    def seconds(self, encodings: Sequence[Encoding], settings: Settings) -> tuple[float, float]:
        """Estimate the time that the encodings take one by one, and at least in a basis."""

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

    def adopt(self, medium: Medium, settings: Settings, basis: Any = None) -> None:
        self._medium, self._accuracy = medium, settings.solver.accuracy

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        check_symmetry(self._layers, self._medium, encodings)
        return np.ones(len(encodings))

    def seconds(self, encodings: Sequence[Encoding], settings: Settings) -> tuple[float, float]:
        return 0, 0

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

    def adopt(self, medium: Medium, settings: Settings, basis: Any = None) -> None:
        self.main.adopt(medium, settings, basis)

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        return self.main.methods.plan(encodings, groups)

    def seconds(self, encodings: Sequence[Encoding], settings: Settings) -> tuple[float, float]:
        axes = slice(self.main.operators.dimension)
        return self.main.methods.seconds([e.along(axes) for e in encodings], settings)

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
    """Straight cylinders: M(x, y, z) is M(x, y) times M(z)."""

    def __init__(
        self, comm: MPI.Intracomm, grid: Grid, share: MeshShare, medium: Medium, settings: Settings
    ) -> None:
        super().__init__(comm, grid, share, medium, settings)
        self._grid, self._settings = grid, settings
        self._diffusivities, self._which = np.unique(medium.tensors[:, 2, 2], return_inverse=True)

    def adopt(self, medium: Medium, settings: Settings, basis: Any = None) -> None:
        super().adopt(medium, settings, basis)
        self._settings = settings
        self._diffusivities, self._which = np.unique(medium.tensors[:, 2, 2], return_inverse=True)
        self._drop_axis()

    @cached_property
    def _axis(self) -> Axis:
        assert self._grid.levels is not None
        kind = Slabs if self._grid.capped else Endless
        return kind(self._grid.levels, self._diffusivities, self._settings)

    def _needs_axis(self, along: Sequence[Encoding]) -> bool:
        return any(e.b or self._settings.field_times(e.profile).size for e in along)

    def _drop_axis(self) -> None:
        if "_axis" in self.__dict__:
            self.__dict__.pop("_axis").destroy()

    def plan(self, encodings: Sequence[Encoding], groups: int) -> Floats:
        along = [encoding.along(ALONG) for encoding in encodings]
        if self._needs_axis(along):
            self._axis.plan(along, groups)
        return super().plan([encoding.along(ACROSS) for encoding in encodings], groups)

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        across = super().echoes([encoding.along(ACROSS) for encoding in encodings])
        along = [encoding.along(ALONG) for encoding in encodings]
        if not self._needs_axis(along):
            yield from across
            return
        for section, axial in zip(across, self._axis.echoes(along), strict=True):
            fields = section.fields
            if len(fields) and (lattice := self.main.lattice) is not None:
                factors = axial.fields[:, self._which[lattice.mesh.point_tags]].swapaxes(1, 2)
                fields = (factors * fields[:, None]).reshape(len(fields), -1)
            means = section.means * axial.means[self._which]
            yield Echo(
                means, fields, section.seconds + axial.seconds, section.method or axial.method
            )

    def hadc_form(self, profile: Profile) -> Floats:
        form = np.pad(super().hadc_form(profile), [(0, 0), (0, 1), (0, 0), (0, 1), (0, 0)])
        form[:, ALONG, :, ALONG] = self._axis.hadc_form(profile)[self._which]
        return form

    def field_mesh(self) -> TaggedMesh | None:
        section = super().field_mesh()
        return None if section is None else extruded(section, self._axis.heights)

    def destroy(self) -> None:
        super().destroy()
        self._drop_axis()
