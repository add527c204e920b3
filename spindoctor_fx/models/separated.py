"""Straight cylinders, in which M(x, y, z) is that of the cross-section times that of the axis."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.discretization.distribution import Discretization
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.geometry.mesh.refine import extruded
from spindoctor_fx.geometry.mesh.store import share_of
from spindoctor_fx.geometry.mesh.summary import summarise
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.models.base import Assign, BlochTorrey
from spindoctor_fx.models.solid import Solid
from spindoctor_fx.physics.acquisition.encoding import ACROSS, ALONG, Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings


class Slabs:
    """The axis between reflecting ends. It is so small that every rank solves it alone.

    Attributes:
        heights: The rising values of z at which its fields are given, in µm.
    """

    def __init__(self, levels: Floats) -> None:
        self._levels, self._models = levels, dict[int, Solid]()
        self.heights: Floats = np.interp(
            np.arange(3 * len(levels) - 2) / 3, np.arange(len(levels)), levels
        )

    def _problem(self, sigmas: Floats, settings: Settings) -> tuple[Solid, Coefficients, Settings]:
        """Return a model with one interval for each diffusivity, and what to solve it with."""
        coefficients, count, nodes = Coefficients.slabs(sigmas), len(sigmas), len(self._levels)
        if count not in self._models:
            starts = (np.arange(nodes - 1) + nodes * np.arange(count)[:, None]).ravel()
            points = np.tile(self._levels, count)[:, None]
            cells = np.column_stack([starts, starts + 1])
            mesh = TaggedMesh(points, cells, starts // nodes, dict.fromkeys(range(count), "slab"))
            spaces = Spaces(MPI.COMM_SELF, share_of(mesh), np.zeros(count, int), 3, ghosts=False)
            discretization = Discretization(mesh, summarise(mesh), 3)
            self._models[count] = Solid(spaces, discretization, coefficients)
        finer = settings.automatic(accuracy=max(settings.solver.accuracy / 10, 1e-7))
        return self._models[count], coefficients, finer

    def solve(
        self, encodings: Sequence[Encoding], sigmas: Floats, settings: Settings, mine: Sequence[int]
    ) -> Iterator[Echo]:
        """Yield some of the echoes, with their fields by (time, diffusivity, height)."""
        model, coefficients, finer = self._problem(sigmas, settings)
        for echo in model.solve(encodings, coefficients, finer, lambda _: mine):
            if len(echo.fields) and (lattice := model.lattice):
                order = np.lexsort([lattice.mesh.points[:, 0], lattice.mesh.point_tags])
                echo = replace(echo, fields=echo.fields[:, order.reshape(len(sigmas), -1)])
            yield echo

    def homogenized(
        self, profiles: Sequence[Profile], sigmas: Floats, settings: Settings
    ) -> Iterator[Floats]:
        """Yield the HADC's form for each profile."""
        model, coefficients, finer = self._problem(sigmas, settings)
        return model.homogenized(profiles, coefficients, finer)

    def destroy(self) -> None:
        """Free what PETSc holds."""
        for model in self._models.values():
            model.destroy()


class Endless(Slabs):
    """The axis without ends, along which diffusion is free: M = exp(-σ ∫q² dt - i q z)."""

    def __init__(self, levels: Floats) -> None:
        super().__init__(levels)
        self.heights = levels

    def solve(
        self, encodings: Sequence[Encoding], sigmas: Floats, settings: Settings, mine: Sequence[int]
    ) -> Iterator[Echo]:
        for encoding in (encodings[index] for index in mine):
            exponents = [
                sigmas[:, None] * encoding.b_until(time) + 1j * encoding.q(time) * self.heights
                for time in settings.field_times(encoding.profile)
            ]
            yield Echo(np.exp(-sigmas * encoding.b + 0j), np.exp(-np.array(exponents)))

    def homogenized(
        self, profiles: Sequence[Profile], sigmas: Floats, settings: Settings
    ) -> Iterator[Floats]:
        return (sigmas[:, None, None, None, None] * p.integral.gram[:, None] for p in profiles)


class Separated(BlochTorrey):
    """The product of a cross-section and an axis that has nodes at these `levels`.

    If the section is `axial`, it has the decay along endless prisms, and the axis only the phase.
    """

    def __init__(self, section: Solid, discretization: Discretization, levels: Floats) -> None:
        self.section, self._axis = section, (Slabs if discretization.capped else Endless)(levels)
        self.key, self.facts = discretization.fingerprint(levels), section.facts | {"reduced": True}
        self.height, self.capped = float(np.ptp(levels)), discretization.capped
        self.summary = section.summary.extruded(self.height, self.capped)

    def _across(self, encodings: Sequence[Encoding]) -> Sequence[Encoding]:
        return encodings if self.section.axial else [e.along(ACROSS) for e in encodings]

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        mine: list[int] = []

        def assigned(costs: Floats) -> list[int]:
            mine.extend(assign(costs))
            return mine

        along = [e.along(ALONG) for e in encodings]
        sections = self.section.solve(self._across(encodings), coefficients, settings, assigned)
        if not any(e.b or settings.field_times(e.profile).size for e in along):
            yield from sections
            return
        sigmas, which = np.unique(coefficients.tensors[:, 2, 2], return_inverse=True)
        sigmas *= not self.section.axial
        # The axis starts only when the section has yielded, and so when `mine` is known.
        axials = self._axis.solve(along, sigmas, settings, mine)
        for section, axial in zip(sections, axials, strict=True):
            if len(fields := section.fields) and (lattice := self.section.lattice):
                factors = axial.fields[:, which[lattice.mesh.point_tags]].swapaxes(1, 2)
                fields = (factors * fields[:, None]).reshape(len(fields), -1)
            means, seconds = section.means * axial.means[which], section.seconds + axial.seconds
            yield Echo(means, fields, seconds, section.method or axial.method)

    def seconds(
        self, encodings: Sequence[Encoding], coefficients: Coefficients, settings: Settings
    ) -> tuple[float, float]:
        return self.section.seconds(self._across(encodings), coefficients, settings)

    def homogenized(
        self, profiles: Sequence[Profile], coefficients: Coefficients, settings: Settings
    ) -> Iterator[Floats]:
        # With an oblique tensor, a gradient along z acts partly as one across.
        tensors, shear = coefficients.tensors, coefficients.shear
        free = tensors[:, 2, 2] - np.sum(shear * tensors[:, 2, :2], axis=1)
        sigmas, which = np.unique(free, return_inverse=True)
        across = np.eye(2, 3) + shear[..., None] * [0, 0, 1]
        sections = self.section.homogenized(profiles, coefficients, settings)
        axials = self._axis.homogenized(profiles, sigmas, settings)
        for section, axial in zip(sections, axials, strict=True):
            form = np.einsum("cik,ciajb,cjl->ckalb", across, section, across)
            form[:, ALONG, :, ALONG] += axial[which]
            yield form

    def field_mesh(self) -> TaggedMesh | None:
        section = self.section.field_mesh()
        return section and extruded(section, self._axis.heights)

    def destroy(self) -> None:
        self.section.destroy()
        self._axis.destroy()
