"""The basis of periodic tissue, which grows from the initial state alone.

Eigenmodes would take several for each cell. But the solutions for all gradients lie close to a
space whose size depends on q R alone, however many cells there are.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.length_scales import hardest
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.modal.basis import Basis, TestSets
from spindoctor_fx.solvers.modal.comoving import ComovingSystem

_PROBES = 24


class PeriodicBasis(Basis):
    """Starts from the initial state and the constant, in the co-moving frame."""

    rounds, growth, margin, residual = 60, 5, 0.5, 1.0

    @staticmethod
    def rate(encodings: Sequence[Encoding], coefficients: Coefficients) -> float:
        """Return about the fastest rate at which the state changes."""
        return max((3 + e.b * coefficients.slowest / 4) / e.profile.duration for e in encodings)

    @classmethod
    def test_sets(cls, encodings: Sequence[Encoding], slowest: float) -> TestSets:
        """Split the hardest encodings into test sets. Weaker copies cover the b-values between."""
        ranked = hardest(encodings, slowest, 8 * _PROBES)
        always = [Encoding(e.profile, part * e.axes) for e in ranked[:1] for part in (1, 0.3, 0.7)]
        always += [e for e in encodings if not e.b][:4]
        return [[*always, *more] for more in itertools.batched(ranked[1:], _PROBES)] or [always]

    def _system(self, *arrays: Floats) -> ComovingSystem:
        return ComovingSystem(*arrays, frame=self.frame)

    def _start(self, affordable: Callable[[int], bool]) -> bool:
        initial = self.component.initial
        self.space.add(np.column_stack([initial, np.ones_like(initial)]), 2)
        return True
