"""Building a reduced basis for each connected component, and solving a protocol in it."""

import functools
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from spindoctor_fx.core.arrays import Complexes, Floats, Ints
from spindoctor_fx.discretization.operators import Operators
from spindoctor_fx.physics.acquisition.encoding import Encoding, spanned
from spindoctor_fx.solvers.base import Echo, Settings
from spindoctor_fx.solvers.frame import Comoving, Frame, Laboratory, warn_of_dissipation
from spindoctor_fx.solvers.modal.component import (
    Component,
    components_of,
    patch_components,
    patches_of,
)
from spindoctor_fx.solvers.modal.eigenmodes import EigenmodeBasis
from spindoctor_fx.solvers.modal.periodic import PeriodicBasis
from spindoctor_fx.solvers.modal.steps import times_real
from spindoctor_fx.solvers.modal.system import ReducedSystem

_MOST_KEPT = 1.5e6
"""The sum of the patches' squared sizes up to which their steps are kept, at 320 bytes each."""

_MOST_FIELDS = 20_000_000
"""The number of values in the fields of one batch, unless that would have very few encodings."""


@dataclass(frozen=True, eq=False)
class Subsystem:
    """The reduced equations of a connected component or of a patch.

    Attributes:
        compartments: The indices of the compartments that its signals belong to.
        modes: If fields are wanted, the unknowns that it gives them for, and its modes there.
    """

    system: ReducedSystem
    compartments: Ints
    modes: tuple[Ints, Floats] | None = None


@dataclass(frozen=True, eq=False)
class Modal:
    """The integrator in a reduced basis. It is made for a whole protocol, and solves any part.

    Attributes:
        parts: The reduced equations of each connected component, or of each patch.
    """

    frame: Frame
    settings: Settings
    parts: list[Subsystem]

    def solve(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        """Yield an echo for each encoding, a batch at a time."""
        terms = self.frame.operators.terms
        size = self.parts[0].system.batch * (5 if terms.local else 1)
        if snapshots := max(self.settings.field_times(e.profile).size for e in encodings):
            size = min(size, max(8, _MOST_FIELDS // (snapshots * terms.pattern.size)))
        for batch in itertools.batched(encodings, size):
            start = time.perf_counter()
            signals = np.zeros((len(batch), len(terms.volumes)), complex)
            times = [self.settings.field_times(e.profile) for e in batch]
            fields = [np.zeros((len(t), terms.pattern.rows), complex) for t in times]
            for part in self.parts:
                found, states = self._solve_part(part, batch)
                signals[:, part.compartments] += found
                for field, history in zip(fields, states, strict=False):
                    if len(field):
                        assert part.modes is not None
                        field[:, part.modes[0]] = times_real(part.modes[1], history.T).T
            seconds = (time.perf_counter() - start) / len(batch)
            for encoding, signal, stops, field in zip(batch, signals, times, fields, strict=True):
                for stop, values in zip(stops, field, strict=True):
                    values *= self.frame.phase(encoding.q(stop))
                if not (encoding.profile.refocused or terms.periodic):
                    signal *= np.exp(-1j * terms.centres @ encoding.q(encoding.profile.duration))
                yield Echo(np.asarray(signal / terms.volumes, complex), field, seconds)

    def _solve_part(
        self, part: Subsystem, batch: Sequence[Encoding]
    ) -> tuple[Complexes, list[Complexes]]:
        """Solve one part. A patch's signals are scaled so that it loses no spins at b = 0."""
        operators, system = self.frame.operators, part.system
        if system.core is None or not operators.coefficients.at_rest:
            return system.solve_all(batch, operators, self.settings)
        rests = {e.profile: Encoding(e.profile, 0 * e.axes) for e in batch}
        signals, states = system.solve_all([*batch, *rests.values()], operators, self.settings)
        if sum(len(other.system.rates) ** 2 for other in self.parts) > _MOST_KEPT:
            system.forget_steps()
        found = dict(zip(rests, signals[len(batch) :].real, strict=True))
        start, relaxation = system.integrals @ system.initial, operators.coefficients.relaxation
        gains = {
            p: start
            * np.exp(-relaxation(p, p.duration)[part.compartments])
            / np.where(start != 0, s, 1)
            for p, s in found.items()
        }
        return signals[: len(batch)] * [gains[e.profile] for e in batch], states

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
    local, peers = operators.terms.local, settings.peers
    stores = any(e.profile.stored for e in encodings) and operators.stored is not operators
    kept = store if not (periodic or local or stores) else None
    stored = kept.load(operators.comm, encodings) if kept and not fields else {}
    parts = [Subsystem(s, np.flatnonzero(coefficients.components == n)) for n, s in stored.items()]
    test_sets = [] if stored else kind.test_sets(encodings, coefficients.slowest)
    rate = kind.rate(encodings, coefficients)

    def reduced(component: Component) -> Subsystem | None:
        relaxation = 0 if periodic else 1 / coefficients.t2[component.compartments].max()
        basis = kind(component, frame, settings, float(rate + relaxation))
        good = basis.enrich(test_sets, functools.partial(affordable, component.pattern.size))
        basis.solver.destroy()
        if not good:
            return None
        if local:
            basis.system.forget_steps()
        core = slice(None) if component.core is None else component.core
        modes = (component.rows[core], basis.modes()[core]) if fields else None
        return Subsystem(basis.system, component.compartments, modes)

    if not stored:
        if periodic and test_sets[0][0].b:
            warn_of_dissipation(operators, test_sets[0][0], settings)
        components = components_of(frame, stores)
        if local:
            components = patch_components(
                frame, patches_of(operators, settings, encodings)[peers.rank :: peers.size], stores
            )
        complete = True
        for component in components:
            if (part := reduced(component)) is None:
                complete = False
                break
            parts.append(part)
        if local:
            complete = peers.allreduce(complete, MPI.LAND)
            parts = [part for own in peers.allgather(parts) for part in own]
        if not complete:
            return None
        if kept:
            kept.save(
                {coefficients.components[p.compartments[0]]: p.system for p in parts}, encodings
            )
    modal = Modal(frame, settings, parts)
    if store:
        store.last = modal
    return modal
