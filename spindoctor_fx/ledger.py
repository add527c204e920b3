"""Solving only what is not known yet, and recording each solve as it finishes."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Floats
from spindoctor_fx.checkpoint import Checkpoint, Names, Record
from spindoctor_fx.engine import Engine
from spindoctor_fx.progress import Progress
from spindoctor_fx.solvers.base import Echo

_NO_FIELDS = np.empty((0, 0), complex)


class Ledger:
    """Every method is collective over the engine's world, whose rank 0 needs the records.

    Attributes:
        reused: How many of the last `echoes` were solved by an earlier run.
    """

    def __init__(self, progress: Progress, store: Checkpoint | None, old: Sequence[Record]) -> None:
        self._progress, self._store, self._scope = progress, store, ""
        self._names, self._old, self.reused = Names(), set(old), 0
        self._records: dict[str, list[Record]] = {}
        for record in old:
            self._records.setdefault(record.name, []).append(record)

    def within(self, scope: str) -> Self:
        """For one of the media of a sweep. It reports no progress."""
        part = copy.copy(self)
        part._scope, part._progress = scope, Progress(False)
        return part

    def _name(self, encoding: Encoding, sign: int = 1) -> str:
        return self._scope + self._names.encoding(encoding, sign)

    def _find(self, name: str, grid: str, final: bool) -> Record | None:
        """A signal that was good enough on its own grid still is. Fields need this very grid."""
        found = [
            record
            for record in self._records.get(name, ())
            if record.grid == grid or (final and record.final and not len(record.echo.fields))
        ]
        return max(found, key=lambda r: (final and r.final, r.grid == grid, r.grid), default=None)

    def _keep(self, record: Record) -> None:
        if self._store is not None:
            self._store.add(record)

    def _flush(self) -> None:
        if self._store is not None:
            self._store.flush()

    def echoes(
        self, engine: Engine, encodings: Sequence[Encoding], final: bool = True
    ) -> list[Echo]:
        """As `Engine.solve`. Those that are not `final` are a trial of the engine's grid."""
        grid, known, reused = engine.grid.name, {}, 0
        names = [self._name(encoding) for encoding in encodings]
        for index, encoding in enumerate(encodings if self._records else ()):
            same = self._find(names[index], grid, final)
            if record := same or self._find(self._name(encoding, -1), grid, final):
                known[index] = record.echo if same else record.echo.conjugate()
                reused += record in self._old and encoding.b > 0
                if final and not record.final:
                    self._keep(replace(record, final=True))
        light = {index: replace(echo, fields=_NO_FIELDS) for index, echo in known.items()}
        light, self.reused = engine.world.bcast((light, reused))
        if final and self.reused:
            self._progress.say(f"{self.reused} solves are taken from the earlier run")

        def finished(index: int, echo: Echo, done: float) -> None:
            self._keep(Record(names[index], grid, final, echo))
            if done > 1 - 1e-6:
                self._flush()
            self._progress.advance(done)

        with self._progress.bar("solving" if final else "trying this mesh"):
            echoes = engine.solve(encodings, light | known, finished)
        self._flush()
        if not final and engine.world.rank == 0:
            for name, echo in zip(names, echoes, strict=True):
                self._records.setdefault(name, []).append(Record(name, grid, False, echo))
        return echoes

    def hadc_forms(self, engine: Engine, profiles: Sequence[Profile]) -> list[Floats]:
        names = [f"{self._scope}hadc {self._names.profile(profile)}" for profile in profiles]
        grid = engine.grid.name
        records = {index: self._find(name, grid, True) for index, name in enumerate(names)}
        known = {index: record.echo.means.real for index, record in records.items() if record}

        def finished(index: int, form: Floats) -> None:
            self._keep(Record(names[index], grid, True, Echo(form.astype(complex), _NO_FIELDS)))
            self._flush()

        return engine.hadc_forms(profiles, engine.world.bcast(known), finished)
