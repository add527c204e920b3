"""The basis of periodic tissue, which grows from the initial state alone.

Eigenmodes would take several for each cell. But the solutions for all gradients lie close to a
space whose size depends on q R alone, however many cells there are.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.length_scales import hardest
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.frame import Frame
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.basis import Basis, TestSets
from spindoctor_fx.solvers.modal.comoving import ComovingSystem
from spindoctor_fx.solvers.modal.component import Component
from spindoctor_fx.solvers.modal.multigrid import TwoLevelCycle, suits

_PROBES = 24


class PeriodicBasis(Basis):
    """Starts from the initial state and the constant, in the co-moving frame."""

    rounds, growth, margin, residual = 60, 5, 1.0, 1.0

    def __init__(
        self, component: Component, frame: Frame, settings: Settings, shift: float
    ) -> None:
        super().__init__(component, frame, settings, shift)
        self.space.keep_images()
        if settings.basis_accuracy:  # The ADC of a small, closed cell is a very slight decay.
            self.margin = 0.1

    def _solver(self, values: Floats) -> RealSolver | TwoLevelCycle:
        if suits(self.frame.operators, values):
            return TwoLevelCycle(self.frame.operators.terms, values)
        return super()._solver(values)

    @staticmethod
    def rate(encodings: Sequence[Encoding], coefficients: Coefficients) -> float:
        """Return about the fastest rate at which the state changes."""
        return max((3 + e.b * coefficients.slowest / 4) / e.profile.duration for e in encodings)

    @classmethod
    def test_sets(cls, encodings: Sequence[Encoding], slowest: float) -> TestSets:
        """Deal the hardest encodings out to test sets, so that each set is as hard as the others.

        Weaker copies cover the b-values between.
        """
        ranked = hardest(encodings, slowest, 8 * _PROBES)
        always = [Encoding(e.profile, part * e.axes) for e in ranked[:1] for part in (1, 0.3, 0.7)]
        always += [e for e in encodings if not e.b][:4]
        others = sorted(ranked[1:], key=lambda e: -float(f"{e.q_max:.6g}"))
        count = max(1, math.ceil(len(others) / _PROBES))
        return [[*always, *others[first::count]] for first in range(count)]

    def _system(self, *arrays: Floats) -> ComovingSystem:
        return ComovingSystem(*arrays, frame=self.frame)

    def _start(self, affordable: Callable[[int], bool]) -> bool:
        initial = self.component.initial
        self.space.add(np.column_stack([initial, np.ones_like(initial)]), 2)
        return True

    def _combined(self, coefficients: Floats) -> Floats:
        """Use the images that the space keeps, in place of products of sparse matrices."""
        return self.space.combined(coefficients)
