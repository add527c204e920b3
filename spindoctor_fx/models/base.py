"""The protocols behind which all models stand."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry.mesh.summary import MeshSummary
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings

type Assign = Callable[[Floats], Sequence[int]]
"""Takes the estimated cost of each encoding, and returns the indices that this group solves."""


class Model(Protocol):
    """Equations that turn encodings and coefficients into echoes. It is collective over a group."""

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        """Prepare for all the encodings, call `assign` once, and yield the echoes that it names."""


class BlochTorrey(Model, Protocol):
    """The Bloch-Torrey equation on one discretization of the geometry.

    Attributes:
        key: A fingerprint that differs between any two discretizations of one case.
        summary: The measures of the geometry in three dimensions.
        facts: Its sizes, for `run.json`.
    """

    key: str
    summary: MeshSummary
    facts: dict[str, Any]

    def seconds(
        self, encodings: Sequence[Encoding], coefficients: Coefficients, settings: Settings
    ) -> tuple[float, float]:
        """Estimate the time that the encodings take one by one, and at least in a modal basis."""
        return 0, 0

    def homogenized(
        self, profiles: Sequence[Profile], coefficients: Coefficients, settings: Settings
    ) -> Iterator[Floats]:
        """Yield the HADC's form for each profile, on the same discretization."""
        raise SimulationError("the HADC needs a mesh")

    def field_mesh(self) -> TaggedMesh | None:
        """Return the mesh of the fields on the group's rank 0. Its tags are compartment indices."""
        return None

    def destroy(self) -> None:
        """Free what PETSc holds."""
        return


@dataclass(frozen=True)
class QuadraticModel(Model):
    """A model of the ADC alone, as a quadratic form in the gradient: the HADC or the STA.

    Its echoes hold the form by (compartment, axis, channel, axis, channel), which takes the axes of
    an encoding to b × ADC. They depend on the time profile only.

    Attributes:
        forms: The function that yields the form of each profile.
    """

    forms: Callable[[Sequence[Profile], Coefficients, Settings], Iterator[Floats]]

    def solve(
        self,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        assign: Assign,
    ) -> Iterator[Echo]:
        profiles = [encodings[index].profile for index in assign(np.ones(len(encodings)))]
        start = time.perf_counter()
        forms = self.forms(profiles, coefficients, settings)  # Groups without work help to prepare.
        for form in forms if profiles else ():
            yield Echo(form.astype(complex), seconds=time.perf_counter() - start)
            start = time.perf_counter()


def evaluate(form: Floats, encoding: Encoding) -> Floats:
    """Return b × ADC by compartment, from the form of a `QuadraticModel`."""
    return np.tensordot(form, np.multiply.outer(encoding.axes, encoding.axes), 4)
