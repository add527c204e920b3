"""Estimating a problem's size before it is meshed, and refusing what cannot fit."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from spindoctor_fx.case import Case
from spindoctor_fx.discretization import recipe_for
from spindoctor_fx.errors import InputError
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.grid import estimate_unknowns
from spindoctor_fx.medium import Medium, rough_medium

_ENTRIES = {2: (7, 11, 17), 3: (15, 28, 48)}
"""Of a matrix's row, by dimension and degree."""

_MOST_ENTRIES = 2**31
"""On one rank: PETSc counts them with 32 bits."""


@dataclass(frozen=True)
class Size:
    """About how large a problem will be."""

    cells: float
    unknowns: float
    dimension: int
    degree: int

    @property
    def entries(self) -> float:
        return self.unknowns * _ENTRIES[self.dimension][self.degree - 1]

    @property
    def meshing_bytes(self) -> float:
        """On rank 0."""
        return 450 * self.cells

    @property
    def solving_bytes(self) -> float:
        """On all ranks of a group, with iterative solves."""
        return 3e8 + 400 * self.cells + 130 * self.entries

    def __str__(self) -> str:
        unknowns = float(f"{self.unknowns:.2g}")
        count = f"{unknowns:,.0f}" if unknowns < 1e12 else f"{unknowns:.0e}"
        return f"about {count} unknowns and {self.solving_bytes / 1e9:.2g} GB"


def estimate(case: Case, media: Sequence[Medium] = ()) -> Size:
    """For a generated shape. It takes a moment, however many cells there are."""
    assert isinstance(case.geometry, Generated)
    geometry, factor = case.geometry._sample()
    recipe = recipe_for(case, geometry, media or [rough_medium(case.tissue, geometry._anatomy)])
    dimension = 3 if recipe.axis is None else 2
    cells = factor * geometry._count_all_cells(recipe.sizing, dimension)
    nodes = cells / (5 if dimension == 3 else 1.7)
    return Size(
        cells, estimate_unknowns(nodes, cells, dimension, recipe.degree), dimension, recipe.degree
    )


def estimate_halved(points: int, cells: int, halvings: int, degree: int) -> Size:
    """For an imported mesh."""
    count = cells * 8.0**halvings
    nodes = count / 5.5 if halvings else min(points, cells / 2)
    return Size(count, estimate_unknowns(nodes, count, 3, degree), 3, degree)


def _own_memory() -> float:
    """Of this machine, or of the job's control group if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, kind, name = line.split(":", 2)
            top, file = ("", "memory.max") if not kind else (kind, "memory.limit_in_bytes")
            for group in (Path(name), *Path(name).parents):
                with contextlib.suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{top}{group}", file).read_text()))
    return float(min(limits))


class Memory:
    """What the machines of a communicator have. Collective when it is made."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        machines = dict(comm.allgather((MPI.Get_processor_name(), _own_memory())))
        self._ranks = comm.size
        self._first = next(iter(machines.values()))
        self._all = sum(machines.values())

    def require(self, case: Case, size: Size, solving: bool = True) -> None:
        """Refuse a problem that will not fit; without `solving`, only if its mesh will not."""
        key = "mesh.size" if case.mesh.size else "solver.accuracy"
        cure = (
            "check the units of sizes, times and b-values; else ask for less accuracy, a smaller "
            "geometry or a larger mesh.size"
        )
        too_large = size.solving_bytes > self._all or size.entries > _MOST_ENTRIES * self._ranks
        if solving and too_large:
            raise InputError(
                f"this takes {size}, and there are {self._all / 1e9:.0f} GB on "
                f"{self._ranks} rank(s); {cure}, or use more machines",
                key,
            )
        if size.meshing_bytes > self._first:
            raise InputError(
                f"making this mesh takes about {size.meshing_bytes / 1e9:.2g} GB on the first "
                f"machine, which has {self._first / 1e9:.0f} GB; {cure}",
                key,
            )
        rows = case.protocol._measurements
        snapshots = len(rows) * len(
            case.output._times(max(p.duration for p in case.protocol._profiles))
        )
        needed = 64 * snapshots * size.unknowns * (1 if size.dimension == 3 else 10)
        if solving and needed > self._first:
            raise InputError(
                f"{snapshots:,} fields take about {needed / 1e9:.2g} GB on rank 0, which "
                f"has {self._first / 1e9:.0f} GB; keep them for fewer measurements or times",
                "output.fields",
            )
