"""Solving only what is not known yet, and recording each solve as it finishes."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Floats
from spindoctor_fx.checkpoint import Checkpoint, Names, Record
from spindoctor_fx.engine import Engine
from spindoctor_fx.grid import Grid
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

    def _find(self, name: str, grid: Grid, own_grid: bool = False) -> Record | None:
        """A signal that sizing rules made good enough on its own grid still is.

        Fields need this very grid. So does all on a mesh that was refined for one set of
        measurements, which also leaves out what earlier releases accepted with a weaker estimate.
        """
        anywhere = not (own_grid or grid.imported)
        found = [
            record
            for record in self._records.get(name, ())
            if record.grid == grid.name
            or (anywhere and record.final and not len(record.echo.fields))
        ]
        return max(found, key=lambda r: (r.grid == grid.name, r.grid), default=None)

    def _keep(self, record: Record) -> None:
        if self._store is not None:
            self._store.add(record)

    def _flush(self) -> None:
        if self._store is not None:
            self._store.flush()

    def offer(
        self, engine: Engine, encodings: Sequence[Encoding], solved: Mapping[Encoding, Echo]
    ) -> None:
        """Take what is solved already, if that leaves none of the gradients to be solved."""
        echoes = {self._name(e): replace(echo, fields=_NO_FIELDS) for e, echo in solved.items()}
        names = [self._name(encoding) for encoding in encodings if encoding.b]
        if engine.world.rank == 0 and set(names) <= set(echoes):
            for name in (name for name in names if not self._find(name, engine.grid)):
                self._records[name] = [Record(name, engine.grid.name, True, echoes[name])]
                self._keep(self._records[name][0])

    def echoes(
        self,
        engine: Engine,
        encodings: Sequence[Encoding],
        purpose: str = "",
        prepare: Callable[[], None] | None = None,
    ) -> list[Echo]:
        """As `Engine.solve`. Solves for another `purpose` than the signals are kept apart.

        `prepare` is called first, if anything is left to solve.
        """
        grid, known, reused = engine.grid, {}, 0
        names = [self._name(encoding) + purpose for encoding in encodings]
        for index, encoding in enumerate(encodings if self._records else ()):
            same = self._find(names[index], grid, bool(purpose))
            if record := same or self._find(
                self._name(encoding, -1) + purpose, grid, bool(purpose)
            ):
                known[index] = record.echo if same else record.echo.conjugate()
                reused += record in self._old and encoding.b > 0
        light = {index: replace(echo, fields=_NO_FIELDS) for index, echo in known.items()}
        light, reused = engine.world.bcast((light, reused))
        if not purpose:
            self.reused = reused
            if reused:
                self._progress.say(f"{reused} solves are taken from the earlier run")

        if prepare is not None and len(light) < len(encodings):
            prepare()

        def finished(index: int, echo: Echo, done: float) -> None:
            self._keep(Record(names[index], grid.name, True, echo))
            if done > 1 - 1e-6:
                self._flush()
            self._progress.advance(done)

        with self._progress.bar(f"solving{purpose}"):
            echoes = engine.solve(encodings, light | known, finished)
        self._flush()
        return echoes

    def hadc_forms(self, engine: Engine, profiles: Sequence[Profile]) -> list[Floats]:
        names = [f"{self._scope}hadc {self._names.profile(profile)}" for profile in profiles]
        grid = engine.grid.name
        records = {index: self._find(name, engine.grid) for index, name in enumerate(names)}
        known = {index: record.echo.means.real for index, record in records.items() if record}

        def finished(index: int, form: Floats) -> None:
            self._keep(Record(names[index], grid, True, Echo(form.astype(complex), _NO_FIELDS)))
            self._flush()

        return engine.hadc_forms(profiles, engine.world.bcast(known), finished)
