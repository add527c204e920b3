"""Estimating a problem's size before it is meshed, and refusing what cannot fit."""

import contextlib
import os
from dataclasses import dataclass, replace
from pathlib import Path

from mpi4py import MPI

from spindoctor_fx.case.options import field_times
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.physics.acquisition.protocol import acquisition_of

_ENTRIES = {2: (7, 11, 17), 3: (15, 28, 48)}
"""The typical number of entries in a row of a matrix, by dimension and degree."""

_MOST_ENTRIES = 2**31
"""The limit on the entries of one rank, which PETSc counts with 32 bits."""

_PER_MODE = {2: 40, 3: 300}
"""The unknowns that each eigenmode takes at the default accuracy, in a disk and in a ball."""

_MODE_BYTES = 160
"""The bytes for each unknown of each mode: the eigensolver holds about 20 vectors for one."""


@dataclass(frozen=True)
class Size:
    """The estimated size of a finite-element problem."""

    nodes: float
    cells: float
    dimension: int
    degree: int

    @property
    def unknowns(self) -> int:
        """The number of unknowns by Euler's formula, with a tenth of the facets on walls."""
        nodes, cells, facets = self.nodes, self.cells, 0.55 * (self.dimension + 1) * self.cells
        edges, faces = (
            (nodes + facets - cells, facets) if self.dimension == 3 else (nodes + cells, cells)
        )
        return int(nodes + (self.degree - 1) * edges + (self.degree == 3) * faces)

    @property
    def entries(self) -> float:
        """The number of entries of one matrix."""
        return self.unknowns * _ENTRIES[self.dimension][self.degree - 1]

    @property
    def meshing_bytes(self) -> float:
        """The memory that meshing takes on rank 0."""
        return 450 * self.cells

    @property
    def solving_bytes(self) -> float:
        """The memory that iterative solves take on all ranks of a group together."""
        return 3e8 + 400 * self.cells + 130 * self.entries

    def __str__(self) -> str:
        unknowns = float(f"{self.unknowns:.2g}")
        count = f"{unknowns:,.0f}" if unknowns < 1e12 else f"{unknowns:.0e}"
        return f"about {count} unknowns and {self.solving_bytes / 1e9:.2g} GB"


def _own_memory() -> float:
    """Return the bytes of this machine, or of the job's control group if those are fewer."""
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
    """The memory of the machines of a communicator. Making one is collective."""

    def __init__(self, comm: MPI.Intracomm, case: Case) -> None:
        machines = dict(comm.allgather((MPI.Get_processor_name(), _own_memory())))
        self._ranks, self._case = comm.size, case
        self._first = next(iter(machines.values()))
        self._all = sum(machines.values())

    def holds_on_each_rank(self, size: Size) -> bool:
        """Tell whether every rank can hold the whole problem of a thin shape, and its factors."""
        return 1.5 * size.solving_bytes * self._ranks < self._all

    def holds_modes(self, size: Size) -> bool:
        """Tell whether the eigenmodes fit on this mesh."""
        count = (self._case.output.eigenvalues or 0) + 8
        return _MODE_BYTES * count * size.unknowns + size.solving_bytes < self._first

    def _may_hold_modes(self, size: Size) -> bool:
        """Tell whether they fit on the coarsest mesh for them, and on any imported mesh."""
        count, shape = self._case.output.eigenvalues or 0, shape_of(self._case.geometry)
        if isinstance(shape, GeneratedShape):
            return _MODE_BYTES * _PER_MODE[3 - shape.straight] * count**2 < self._first
        fit = _MODE_BYTES * _PER_MODE[size.dimension] * count**2 < self._first
        return fit and self.holds_modes(replace(size, degree=2))

    def require(self, size: Size, solving: bool = True) -> None:
        """Refuse a problem that will not fit; without `solving`, only if its mesh will not."""
        case = self._case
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
        if solving and case.output.eigenvalues and not self._may_hold_modes(size):
            raise InputError(
                f"{case.output.eigenvalues:,} modes, on a mesh that resolves them, do not fit in "
                f"{self._first / 1e9:.0f} GB; ask for fewer",
                "output.eigenvalues",
            )
        acquisition = acquisition_of(case.protocol)
        times = field_times(case.output, max(p.duration for p in acquisition.profiles))
        snapshots = len(acquisition.measurements) * len(times)
        needed = 64 * snapshots * size.unknowns * (1 if size.dimension == 3 else 10)
        if solving and needed > self._first:
            raise InputError(
                f"{snapshots:,} fields take about {needed / 1e9:.2g} GB on rank 0, which "
                f"has {self._first / 1e9:.0f} GB; keep them for fewer measurements or times",
                "output.fields",
            )
