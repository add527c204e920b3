"""Growing a basis for each piece until the hardest measurements agree, and solving in it."""

import copy
import functools
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from spindoctor_fx.acquisition.encoding import Encoding, spanned
from spindoctor_fx.acquisition.hardness import Wavenumbers, hardest
from spindoctor_fx.arrays import Complexes, Floats
from spindoctor_fx.operators import Operators
from spindoctor_fx.solvers.base import Echo, Settings, centre_phase, worst_error
from spindoctor_fx.solvers.linear import RealSolver
from spindoctor_fx.solvers.modal.basis import Basis, Piece
from spindoctor_fx.solvers.modal.reduced import Reduced, schedule, times_real
from spindoctor_fx.solvers.modal.store import store_models, stored_models

_PROBES = 14
_MOST_ROUNDS = 16
_BATCH = 192
_WORTH_COUNTING = 5000
"""Unknowns from which seeking modes in vain costs more than counting them first."""


def first_rate(encodings: Sequence[Encoding], diffusivity: float) -> float:
    """The decay rate of the fastest mode that is surely needed."""
    waves = Wavenumbers.of(encodings, diffusivity)
    longest = max(encoding.profile.duration for encoding in encodings)
    return diffusivity * (0.6 * waves.lasting) ** 2 + 3 / longest


class Modal:
    """Made for a whole protocol; solves any part of it."""

    def __init__(
        self, operators: Operators, settings: Settings, encodings: Sequence[Encoding]
    ) -> None:
        self._operators, self._settings = operators, settings
        slowest = operators.medium.slowest
        ranked = hardest(encodings, slowest, _MOST_ROUNDS * _PROBES)
        # Weaker copies make the basis good for the b-values between, too.
        weaker = [Encoding(e.profile, factor * e.axes) for e in ranked[:1] for factor in (0.5, 0.8)]
        self._always = weaker + [e for e in encodings if not e.b][:4]
        self._encodings, self._ranked = encodings, ranked
        self._axes, self._rate = spanned(encodings), first_rate(encodings, slowest)
        self._fields = any(settings.field_times(e.profile).size for e in encodings)
        self._models: dict[int, Reduced] = {}
        self._vectors: list[tuple[Piece, Floats]] = []

    def build(self, affordable: Callable[[int, int], bool]) -> bool:
        """Whether a basis was found while it was `affordable` by its (unknowns, vectors)."""
        store, comm = self._settings.basis_store, self._operators.comm
        if store and not self._fields:
            known = comm.bcast(comm.rank == 0 and stored_models(*store, self._encodings))
            axes = next(iter(known.values())).axes if known else 0 * self._axes
            if np.allclose(axes @ axes.T @ self._axes, self._axes):
                self._models = known
                return True
        for number, piece in self._pieces():
            medium = self._operators.medium
            rate = self._rate + 1 / medium.t2[medium.pieces == number].max()
            solver = RealSolver(self._operators, piece.pattern, piece.stiffness + rate * piece.mass)
            basis = Basis(piece, solver, rate)
            fits = functools.partial(affordable, piece.pattern.size)
            # An estimate may rule out a choice of "auto", but not the method that was asked for.
            counted = (
                self._settings.solver.method == "auto" and piece.pattern.size > _WORTH_COUNTING
            )
            hopeless = counted and not fits(2 * basis.count_modes())
            model = None if hopeless else self._grow(basis, rate, fits)
            solver.destroy()
            if model is None:
                return False
            self._models[number] = model
            if self._fields:
                self._vectors.append((piece, basis.vectors()))
        if store and self._settings.stores:
            store_models(*store, self._models, self._encodings)
        return True

    def with_settings(self, settings: Settings) -> Self:
        """Return a solver with the same basis and another tolerance in time, for signals only."""
        other = copy.copy(self)
        other._settings, other._fields, other._vectors = settings, False, []
        return other

    def _pieces(self) -> Iterator[tuple[int, Piece]]:
        operators, medium = self._operators, self._operators.medium
        moments, initial = [operators.moment(axis) for axis in self._axes.T], operators.initial
        parts = operators.pattern.split(
            medium.pieces[operators.compartment], medium.pieces.max() + 1
        )
        scale = operators.reach(np.eye(operators.dimension))
        places = np.column_stack([operators.offsets / scale, operators.compartment])
        for number, (pattern, rows, entries) in enumerate(parts):
            members = np.flatnonzero(medium.pieces == number)
            if medium.density[members].any():
                where = (
                    np.searchsorted(members, operators.compartment[rows]),
                    np.arange(len(rows)),
                )
                integrals = csr_array((operators.weights[rows], where), (len(members), len(rows)))
                matrices = (operators.mass[entries], operators.stiffness[entries])
                along = [moment[entries] for moment in moments]
                piece = Piece(
                    pattern,
                    rows,
                    *matrices,
                    self._axes,
                    along,
                    initial[rows],
                    places[rows],
                    integrals,
                )
                yield number, piece

    def _grow(self, basis: Basis, rate: float, affordable: Callable[[int], bool]) -> Reduced | None:
        """Enrich the basis for some measurements; if that hardly changes them, it is good.

        Each round tests it on others, for as long as there are any that it has not been made from.
        """
        modes, fastest = 0, 0.0
        while fastest < rate:
            if not affordable(2 * modes):
                return None
            modes, fastest = basis.find_modes()
        model, groups = basis.start(modes), max(1, -(-len(self._ranked) // _PROBES))
        for turn in range(_MOST_ROUNDS):
            first = turn % groups * _PROBES
            probes = (
                self._ranked[first : first + _PROBES]
                + self._ranked[:1] * bool(first)
                + self._always
            )
            tolerances = self._settings.tolerances(self._operators, probes)
            before = self._solve(model, probes)[0]
            seen = [
                model.snapshots([probes[i] for i in members], stops, tolerances[members] ** -0.5)
                for stops, _, members in self._groups(model, probes)
            ]
            model = basis.enrich(model, *map(np.hstack, zip(*seen, strict=True)))
            errors = worst_error(self._solve(model, probes)[0] - before)
            good = (errors <= tolerances * (model.integrals.sum(axis=0) @ model.initial)).all()
            if self._operators.comm.bcast(good):
                return model
            if not affordable(int(1.25 * basis.size)):
                break
        return None

    def _groups(
        self, model: Reduced, encodings: Sequence[Encoding]
    ) -> list[tuple[Floats, bool, list[int]]]:
        """Those that can share their steps: their stops, whether half-way, and their indices."""
        groups: dict[object, tuple[Floats, bool, list[int]]] = {}
        keys = {}
        for index, encoding in enumerate(encodings):
            if (profile := encoding.profile) not in keys:
                times = self._settings.field_times(profile)
                half_way = profile.mirrored and len(model.integrals) == 1 and not times.size
                stops = np.append(times, profile.duration / (1 + half_way))
                keys[profile] = (half_way, schedule(profile, stops.tolist()))
                groups.setdefault(keys[profile], (stops, half_way, []))
            groups[keys[profile]][2].append(index)
        return list(groups.values())

    def _solve(
        self, model: Reduced, encodings: Sequence[Encoding]
    ) -> tuple[Complexes, list[Complexes]]:
        """Signals (encoding, compartment), and each encoding's states (time, mode)."""
        signals = np.empty((len(encodings), len(model.integrals)), complex)
        states = [np.empty(0, complex)] * len(encodings)
        for stops, half_way, members in self._groups(model, encodings):
            chosen = [encodings[index] for index in members]
            tolerances = self._settings.tolerances(self._operators, chosen)
            signals[members], found = model.solve(chosen, stops, half_way, tolerances / 4)
            for index, history in zip(members, found, strict=True):
                states[index] = history[:-1]
        return signals, states

    def echoes(self, encodings: Sequence[Encoding]) -> Iterator[Echo]:
        operators = self._operators
        for batch in itertools.batched(encodings, 8 if self._fields else _BATCH):
            start = time.perf_counter()
            means = np.zeros((len(batch), len(operators.volumes)), complex)
            times = [self._settings.field_times(e.profile) for e in batch]
            fields = [np.zeros((len(t), operators.pattern.rows), complex) for t in times]
            for index, (number, model) in enumerate(self._models.items()):
                means[:, operators.medium.pieces == number], states = self._solve(model, batch)
                for piece, vectors in self._vectors[index : index + 1]:
                    for field, history in zip(fields, states, strict=True):
                        field[:, piece.rows] = times_real(vectors, history.T).T
            seconds = (time.perf_counter() - start) / len(batch)
            for encoding, mean, stops, field in zip(batch, means, times, fields, strict=True):
                for stop, values in zip(stops, field, strict=True):
                    values *= centre_phase(operators, encoding, stop)[operators.compartment]
                if not encoding.profile.refocused:
                    mean *= centre_phase(operators, encoding, encoding.profile.duration)
                yield Echo(np.asarray(mean / operators.volumes, complex), field, seconds)

    def destroy(self) -> None:
        """PETSc holds nothing of ours once the basis is built."""
