"""The estimated seconds of each method on a typical core. Mostly their ratios matter.

They depend on sizes alone, never on a clock, so that a case is always solved the same way.
`benchmarks/selection.py` checks the choices that they lead to. Each "fit" below is what
`benchmarks/costs.py` gave on a busy machine with two cores. The constants differ from the fits,
since the choices were checked with these values.
"""

import math
from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding, spanned
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.linear import factorizable
from spindoctor_fx.solvers.modal.component import patches_of
from spindoctor_fx.solvers.modal.eigenmodes import EigenmodeBasis

PRODUCT = (1.8e-9, 1e-5)
"""The seconds of a sparse product, for each entry and each call. The fit is 2.9e-9 and 2.5e-6."""

SOLVE = (1e-8, 1e-8 / 1200, 3e-5)
"""The seconds of a solve with factors, for each entry, each entry times the separator size, and
each call. The fit is 6.8e-9, 4.9e-11 and 0."""

FACTORIZATION = (20, 1 / 150)
"""A factorization's cost in solves, fixed and by separator size. The fit is 15 and 0.0097."""

ITERATIVE_SOLVE = 80
"""The cost of an iterative solve, in products. The fit is 78."""

DENSE_RATE = 4e10
"""The floating-point operations of a dense matrix product in a second. The fit is 3.8e10."""

KRYLOV_SOLVES = (13, 0.8)
"""The Krylov method's solves for each piece and each radian of phase. The fit is 8.2 and 0.92."""

KRYLOV_ITERATIONS = 4
"""How much longer the Krylov method iterates in a solve, which must be precise and has no guess.
With it the estimates have the measured ratio to TS, about 3, on chains of spheres."""

TS_STEPS = (5, 1.5, 4)
"""The steps of TS for each piece, radian and curved piece. The fit is 3.2, 1.1 and 2.7."""

LOCAL_STAGE = 10
"""How much more a stage with a changing matrix costs in a local basis; measured on a neuron."""

MODAL_STEPS = (14, 8)
"""The modal steps for each lobe and each time scale of the profile. The fit is 0.92 and 8.7."""


class Costs:
    """The cost of each method for one set of operators. Making it is collective."""

    def __init__(self, operators: Operators, settings: Settings) -> None:
        self._operators, self._settings = operators, settings
        self._size, separator = operators.pattern.size, operators.terms.separator
        entries = operators.comm.allreduce(operators.pattern.entries)
        self._direct = factorizable(operators)
        self._product = float(np.dot(PRODUCT, (entries, 1)))
        self._solve = float(np.dot(SOLVE, (entries, entries * separator, 1)))
        self._factor = self._solve * float(np.dot(FACTORIZATION, (1, separator)))
        if not self._direct:
            self._solve, self._factor = ITERATIVE_SOLVE * self._product, 0.0
        self._reaches = np.array(
            [operators.terms.reach(axis[:, None]) for axis in np.eye(operators.terms.dimension)]
        )
        self._tighter = 1e-3 / (settings.solver.rtol or settings.solver.accuracy)

    def part(self, encoding: Encoding) -> float:
        """Return the part of the echo time that is solved for."""
        closed = not self._operators.coefficients.exchanging
        return 0.5 if self._settings.stops(encoding.profile, closed)[1] else 1

    def _phase(self, encoding: Encoding) -> float:
        if self._operators.terms.periodic:  # Nothing turns in the co-moving frame, but u decays.
            return 15 + encoding.b * self._operators.coefficients.fastest / 2
        reach = np.linalg.norm(self._reaches[:, None] * encoding.axes)
        return float(reach * encoding.profile.path)

    def counts(self, encoding: Encoding) -> dict[str, tuple[float, ...]]:
        """Return what `KRYLOV_SOLVES`, `TS_STEPS` and `MODAL_STEPS` multiply, by method."""
        profile, phase = encoding.profile, self._phase(encoding)
        pieces, curved = len(profile.constant), int(np.sum(~profile.constant))
        time_scales = profile.duration / profile.time_scale if encoding.b else 0
        return {
            "krylov": (pieces, phase),
            "ts": (min(pieces, 12), min(phase, 100 if self._direct else 6), min(curved, 60)),
            "modal": (np.sum(~profile.silent) ** 0.9, time_scales),
        }

    def krylov(self, encoding: Encoding) -> float:
        """Return the cost of the Krylov method, which is infinite where it does not apply."""
        profile = encoding.profile
        if not profile.constant.all() or self._operators.terms.periodic:
            return math.inf
        solves = np.dot(KRYLOV_SOLVES, self.counts(encoding)["krylov"])
        each = (
            self._solve * (1 if self._direct else KRYLOV_ITERATIONS)
            + 3 * self._product
            + 1e-7 * self._size
            + 2e-4
        )
        factors = min(len(np.unique(np.abs(profile.coefficients), axis=0)), len(profile.constant))
        solving = solves * each * self._tighter**0.1 * self.part(encoding)
        return float(solving + (factors - 0.5) * self._factor)

    def ts(self, encoding: Encoding) -> float:
        """Return the cost of time stepping, whose steps have five implicit stages."""
        profile, counts = encoding.profile, self.counts(encoding)["ts"]
        changing = not profile.constant.all() or np.sum(~profile.silent) > 16 or not self._direct
        changing = changing or self._operators.terms.periodic
        steps = np.dot(TS_STEPS, counts) * self._tighter**0.25 + len(profile.constant)
        stage = self._solve * (4 if changing and self._direct else 0.5 if changing else 1)
        stage += (10 if changing else 4) * self._product + 3e-4
        stage *= LOCAL_STAGE if changing and self._operators.terms.local else 1
        return float(5 * steps * stage * self.part(encoding) + 4 * self._factor)

    def slow_modes(self, encodings: Sequence[Encoding]) -> Floats:
        """Return the number of each compartment's modes that are surely needed, by Weyl's law."""
        operators, coefficients = self._operators, self._operators.coefficients
        rate, dimension = EigenmodeBasis.rate(encodings, coefficients), operators.terms.dimension
        density = (1 / math.pi, 1 / (4 * math.pi), 1 / (6 * math.pi**2))[dimension - 1]
        return density * operators.volumes * (rate / coefficients.diffusivity) ** (dimension / 2)

    def _least_vectors(self, encodings: Sequence[Encoding]) -> list[tuple[int, int]]:
        """Return each component's unknowns and vectors. Thin shapes need more."""
        operators, coefficients = self._operators, self._operators.coefficients
        if operators.terms.periodic:
            return [(self._size, min(self._size, 100))]
        if operators.terms.local:
            rows = (
                np.isfinite(d).sum() for _, d, _ in patches_of(operators, self._settings, encodings)
            )
            return [(int(count), int(count) // 4) for count in rows]
        modes = self.slow_modes(encodings)
        unknowns = operators.by_compartment(np.ones(operators.pattern.rows))
        sums = (
            np.bincount(coefficients.components, unknowns),
            36 + 20 * np.bincount(coefficients.components, modes),
        )
        return [(int(n), int(min(n, k))) for n, k in zip(*sums, strict=True)]

    def local_basis(self) -> float:
        """Return about the cost of building a local basis, which takes some 200 real solves."""
        return float(self._factor + 60 * self._solve + 400 * self._product)

    def least_modal(self, encodings: Sequence[Encoding]) -> float:
        """Return a lower bound on the cost of the modal method."""
        cost = self.modal(encodings)
        return sum(cost(*component) for component in self._least_vectors(encodings))

    def modal(self, encodings: Sequence[Encoding]) -> "ModalCost":
        """Return the cost of the modal method, as a function of a component's sizes."""
        weighted = [e for e in encodings if e.b]
        steps = sum(self.part(e) * np.dot(MODAL_STEPS, self.counts(e)["modal"]) for e in weighted)
        profiles = {e.profile for e in encodings}
        lengths = len({round(t, 3) for p in profiles for t in np.diff(p.knots)[~p.silent][:48]})
        if self._operators.terms.local:  # Each field cuts a lobe into two more lengths of step.
            lengths += 2 * sum(len(self._settings.field_times(p)) for p in profiles)
        axes = spanned(encodings).shape[1]
        passes = 1 / self._settings.groups + min(1, 32 / len(encodings))
        work = steps * self._tighter**0.25 * passes
        # Factors solve many vectors at once, whereas the basis's small shift slows iterations.
        solve = self._solve * (0.3 if self._direct else 1.5)
        return ModalCost(solve / self._size, self._factor / self._size, axes, work, lengths)


class ModalCost:
    """The cost of the modal method, as a function of a component's unknowns and basis vectors."""

    def __init__(self, solve: float, factor: float, axes: int, steps: float, lengths: int) -> None:
        self._solve, self._factor = solve, factor
        self._axes, self._steps, self._lengths = axes, steps, lengths

    def __call__(self, unknowns: int, vectors: int) -> float:
        axes, size = self._axes, min(unknowns, vectors)
        sparse = unknowns * (self._factor + self._solve * size * (1.5 + 0.4 * axes))
        dense = unknowns * (12.0 + 2 * axes) * size**2
        dense += 250 * self._lengths * axes * size**3 + 6 * self._steps * axes * size**2
        return 0.02 + sparse + dense / DENSE_RATE + 6e-8 * unknowns * size
