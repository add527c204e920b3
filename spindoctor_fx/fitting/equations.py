"""The reduced equations that a model keeps, with which it answers for other protocols."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.models.response import Response
from spindoctor_fx.physics.acquisition.encoding import Encoding, by_profile
from spindoctor_fx.physics.acquisition.length_scales import Wavenumbers, hardest
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.physics.parameters import Setter, Variation, with_open_membranes, with_values
from spindoctor_fx.physics.ranges import Ranges, corners
from spindoctor_fx.solvers.parametric.dynamics import ReducedTerms
from spindoctor_fx.solvers.parametric.reduced import ReducedSolver

_SLACK = 1.25
"""By this factor the waves of a protocol may be finer than those that the mesh was made for.

The error of a mesh then grows about threefold, and is usually a quarter of the accuracy."""

_SMALLER = 0.8
"""The part of the sufficient basis that must still give another protocol's signals."""

_CURE = "build a model with this protocol"


@dataclass(frozen=True, eq=False)
class Equations:
    """Reduced terms, and all else that it takes to solve them at a point of the ranges.

    Attributes:
        enough: The number of first vectors that met the accuracy when the basis was made.
        length: The length of a separate axis, as for a `Response`.
        base: The coefficients that the parameters change.
        limits: The `Wavenumbers` that the mesh was made for, as an array.
        tolerance: The error that is allowed in time.
        stores: Whether the terms also give the equations while the magnetization is stored.
    """

    reduced: ReducedTerms
    enough: int
    length: float
    base: Coefficients
    ranges: Ranges
    limits: Floats
    tolerance: float
    stores: bool = True

    @cached_property
    def _setters(self) -> list[Setter]:
        return [parameter.on(self.base.graph) for parameter in self.ranges.parameters]

    def _at(self, values: Floats) -> Coefficients:
        return with_open_membranes(with_values(self.base, self._setters, values), self._setters)

    def _response_in(self, size: int) -> Response:
        extremes = list(map(self._at, self.ranges.values(corners(len(self.ranges)))))
        return Response(ReducedSolver(self.reduced.first(size), extremes), self.length, extremes)

    @cached_property
    def _response(self) -> Response:
        return self._response_in(self.reduced.size)

    def solve(self, encodings: Sequence[Encoding], values: Floats, comm: Any = None) -> Floats:
        """Return signals and their derivatives as a `Solve` does. Any ranks share the points."""
        rank, size, rows = (comm.rank, comm.size, []) if comm else (0, 1, [])
        for point in map(self._at, values[rank::size]):
            variations = [Variation(setter, point) for setter in self._setters]
            signals, slopes = self._response(encodings, point, variations, self.tolerance)
            rows.append(np.column_stack([signals.sum(axis=1).real, slopes]))
        parts = comm.allgather(rows) if comm else [rows]
        return np.array([parts[index % size][index // size] for index in range(len(values))])

    def wavenumbers(self, encodings: Sequence[Encoding]) -> Floats:
        """Return what `limits` would be for these encodings."""
        extremes, across = self._response.extremes, self._response.across(encodings)
        return np.array(astuple(Wavenumbers.at(across, extremes, self.reduced.expansion.comoving)))

    def admit(self, encodings: Sequence[Encoding], accuracy: float) -> None:
        """Refuse a protocol that the mesh or the basis was not made for."""
        response, expansion = self._response, self.reduced.expansion
        axial = any(encoding.axes[2].any() for encoding in encodings)
        outside = (
            e.axes - expansion.axes @ expansion.axes.T @ e.axes for e in response.across(encodings)
        )
        strays = any(
            np.abs(o).max() > 1e-7 * np.abs(e.axes).max()
            for o, e in zip(outside, encodings, strict=True)
        )
        if strays or (self.length and not all(p.separable(axial) for p in response.extremes)):
            raise InputError(
                f"it has directions that the model was not built for; {_CURE}", "protocol"
            )
        if not self.stores and any(encoding.profile.stored for encoding in encodings):
            raise InputError(f"the model knows no stimulated echoes; {_CURE}", "protocol")
        endless = expansion.comoving or (axial and np.isinf(self.length))
        if endless and any(encoding.profile.residue > 1e-3 for encoding in encodings):
            raise InputError(
                "endless tissue has a signal only if the gradient refocuses; mend that", "protocol"
            )
        if (excess := np.max(self.wavenumbers(encodings) / self.limits)) > _SLACK:
            raise InputError(
                f"it is harder than the model's own, with detail {excess:.2g} times as fine, from "
                f"stronger or faster gradients; {_CURE}",
                "protocol",
            )
        smaller = self._response_in(max(min(self.enough, 30), int(_SMALLER * self.enough)))
        slowest = min(point.slowest for point in response.extremes)
        groups = by_profile(hardest(encodings, slowest, 12)).values()
        probes = [e for group in groups for e in (*group, group[0].without_gradient())]
        rests = np.repeat(np.cumsum([len(g) + 1 for g in groups]) - 1, [len(g) + 1 for g in groups])
        for point in response.extremes if probes else ():
            found = [
                r(probes, point, [], self.tolerance)[0].sum(axis=1) for r in (response, smaller)
            ]
            if (change := np.abs((found[0] - found[1]) / found[0][rests]).max()) > 2 * accuracy:
                raise InputError(
                    f"the model's basis may be off by {change / 2:.0e} for it; {_CURE}", "protocol"
                )
