"""Building a reduced basis for each connected component, and solving a protocol in it."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding, spanned
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.frame import Comoving, Frame, Laboratory, warn_of_dissipation
from spindoctor_fx.solvers.modal.component import components_of
from spindoctor_fx.solvers.modal.eigenmodes import EigenmodeBasis
from spindoctor_fx.solvers.modal.periodic import PeriodicBasis
from spindoctor_fx.solvers.modal.system import ReducedSystem, times_real


@dataclass(frozen=True, eq=False)
class Modal:
    """The integrator in a reduced basis. It is made for a whole protocol, and solves any part.

    Attributes:
        systems: The reduced equations, by the number of their component.
        modes: If fields are wanted, each component's rows and its modes as columns.
    """

    frame: Frame
    settings: Settings
    systems: dict[int, ReducedSystem]
    modes: dict[int, tuple[Ints, Floats]]

    def solve(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """Yield an echo for each encoding, a batch at a time."""
        operators, terms = self.frame.operators, self.frame.operators.terms
        numbers = operators.coefficients.components * (not terms.periodic)
        size = 8 if self.modes and not terms.periodic else next(iter(self.systems.values())).batch
        for batch in itertools.batched(encodings, size):
            start = time.perf_counter()
            signals = np.zeros((len(batch), len(terms.volumes)), complex)
            times = [self.settings.field_times(e.profile) for e in batch]
            fields = [np.zeros((len(t), terms.pattern.rows), complex) for t in times]
            for number, system in self.systems.items():
                found, states = system.solve_all(batch, operators, self.settings)
                signals[:, numbers == number] = found
                for field, history in zip(fields, states, strict=True):
                    if len(field):
                        rows, modes = self.modes[number]
                        field[:, rows] = times_real(modes, history.T).T
            seconds = (time.perf_counter() - start) / len(batch)
            for encoding, signal, stops, field in zip(batch, signals, times, fields, strict=True):
                for stop, values in zip(stops, field, strict=True):
                    values *= self.frame.phase(encoding.q(stop))
                if not (encoding.profile.refocused or terms.periodic):
                    signal *= np.exp(-1j * terms.centres @ encoding.q(encoding.profile.duration))
                yield Echo(np.asarray(signal / terms.volumes, complex), field, seconds)

    def destroy(self) -> None:
        """Do nothing, since PETSc holds nothing once the basis is built."""


def build_modal(
    operators: Operators,
    settings: Settings,
    encodings: Sequence[Encoding],
    affordable: Callable[[int, int], bool],
) -> Modal | None:
    """Build or load a basis, unless it outgrows what is `affordable` by (unknowns, vectors)."""
    coefficients, periodic, store = operators.coefficients, operators.terms.periodic, settings.bases
    frame = (Comoving if periodic else Laboratory)(operators, spanned(encodings))
    kind = PeriodicBasis if periodic else EigenmodeBasis
    fields = any(settings.field_times(e.profile).size for e in encodings)
    stored = store.load(operators.comm, encodings) if store and not (fields or periodic) else {}
    modal = Modal(frame, settings, stored, {})
    if not stored:
        test_sets = kind.test_sets(encodings, coefficients.slowest)
        rate = kind.rate(encodings, coefficients)
        if periodic and test_sets[0][0].b:
            warn_of_dissipation(operators, test_sets[0][0], settings)
        for number, component in components_of(frame):
            relaxation = 0 if periodic else 1 / coefficients.t2[component.compartments].max()
            basis = kind(component, frame, settings, float(rate + relaxation))
            good = basis.enrich(test_sets, functools.partial(affordable, component.pattern.size))
            basis.solver.destroy()
            if not good:
                return None
            modal.systems[number] = basis.system
            if fields:
                modal.modes[number] = (component.rows, basis.modes())
        if store and not periodic:
            store.save(modal.systems, encodings)
    if store:
        store.last = modal
    return modal
