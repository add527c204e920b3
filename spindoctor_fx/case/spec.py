"""A case holds everything that decides a result."""

from collections.abc import Sequence
from typing import Annotated, Self

from pydantic import Field, SerializeAsAny, model_validator

from spindoctor_fx.case import wording
from spindoctor_fx.case.keys import settings
from spindoctor_fx.case.options import MeshOptions, Output, Solver, field_times, needs_hadc
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.markup import notebook_summary
from spindoctor_fx.core.spec import Spec, by_kind
from spindoctor_fx.geometry.base import Geometry, shape_of
from spindoctor_fx.geometry.cells.spec import Cells
from spindoctor_fx.geometry.chains.spec import Spheres
from spindoctor_fx.geometry.image.spec import Image
from spindoctor_fx.geometry.layers import Layers
from spindoctor_fx.geometry.meshfile import MeshFile
from spindoctor_fx.geometry.neuron.spec import SWC
from spindoctor_fx.geometry.primitives.spec import Shapes
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.protocol import POWDER, Protocol, acquisition_of
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Parameter, Setter
from spindoctor_fx.physics.tissue import Tissue

GEOMETRIES = (Layers, Cells, MeshFile, SWC, Image, Shapes, Spheres)


class Case(Spec):
    """A case holds the arguments of `simulate`, as a case file does.

    Attributes:
        geometry: The geometry, such as `Layers`, `Cells`, `Image`, `MeshFile` or `SWC`.
        tissue: The physical properties of the compartments and membranes.
        protocol: The measurements to simulate.
        mesh: Overrides of the mesh size and the element degree.
        solver: The models, the accuracy and the method.
        output: The times at which to keep the magnetization.

    Examples:
        >>> finer = case.replace(solver=sd.Solver(accuracy=1e-5))
        >>> case.solver.accuracy, finer.solver.accuracy
        (0.001, 1e-05)
    """

    geometry: Annotated[SerializeAsAny[Geometry], by_kind(GEOMETRIES)]
    tissue: Tissue
    protocol: Protocol
    mesh: MeshOptions = Field(default_factory=MeshOptions)
    solver: Solver = Field(default_factory=Solver)
    output: Output = Field(default_factory=Output)

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        profiles = acquisition_of(self.protocol).profiles
        last_echo = max(profile.duration for profile in profiles)
        times = self.output.fields
        if times and self.protocol.directions == POWDER:
            raise InputError(
                "a powder average has no magnetization of its own; remove this, or give "
                "acquisition.directions as vectors",
                "output.fields",
            )
        if isinstance(times, tuple) and len(field_times(self.output, last_echo)) < len(times):
            raise InputError(
                f"{times[-1]:g} µs is after the last echo, at {last_echo:g} µs; "
                "remove it, or set a longer echo_time",
                "output.fields",
            )
        for number, profile in enumerate(profiles, start=1):
            if self.solver.method == "krylov" and not profile.constant.all():
                raise InputError(
                    f'"krylov" needs piecewise-constant gradients, which sequence {number} '
                    'does not have; use "auto", "modal" or "ts"',
                    "solver.method",
                )
            if self.solver.frame == "comoving" and not profile.refocused:
                raise InputError(
                    f'"comoving" needs gradients that refocus, which sequence {number} does not',
                    "solver.frame",
                )
        if self.output.derivatives and "btpde" not in self.solver.models:
            raise InputError('needs "btpde" in solver.models; add it', "output.derivatives")
        if shape_of(self.geometry).periodic:
            self._check_periodic(profiles)
        if self.solver.method == "analytical":
            self._check_analytical()
        if self.solver.method == "local":
            self._check_local()
        return self

    def __repr__(self) -> str:
        return "<Case of {Geometry}; {Measurements}>".format_map(facts_of(self))

    def _repr_html_(self) -> str:
        return notebook_summary("Case", facts_of(self))

    def _check_periodic(self, profiles: list[Profile]) -> None:
        for key, word in (("method", "krylov"), ("frame", "laboratory")):
            if getattr(self.solver, key) == word:
                raise InputError(
                    f'"{word}" does not apply to periodic tissue, which is solved in the '
                    'co-moving frame; use "auto"',
                    f"solver.{key}",
                )
        for number, profile in enumerate(profiles, start=1):
            if profile.residue > 1e-3:
                raise InputError(
                    f"periodic tissue has a signal only if the gradient refocuses, and sequence "
                    f"{number} leaves {profile.residue:.1%} of its greatest area; mend that",
                    "geometry.ecs" if isinstance(self.geometry, Cells) else "geometry.boundary",
                )

    def _check_local(self) -> None:
        lacks = {
            "tissue that is not periodic": shape_of(self.geometry).periodic,
            "the laboratory frame": self.solver.frame == "comoving",
            "solver.ranks_per_group = 1": (self.solver.ranks_per_group or 1) > 1,
        }
        for need in (need for need, lacking in lacks.items() if lacking):
            raise InputError(f'"local" needs {need}; or use "auto"', "solver.method")

    def _check_analytical(self) -> None:
        shape = self.geometry
        lacks = {
            'geometry.kind = "layers"': not isinstance(shape, Layers),
            "layers without bend or twist": shape.bend or shape.twist,
            'solver.models without "hadc" and "karger"': needs_hadc(self.solver),
            "a case without output.fields": self.output.fields,
            "a case without output.derivatives": self.output.derivatives,
        }
        for need in (need for need, lacking in lacks.items() if lacking):
            raise InputError(f'"analytical" needs {need}; or use "auto"', "solver.method")


def facts_of(case: Case) -> dict[str, str]:
    """Return the parts of a case in words, by their names. This reads no geometry."""
    acquisition, powder = acquisition_of(case.protocol), case.protocol.directions == POWDER
    b, directions = zip(*((r.b, r.direction) for r in acquisition.measurements), strict=True)
    facts = {
        "Geometry": wording.geometry_in_words(dict(case.geometry)),
        "Tissue": wording.tissue_in_words(dict(case.tissue)),
        "Sequences": wording.sequences_in_words(list(map(dict, acquisition.sequences))),
        "Measurements": wording.measurements_in_words(b, directions, powder),
        "Mesh": settings(dict(case.mesh)),
        "Solver": settings(dict(case.solver)),
        "Output": settings(dict(case.output)),
    }
    return {name: text for name, text in facts.items() if text}


def derivative_setters(case: Case, points: Sequence[Coefficients]) -> list[Setter]:
    """Return the parameters of `output.derivatives`, if the attenuation has them at all points."""
    try:
        setters = [Parameter.of(key).on(points[0].graph) for key in case.output.derivatives]
    except InputError as error:
        raise InputError(f"{error.key}: {error.problem}", "output.derivatives") from None
    for setter in setters:
        empty = any(point.balanced and not point.density.all() for point in points)
        if empty and setter.parameter.quantity in ("density", "permeability"):
            raise InputError(
                'a density of 0 has no derivatives with exchange = "equilibrium"; raise it',
                "tissue.density",
            )
    return setters
