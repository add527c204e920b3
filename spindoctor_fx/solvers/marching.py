"""The base of the integrators that follow one encoding at a time through time."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.frame import Frame


class Marching(ABC):
    """Reads the signal and the fields off the states that a subclass finds.

    Attributes:
        stiffness: S without the relaxation that all compartments share, which is applied here.
    """

    def __init__(self, operators: Operators, settings: Settings) -> None:
        self.operators, self.settings = operators, settings
        self.stiffness = operators.unrelaxed

    @abstractmethod
    def frame(self, encoding: Encoding) -> Frame:
        """Return the frame in which to solve an encoding."""

    @abstractmethod
    def march(self, encoding: Encoding, frame: Frame, stops: Floats) -> Iterator[Complexes]:
        """Yield the state at each stop."""

    def solve(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """Yield an echo for each encoding."""
        for encoding in encodings:
            start = time.perf_counter()
            yield replace(self._echo(encoding), seconds=time.perf_counter() - start)

    def _echo(self, encoding: Encoding) -> Echo:
        terms, coefficients = self.operators.terms, self.operators.coefficients
        stops, half_way = self.settings.stops(encoding.profile, not coefficients.exchanging)
        frame = self.frame(encoding)
        states = np.array(list(self.march(encoding, frame, stops)))
        states *= np.exp(-coefficients.common_relaxation(encoding.profile, stops))[:, None]
        if half_way:
            norms = terms.by_compartment((states[0].conj() * (terms.mass_matrix @ states[0])).real)
            density = np.where(coefficients.density > 0, coefficients.density, 1)
            return Echo(np.asarray(norms / density / terms.volumes, complex), states[:0])
        # Endless tissue has a signal only at q = 0, which a rounded waveform just misses.
        for state, stop in zip(states[: len(stops) - terms.periodic], stops, strict=False):
            state *= frame.phase(encoding.q(stop))
        means = terms.by_compartment(terms.weights * states[-1]) / terms.volumes
        return Echo(np.asarray(means, complex), states[:-1])
