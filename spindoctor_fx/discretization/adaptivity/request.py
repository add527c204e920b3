"""What a case asks of the refinement of its imported mesh."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from spindoctor_fx.case.options import needs_hadc
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.storage import digest
from spindoctor_fx.discretization.adaptivity.marking import Limits
from spindoctor_fx.discretization.memory import Size
from spindoctor_fx.discretization.resolution import TIME_SHARE, demands, sizing_for
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.bisection import bisected
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.physics.acquisition.encoding import Encoding, spanned
from spindoctor_fx.physics.acquisition.length_scales import Wavenumbers, hardest
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.coefficients import Coefficients

MOST_UNKNOWNS = 1_500_000
"""The number of unknowns on each rank at which refinement stops with a warning, to bound time."""

_CHEAP = 12_000
"""The number of unknowns up to which degree 3 costs less than one more level of refinement."""

_COARSER = {2: 2.2, 3: 1.7}
"""By degree, how far cells may exceed the sizes of generated meshes before any error is estimated.

With these, `benchmarks/imported.py` finds no error that the estimate misses.
"""

_ADC_TOLERANCE = 6.0
"""The relative error that the mesh may cause in an ADC, over the accuracy."""

_TEST_SETS = ((10_000, 10), (50_000, 5), (np.inf, 3))
"""Pairs of a limit on the unknowns and a size of the test set, which trades time for coverage."""


@dataclass(frozen=True, eq=False)
class Request:
    """The quantities that must meet the accuracy.

    Attributes:
        accuracy: The wanted bound on the error of a signal.
        points: The sets of coefficients at which the errors are estimated.
        encodings: The measurements whose signals count, hardest first.
        gradients: Orthonormal columns that span the gradients of all measurements.
        profiles: The time profiles whose ADCs count.
        directions: Orthonormal columns that span the directions of those ADCs.
        closed: Whether the ADC with reflecting membranes counts, as for the HADC.
        waves: The greatest wavenumbers of the magnetization, in 1/µm.
        twist: The twist of the geometry, in rad/µm.
    """

    accuracy: float
    points: Sequence[Coefficients]
    encodings: Sequence[Encoding]
    gradients: Floats
    profiles: Sequence[Profile]
    directions: Floats
    closed: bool
    waves: Wavenumbers
    twist: float

    @classmethod
    def of(cls, case: Case, points: Sequence[Coefficients], dimension: int, axial: bool) -> Self:
        """Return the request of a case, given the coefficients at the corners of its sweep.

        A cross-section sees only the gradients across it, unless it is `axial`.
        """
        slowest, fastest = min(p.slowest for p in points), max(p.fastest for p in points)
        acquisition, accuracy = acquisition_of(case.protocol), case.solver.accuracy
        rows, closed = acquisition.measurements, needs_hadc(case.solver)
        seen, wanted = slice(dimension + axial), [e.along(slice(dimension)) for e in demands(case)]
        solved = rows if "btpde" in case.solver.models else []
        signals = [e.along(seen) for row in solved for e in row.oriented(row.encoding)]
        encodings = hardest(signals, slowest, _TEST_SETS[0][1])
        if signals and max(row.b for row in rows) * fastest < 1:
            # The kurtosis is known only as well as a signal that has decayed.
            units = [unit for row in rows for unit in row.oriented(row.unit)]
            units = [Encoding(unit.profile, unit.axes / np.sqrt(fastest)) for unit in units]
            encodings = hardest([unit.along(seen) for unit in units], slowest, 1) + encodings
        directions = np.eye(dimension) if closed or not points[0].isotropic else spanned(wanted)
        gradients = spanned(wanted) if signals else np.zeros((dimension, 1))
        waves = Wavenumbers.at(wanted, points, axial or shape_of(case.geometry).periodic)
        twist = case.geometry.twist
        profiles = acquisition.profiles
        return cls(
            accuracy, points, encodings, gradients, profiles, directions, closed, waves, twist
        )

    @property
    def key(self) -> str:
        """A fingerprint of all that decides the refined mesh."""
        tissue = [(p.tensors, p.density, p.t2, p.permeability, p.relaxivity) for p in self.points]
        return digest(
            self.accuracy,
            *(array for arrays in tissue for array in arrays),
            self.points[0].balanced,
            [encoding.fingerprint for encoding in self.encodings],
            [profile.fingerprint for profile in self.profiles],
            *(np.round(span @ span.T, 8) + 0 for span in (self.gradients, self.directions)),
            self.closed,
            *(point.t1 for point in self.points if any(p.stored for p in self.profiles)),
            *(point.enlargement for point in self.points if point.enlargement != 1),
            [f"{k:.8e}" for k in (self.waves.lasting, self.waves.fleeting, self.waves.wall)],
        )

    @property
    def tolerances(self) -> dict[str, float]:
        """The error that the mesh may cause in each kind of quantity."""
        return {"signal": (1 - TIME_SHARE) * self.accuracy, "adc": _ADC_TOLERANCE * self.accuracy}

    def test_set(self, unknowns: int) -> Sequence[Encoding]:
        """Return the measurements that stand for all, on a mesh with so many unknowns."""
        return self.encodings[: next(count for most, count in _TEST_SETS if unknowns <= most)]

    def _limits(self, degree: int) -> Limits:
        sizing = sizing_for(self.waves, self.accuracy, degree := max(degree, 2))
        size, wall_size = (_COARSER[degree] * size for size in (sizing.size, sizing.wall_size))
        height = 0.7 * sizing.angle / max(abs(self.twist), 1e-12)
        return Limits(self.gradients, self.directions, size, wall_size, height)

    def first_size(self, mesh: TaggedMesh, ranks: int) -> Size:
        """Choose the degree of the first level, and estimate its size without refining."""
        most = MOST_UNKNOWNS * ranks
        affordable = {3: most / 8 if self.accuracy < 3e-4 else _CHEAP, 2: most, 1: np.inf}
        sizes = (size_of(mesh, degree, self._limits(degree).cells(mesh)) for degree in affordable)
        return next(size for size in sizes if size.unknowns <= affordable[size.degree])

    def first_mesh(self, mesh: TaggedMesh, degree: int) -> TaggedMesh:
        """Bisect the edges that are too long for an estimate of the error to mean anything."""
        limits = self._limits(degree)
        while (marked := limits.exceeded(mesh)).any():
            mesh = bisected(mesh, marked)
        return mesh


def size_of(mesh: TaggedMesh, degree: int, cells: float = 0) -> Size:
    """Estimate the size of the problem on a mesh, or on its refinement to so many cells."""
    nodes, cells = np.count_nonzero(np.bincount(mesh.corners.ravel())), cells or len(mesh.cells)
    return Size(
        nodes + (cells - len(mesh.cells)) / (2, 5)[mesh.dimension - 2],
        cells,
        mesh.dimension,
        degree,
    )
