"""Two levels of MPI: groups of ranks share out the encodings, and each group splits a mesh."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Self

import numpy as np
from mpi4py import MPI

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import on_warning
from spindoctor_fx.core.parallel import wait_idle
from spindoctor_fx.driver.cache import Cache
from spindoctor_fx.models.base import Model
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings

_MOST_PER_RANK = 400_000
"""The number of unknowns beyond which a mesh is split for the sake of memory."""

_LEAST_PER_RANK = 40_000
"""The number of unknowns below which splitting a mesh costs more in messages than it saves.
`benchmarks/scaling.py` times such splits."""


def count_groups(ranks: int, unknowns: int, tasks: int, ranks_per_group: int | None) -> int:
    """Make as many groups as there are tasks and memory for. Ranks beyond that split the mesh."""
    if ranks_per_group is not None:
        return max(1, ranks // ranks_per_group)
    needed = max(1, math.ceil(unknowns / _MOST_PER_RANK))
    useful = max(needed, unknowns // _LEAST_PER_RANK)
    groups = max(1, min(ranks // needed, tasks))
    return max(groups, min(ranks // needed, math.ceil(ranks / useful)))


def share_out(costs: Floats, groups: int) -> list[list[int]]:
    """Return each group's tasks, giving the costliest that is left to the least loaded group."""
    loads = np.zeros(groups)
    shares: list[list[int]] = [[] for _ in range(groups)]
    for task in np.argsort(-costs, kind="stable").tolist():
        group = int(loads.argmin())
        loads[group] += costs[task]
        shares[group].append(task)
    return [sorted(share) for share in shares]


class Scheduler:
    """Solves with all ranks. Every method is collective over the world.

    Attributes:
        comm: This rank's group.
        group: The number of that group.
    """

    def __init__(self, world: MPI.Intracomm, groups: int) -> None:
        self.world, self.groups = world, groups
        self.group = world.rank * groups // world.size
        self.comm = MPI.Intracomm(world.Split(self.group))

    def alone(self) -> Self:
        """Return this rank's group, as if there were no others."""
        single = copy.copy(self)
        single.world, single.group, single.groups = self.comm, 0, 1
        return single

    def solve(
        self,
        model: Model,
        encodings: Sequence[Encoding],
        coefficients: Coefficients,
        settings: Settings,
        cache: Cache | None = None,
    ) -> list[Echo]:
        """Return the echoes, with their means on every rank and their fields on rank 0.

        Those in the cache are not solved again, and the others enter it as they finish.
        """
        cache = cache or Cache()
        echoes = cache.find(self.world, encodings)
        if left := [index for index in range(len(encodings)) if index not in echoes]:
            # The model prepares for all of them, so that an interrupted run goes on the same way.
            trivial = coefficients.at_rest and not any(encodings[index].b for index in left)
            given = np.array(left if trivial else range(len(encodings)))
            mine: dict[int, float] = {}

            def assign(costs: Floats) -> list[int]:
                places = np.flatnonzero(np.isin(given, left))
                own = places[self.world.bcast(share_out(costs[places], self.groups))[self.group]]
                done = np.cumsum(costs[own]) / costs[own].sum()
                mine.update(zip(given[own].tolist(), done, strict=True))
                return list(own)

            settings, solved = replace(settings, groups=self.groups), dict[int, Echo]()
            stream = model.solve([encodings[i] for i in given], coefficients, settings, assign)
            with cache.progress.bar(f"solving{cache.purpose}"), on_warning(cache.add_warning):
                for echo, (index, done) in zip(stream, _lazily(mine), strict=True):
                    if self.comm.rank == 0:
                        solved[index] = echo
                        cache.add(encodings[index], echo, done)
            wait_idle(self.world)
            for part in self.world.gather(solved) or []:
                echoes |= part
            light = self.world.bcast({i: echo.without_fields() for i, echo in echoes.items()})
            echoes = light if self.world.rank else echoes
        return [echoes[index] for index in range(len(encodings))]


def _lazily(shares: dict[int, float]) -> Iterator[tuple[int, float]]:
    """Yield the items that the dictionary has once the first is asked for."""
    yield from shares.items()
