"""Growing a basis for each piece until the hardest measurements agree, and solving in it."""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.hardness import Wavenumbers, hardest
from spindoctor_fx.arrays import Complexes, Floats
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Echo, Settings, centre_phase
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.basis import Basis, Piece
from spindoctor_fx.solvers.modal.reduced import Pair, Reduced, schedule
from spindoctor_fx.solvers.modal.store import store_models, stored_models

_PROBES = 16
_BATCH = 192
_GROWTH = 1.35


def spanned(encodings: Sequence[Encoding]) -> Floats:
    """Orthonormal columns that span all the gradients."""
    units = np.hstack([e.axes / (np.abs(e.axes).max() or 1) for e in encodings])
    sizes, vectors = np.linalg.eigh(units @ units.T)
    rank = max(1, int(np.sum(sizes > 1e-14 * sizes[-1])))
    return np.eye(rank) if rank == len(sizes) else vectors[:, -rank:]


def first_rate(encodings: Sequence[Encoding], diffusivity: float) -> float:
    """The decay rate of the fastest mode that is surely needed."""
    waves = Wavenumbers.of(encodings, diffusivity)
    longest = max(encoding.profile.duration for encoding in encodings)
    return diffusivity * (0.95 * waves.lasting) ** 2 + 6 / longest


class Modal:
    """Made for a whole protocol; solves any part of it."""

    def __init__(
        self, operators: Operators, settings: Settings, encodings: Sequence[Encoding]
    ) -> None:
        self._operators, self._settings = operators, settings
        slowest = float(operators.medium.diffusivity.min())
        self._probes = hardest(encodings, slowest, _PROBES) + [e for e in encodings if not e.b][:2]
        self._axes, self._rate = spanned(encodings), first_rate(encodings, slowest)
        self._fields = any(settings.field_times(e.profile.duration).size for e in encodings)
        self._models: dict[int, Pair] = {}
        self._vectors: list[tuple[Piece, Floats]] = []

    def build(self, affordable: Callable[[int, int], bool]) -> bool:
        """Whether a basis was found while it was `affordable` by its (unknowns, modes)."""
        store, comm = self._settings.basis_store, self._operators.comm
        known = stored_models(*store) if store and not self._fields else {}
        for number, piece in self._pieces():
            pair = known.get(number)
            if (not comm.allreduce(pair is None) and pair and self._serves(number, pair)) or (
                pair := self._grow(number, piece, affordable)
            ) is not None:
                self._models[number] = pair
            else:
                return False
            pair[0].forget()
        if store and self._settings.stores and self._models != known:
            store_models(*store, self._models)
        return True

    def _pieces(self) -> Iterator[tuple[int, Piece]]:
        operators, medium = self._operators, self._operators.medium
        moments, initial = [operators.moment(axis) for axis in self._axes.T], operators.initial
        parts = operators.pattern.split(
            medium.pieces[operators.compartment], medium.pieces.max() + 1
        )
        for number, (pattern, rows, entries) in enumerate(parts):
            members = np.flatnonzero(medium.pieces == number)
            if medium.density[members].any():
                places = (
                    np.searchsorted(members, operators.compartment[rows]),
                    np.arange(len(rows)),
                )
                integrals = csr_array((operators.weights[rows], places), (len(members), len(rows)))
                matrices = (operators.mass[entries], operators.stiffness[entries])
                along = [moment[entries] for moment in moments]
                piece = Piece(pattern, rows, *matrices, self._axes, along, initial[rows], integrals)
                yield (
                    number,
                    piece,
                )

    def _grow(
        self, number: int, piece: Piece, affordable: Callable[[int, int], bool]
    ) -> Pair | None:
        medium = self._operators.medium
        rate = self._rate + 1 / medium.t2[medium.pieces == number].max()
        solver = RealSolver(self._operators, piece.pattern, piece.stiffness + rate / 2 * piece.mass)
        basis = Basis(piece, solver)
        try:
            while affordable(piece.pattern.size, basis.modes):
                fast_enough = basis.size and basis.fastest_rate() >= rate
                basis.extend(max(24, int((_GROWTH if fast_enough else 1.1) * basis.size)))
                if not basis.exhausted and basis.fastest_rate() < rate:
                    continue
                pair, vectors = basis.reduce(rate, self._fields)
                if basis.exhausted or self._serves(number, pair):
                    if vectors is not None:
                        self._vectors.append((piece, vectors))
                    return pair
            return None
        finally:
            solver.destroy()

    def _serves(self, number: int, pair: Pair) -> bool:
        """The finer model's error is taken to be at most half of the step from the coarser."""
        axes = pair[1].axes
        if np.abs(axes @ axes.T @ self._axes - self._axes).max() > 1e-9:
            return False
        coarse, fine = (self._solve(number, model, self._probes)[0] for model in pair)
        errors = np.maximum(abs(coarse - fine).max(axis=1), abs((coarse - fine).sum(axis=1)))
        scale = pair[1].integrals.sum(axis=0) @ pair[1].initial
        good = (errors <= 1.2 * scale * self._tolerances(self._probes)).all()
        return bool(self._operators.comm.bcast(good))

    def _tolerances(self, encodings: Sequence[Encoding]) -> Floats:
        return np.array([self._settings.tolerance(self._operators, e) for e in encodings])

    def _solve(
        self, number: int, model: Reduced, encodings: Sequence[Encoding]
    ) -> tuple[Complexes, list[Complexes]]:
        """Signals (encoding, compartment), and each encoding's states (time, mode)."""
        signals = np.empty((len(encodings), len(model.integrals)), complex)
        states = [np.empty(0, complex)] * len(encodings)
        groups: dict[object, tuple[Floats, bool, list[int]]] = {}
        keys = {}
        for index, encoding in enumerate(encodings):
            if (profile := encoding.profile) not in keys:
                times = self._settings.field_times(profile.duration)
                half_way = profile.mirrored and len(model.integrals) == 1 and not times.size
                stops = np.append(times, profile.duration / (1 + half_way))
                keys[profile] = (half_way, schedule(profile, stops.tolist()))
                groups.setdefault(keys[profile], (stops, half_way, []))
            groups[keys[profile]][2].append(index)
        for stops, half_way, members in groups.values():
            chosen = [encodings[index] for index in members]
            signals[members], found = model.solve(
                chosen, stops, half_way, self._tolerances(chosen) / 4
            )
            for index, history in zip(members, found, strict=True):
                states[index] = history[:-1]
        return signals, states

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        operators = self._operators
        for batch in itertools.batched(encodings, 8 if self._fields else _BATCH):
            start, means = (
                time.perf_counter(),
                np.zeros((len(batch), len(operators.volumes)), complex),
            )
            times = [self._settings.field_times(e.profile.duration) for e in batch]
            fields = [np.zeros((len(t), operators.pattern.rows), complex) for t in times]
            for index, (number, (_, model)) in enumerate(self._models.items()):
                means[:, operators.medium.pieces == number], states = self._solve(
                    number, model, batch
                )
                for piece, vectors in self._vectors[index : index + 1]:
                    for field, history in zip(fields, states, strict=True):
                        field[:, piece.rows] = history.real @ vectors.T + 1j * (
                            history.imag @ vectors.T
                        )
            seconds = (time.perf_counter() - start) / len(batch)
            for encoding, mean, stops, field in zip(batch, means, times, fields, strict=True):
                for stop, values in zip(stops, field, strict=True):
                    values *= centre_phase(operators, encoding, stop)[operators.compartment]
                if not encoding.profile.refocused:
                    mean *= centre_phase(operators, encoding, encoding.profile.duration)
                yield Echo(np.asarray(mean / operators.volumes, complex), field, seconds)

    def destroy(self) -> None:
        """PETSc holds nothing of ours once the basis is built."""
