"""The basis of bounded tissue, which starts from slow Laplace modes and their static responses."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import eigh

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.parallel import total
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.acquisition.length_scales import Wavenumbers, hardest
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.modal.basis import Basis, TestSets
from spindoctor_fx.solvers.modal.laboratory import LaboratorySystem
from spindoctor_fx.solvers.modal.orthonormal import OrthonormalBasis

_TRUSTED = 0.42
"""The part of the Ritz vectors that start the basis. More leave more for enrichment to correct."""

_BLOCK = 8
_PROBES = 14

_WORTH_COUNTING = 5000
"""The number of unknowns from which seeking modes in vain costs more than counting them first."""


class EigenmodeBasis(Basis):
    """Starts from the modes that decay more slowly than the shift, found by block Lanczos."""

    rounds, growth, margin, residual = 24, 4, 1.0, 10.0

    @staticmethod
    def rate(encodings: Sequence[Encoding], coefficients: Coefficients) -> float:
        """Return the decay rate of the fastest mode that is surely needed."""
        waves = Wavenumbers.of(encodings, coefficients.slowest)
        longest = max(encoding.profile.duration for encoding in encodings)
        return coefficients.slowest * (0.6 * waves.lasting) ** 2 + 3 / longest

    @classmethod
    def test_sets(cls, encodings: Sequence[Encoding], slowest: float) -> TestSets:
        """Split the hardest encodings into test sets. Weaker copies cover the b-values between."""
        ranked = hardest(encodings, slowest, 16 * _PROBES)
        always = [Encoding(e.profile, part * e.axes) for e in ranked[:1] for part in (0.5, 0.8)]
        always += [e for e in encodings if not e.b][:4]
        starts = range(0, max(1, len(ranked)), _PROBES)
        return [ranked[i : i + _PROBES] + ranked[:1] * bool(i) + always for i in starts]

    def _system(self, *arrays: Floats) -> LaboratorySystem:
        return LaboratorySystem(*arrays)

    def _smoothed(self, vectors: Floats) -> Floats:
        return self.solver.solve(self.component.pattern.multiply(self.component.forms[0], vectors))

    def count_modes(self) -> int:
        """Estimate how many modes are slower than the shift, without finding them; rather too few.

        This is Hutchinson's estimate of Σ (shift / (shift + rate))³. By Weyl's law the count is
        1.7 to 2 times that in any dimension, unless membranes leave a gap in the spectrum.
        """
        pattern, mass = self.component.pattern, self.component.forms[0]
        noise = np.random.default_rng(pattern.comm.rank).normal(size=(pattern.rows, _BLOCK))
        masses = pattern.diagonal(mass)  # Scaled to the volume, they are lumped ones.
        once = self.solver.solve(np.sqrt(masses)[:, None] * noise)
        energy = np.sum(self._smoothed(once) * pattern.multiply(mass, once)) / _BLOCK
        sums = total(pattern.comm, np.array([energy, self.component.integrals.sum(), masses.sum()]))
        return int(1.3 * self.shift**3 * sums[0] * sums[1] / sums[2])

    def _slow_modes(self, affordable: Callable[[int], bool]) -> tuple[Floats, Floats] | None:
        """Return the rates and the vectors of the slow modes, unless there are too many."""
        pattern, (mass, stiffness, *_) = self.component.pattern, self.component.forms
        # These vectors hold some of every mode, and do not depend on how the mesh is split.
        waves = self.random.normal(size=(self.component.places.shape[1], _BLOCK)) * 300
        noise = np.sin(
            20 * np.sin(self.component.places @ waves + self.random.normal(size=_BLOCK)) + 1
        )
        space, block = OrthonormalBasis(pattern, mass, [stiffness]), self._smoothed(noise)
        count, fastest = 0, 0.0
        while fastest < self.shift:
            if not affordable(2 * count):
                return None
            wanted = max(3 * _BLOCK, int(1.1 * space.size))
            while space.size < wanted and block.shape[1]:
                block = space.add(self._smoothed(block), _BLOCK)
            count, fastest = space.size, np.inf
            if block.shape[1]:
                count = int(_TRUSTED * space.size)
                fastest = eigh(space.projected[0], eigvals_only=True)[count - 1]
        rates, mixes = eigh(space.projected[0], driver="evd")
        return rates[:count], space.vectors @ mixes[:, :count]

    def _start(self, affordable: Callable[[int], bool]) -> bool:
        """Take the slow modes, what they lack of the initial state, and their static responses."""
        component, space, moments = self.component, self.space, self.component.forms[2:]
        # An estimate may rule out a choice of "auto", but not the method that was asked for.
        counted = self.settings.solver.method == "auto" and component.pattern.size > _WORTH_COUNTING
        if counted and not affordable(2 * self.count_modes()):
            return False
        if (found := self._slow_modes(affordable)) is None:
            return False
        space.append(found[1])
        weights = 1 / (1 + found[0] / self.shift)
        del found
        # A jump in the density decays at every rate, so it gets some steps of its own.
        rest = component.initial[:, None]
        for _ in range(4):
            if not (rest := space.add(rest, 1)).shape[1]:
                break
            rest = self._smoothed(rest)
        weights = np.append(weights, np.ones(space.size - len(weights)))
        loads = np.hstack([component.pattern.multiply(j, space.vectors) * weights for j in moments])
        # The responses of the slowest modes are mostly modes already.
        most = int((0.5 + 0.3 * len(moments)) * space.size)
        space.append(space.new_directions(self.solver.solve(loads), most))
        return True
