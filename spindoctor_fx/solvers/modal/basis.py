"""A reduced basis that is enriched by the residuals of the full equations until it is good."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np
from scipy.linalg import eigh

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.parallel import total
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.frame import Frame
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.component import Component
from spindoctor_fx.solvers.modal.multigrid import TwoLevelCycle
from spindoctor_fx.solvers.modal.orthonormal import OrthonormalBasis
from spindoctor_fx.solvers.modal.steps import worst_error
from spindoctor_fx.solvers.modal.system import ReducedSystem

type TestSets = Sequence[Sequence[Encoding]]


class Basis(ABC):
    """The basis of one component, grown with one factorization of S + shift M. It is collective.

    Attributes:
        system: The equations in the basis as it is.
    """

    rounds: ClassVar[int]
    """The greatest number of enrichments."""

    growth: ClassVar[int]
    """Each enrichment adds the basis's size over this, and at least 16 vectors."""

    margin: float
    """The part of the tolerance by which the last enrichment may change a signal."""

    residual: ClassVar[float]
    """The energy that the residual may have before that enrichment, over the tolerance."""

    def __init__(
        self, component: Component, frame: Frame, settings: Settings, shift: float
    ) -> None:
        self.component, self.frame, self.settings, self.shift = component, frame, settings, shift
        mass, stiffness, *matrices = component.forms
        self.solver = self._solver(stiffness + shift * mass)
        skew = [2 + index for index in range(len(matrices)) if index in frame.skew]
        self.space = OrthonormalBasis(component.pattern, mass, component.forms, skew)
        self.random = np.random.default_rng(0)
        self.system: ReducedSystem

    def _solver(self, values: Floats) -> RealSolver | TwoLevelCycle:
        """Return what gives the responses to residuals, for the matrix with these entries."""
        return RealSolver(self.frame.operators, self.component.pattern, values)

    @abstractmethod
    def _start(self, affordable: Callable[[int], bool]) -> bool:
        """Put the first vectors into `space`, unless there would be too many."""

    @abstractmethod
    def _system(self, *arrays: Floats) -> ReducedSystem:
        """Return the frame's reduced system with these arrays."""

    def _near(self, residuals: Floats, responses: Floats, probes: int) -> bool:
        """Tell whether the residual is small enough for a small change of the signals to count.

        Two bases that are both too small can agree by chance, or on a signal of 0. The energy of
        the residual cannot cancel in that way, and is about a bound on the error of the signal.
        """
        energy = total(self.component.pattern.comm, np.sum(residuals * responses)[None])[0]
        size = self.system.initial @ self.system.initial
        return bool(energy / residuals.shape[1] < self.residual * probes * size)

    def enrich(self, test_sets: TestSets, affordable: Callable[[int], bool]) -> bool:
        """Enrich the basis for one test set after another, until that hardly changes its signals.

        So each round tests on measurements that the basis was not made from, while there are any.
        Returns whether it became good while its size was `affordable`.
        """
        if not self._start(affordable):
            return False
        self._project()
        operators, settings = self.frame.operators, self.settings
        for probes in itertools.islice(itertools.cycle(test_sets), self.rounds):
            tolerances = settings.tolerances(operators, probes)
            residuals = self._residuals(
                probes, settings.tolerances(operators, probes, False) ** -0.5
            )
            responses, before = self.solver.solve(residuals), self.system
            near = operators.comm.bcast(self._near(residuals, responses, len(probes)))
            self.space.add(responses, responses.shape[1])
            self._project()
            if near:
                old, new = (s.compare(probes, operators, settings) for s in (before, self.system))
                good = worst_error(new - old) <= self.margin * tolerances * self.system.total
                if operators.comm.bcast(good.all()):
                    return True
            if not affordable(self.space.size + self._count):
                break
        return False

    @property
    def _count(self) -> int:
        return max(16, self.space.size // self.growth)

    def _residuals(self, probes: Sequence[Encoding], weights: Floats) -> Floats:
        """Return random sums of what the full equations have left over in the probes' states.

        Such sums find the main directions with fewer solves than the snapshots themselves.
        """
        # The late states count as much as the early ones, however much has relaxed by then.
        system = unrelaxed = self.system
        if rate := self.frame.operators.coefficients.common_rate:
            unrelaxed = replace(system, rates=np.maximum(system.rates - rate, 0))
        seen = [
            unrelaxed.snapshots([probes[index] for index in members], stops, weights[members])
            for stops, _, members in system.groups(probes, self.settings)
        ]
        states, factors = map(np.hstack, zip(*seen, strict=True))
        mixing = self.random.normal(size=(states.shape[1], 2 * self._count)).view(complex)
        parts = [(part @ mixing).real for part in (states, *(states * row for row in factors))]
        matrices = [*system.moments, system.change][: len(factors)]
        slope = -system.rates[:, None] * parts[0] - sum(map(np.matmul, matrices, parts[1:]))
        residuals = self._combined(self._mixes @ np.array([slope, *parts]))
        near = self.component.near
        return residuals if near is None else residuals * near[:, None]

    def _combined(self, coefficients: Floats) -> Floats:
        """Return the sum of each form times the vectors with its own coefficients."""
        vectors = (self.space.vectors @ part for part in coefficients)
        return np.asarray(sum(map(self.component.pattern.multiply, self.component.forms, vectors)))

    def _project(self) -> None:
        component, (mass, stiffness, *matrices) = self.component, self.space.projected
        rates, mixes = eigh(stiffness, mass, driver="gvd")
        start = component.pattern.multiply(component.forms[0], component.initial)
        vectors = self.space.vectors  # A sparse product with all of them at once would copy them.
        integrals = np.column_stack([component.integrals @ vector for vector in vectors.T])
        ends = np.vstack([start @ vectors, integrals])
        ends, self._mixes = total(component.pattern.comm, ends) @ mixes, mixes
        turned = mixes.T @ matrices @ mixes
        moments = turned[: len(turned) - component.stores]
        self.system = self._system(
            np.maximum(rates, 0), self.frame.axes, moments, ends[0], ends[1:]
        )
        self.system.change = turned[-1] if component.stores else None
        if component.core is not None:
            modes = self.modes()
            half = (modes * component.core[:, None]).T @ component.pattern.multiply(
                component.forms[0], modes
            )
            self.system.core = (half + half.T) / 2

    def modes(self) -> Floats:
        """Return the modes of `system`, as columns."""
        return self.space.vectors @ self._mixes
