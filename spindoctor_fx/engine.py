"""Two levels of MPI: groups of ranks share out the measurements, and each group splits a mesh."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Floats
from spindoctor_fx.grid import Grid
from spindoctor_fx.medium import Medium
from spindoctor_fx.parallel import wait_idle
from spindoctor_fx.problem import AnalyticalProblem, Problem, SeparatedProblem, SolidProblem
from spindoctor_fx.solvers.base import Echo, Settings

_MOST_PER_RANK = 400_000
"""Unknowns beyond which a mesh is split for the sake of memory."""

_LEAST_PER_RANK = 40_000
"""Unknowns below which splitting a mesh costs more in messages than it saves."""


def count_groups(ranks: int, unknowns: int, tasks: int, ranks_per_group: int | None) -> int:
    """As many groups as there are tasks and memory for. Ranks beyond that split the mesh."""
    if ranks_per_group is not None:
        return max(1, ranks // ranks_per_group)
    needed = max(1, math.ceil(unknowns / _MOST_PER_RANK))
    useful = max(needed, unknowns // _LEAST_PER_RANK)
    groups = max(1, min(ranks // needed, tasks))
    return max(groups, min(ranks // needed, math.ceil(ranks / useful)))


def share_out(costs: Floats, groups: int) -> list[list[int]]:
    """Give the dearest task that is left to the group with the least work so far."""
    loads = np.zeros(groups)
    shares: list[list[int]] = [[] for _ in range(groups)]
    for task in np.argsort(-costs, kind="stable").tolist():
        group = int(loads.argmin())
        loads[group] += costs[task]
        shares[group].append(task)
    return [sorted(share) for share in shares]


class Engine:
    """Solves on one grid with all ranks. Every method is collective over the world.

    Attributes:
        comm: This rank's group.
        group: Its number.
        groups: How many there are.
    """

    def __init__(
        self, world: MPI.Intracomm, grid: Grid, medium: Medium, settings: Settings, tasks: int
    ) -> None:
        self.world, self.grid, self.medium, self.settings = world, grid, medium, settings
        self.groups = count_groups(
            world.size, grid.unknowns, tasks, settings.solver.ranks_per_group
        )
        self.group = world.rank * self.groups // world.size
        self.comm = MPI.Intracomm(world.Split(self.group))
        self.problem: Problem
        if grid.exact is not None:
            self.problem = AnalyticalProblem(grid.exact, medium, settings)
        else:
            share = grid.share(world, self.comm.rank, self.comm.size)
            kind = SolidProblem if grid.levels is None else SeparatedProblem
            self.problem = kind(self.comm, grid, share, medium, settings)

    def adopt(self, medium: Medium, settings: Settings | None = None, basis: Any = None) -> None:
        """Go on with another medium. It may exchange water only if the first one did."""
        self.medium, self.settings = medium, settings or replace(self.settings, basis_store=None)
        self.problem.adopt(medium, self.settings, basis)

    def alone(self) -> Self:
        """This rank's group, as if there were no others."""
        single = copy.copy(self)
        single.world, single.group, single.groups = self.comm, 0, 1
        return single

    def solve(
        self,
        encodings: Sequence[Encoding],
        known: dict[int, Echo] | None = None,
        finished: Callable[[int, Echo, float], None] | None = None,
    ) -> list[Echo]:
        """The echoes: their means on every rank, their fields on rank 0.

        Those `known` by their index are not solved again. Each group's first rank calls
        `finished` with the index, the echo and the part of its group's work that is done.
        """
        echoes = dict(known or {})
        if len(echoes) == len(encodings):
            return [echoes[index] for index in range(len(encodings))]
        left = np.array([index for index in range(len(encodings)) if index not in echoes], int)
        costs: Floats = np.ones(len(encodings))
        if not self.medium.at_rest or any(encodings[index].b for index in left):
            # The plan is for all of them, so that an interrupted run goes on in the same way.
            costs = self.problem.plan(encodings, self.groups)
        mine = left[self.world.bcast(share_out(costs[left], self.groups))[self.group]]
        progress = np.cumsum(costs[mine]) / (costs[mine].sum() or 1)
        solved = {}
        stream = self.problem.echoes([encodings[index] for index in mine])
        for index, done, echo in zip(mine.tolist(), progress, stream, strict=True):
            if self.comm.rank == 0:
                solved[index] = echo
                if finished is not None:
                    finished(index, echo, done)
        wait_idle(self.world)
        for part in self.world.gather(solved) or []:
            echoes |= part
        none = np.empty((0, 0), complex)
        light = self.world.bcast({i: replace(echo, fields=none) for i, echo in echoes.items()})
        return [(light if self.world.rank else echoes)[index] for index in range(len(encodings))]

    def hadc_forms(
        self,
        profiles: Sequence[Profile],
        known: dict[int, Floats] | None = None,
        finished: Callable[[int, Floats], None] | None = None,
    ) -> list[Floats]:
        """The HADC's quadratic form for each profile, on every rank. The rest is as in `solve`."""
        forms = dict(known or {})
        left = [index for index in range(len(profiles)) if index not in forms]
        for index in left[self.group :: self.groups]:
            forms[index] = self.problem.hadc_form(profiles[index])
            if self.comm.rank == 0 and finished is not None:
                finished(index, forms[index])
        wait_idle(self.world)
        for part in self.world.allgather(forms if self.comm.rank == 0 else {}):
            forms |= part
        return [forms[index] for index in range(len(profiles))]

    def close(self) -> None:
        self.problem.destroy()
        self.comm.Free()
