"""The `spindoctor-fx` command, with more in run.json: a product's time, counts, halo and memory."""

import re
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx import cli
from spindoctor_fx.engine import Engine
from spindoctor_fx.run import Run
from spindoctor_fx.solvers.linear import LinearSolver

seen = {"solves": 0, "iterations": 0}
plain_facts, plain_close, plain_apply = Run.facts, Engine.close, LinearSolver.apply


def apply(self, rhs, solution) -> None:
    plain_apply(self, rhs, solution)
    seen["solves"] += 1
    seen["iterations"] += self.ksp.getIterationNumber()


def close(self) -> None:
    operators, comm = self.problem.main.operators, self.comm
    matrix, times = operators.mass_matrix.petsc, []
    x, y = matrix.createVecs()
    x.set(1)
    for _ in range(21):
        comm.Barrier()
        start = time.perf_counter()
        matrix.mult(x, y)
        times.append(comm.allreduce(time.perf_counter() - start, MPI.MAX))
    seen["product"] = float(np.median(times))
    seen["halo"] = max(comm.allgather(len(operators.pattern.halo[0])))
    plain_close(self)


def facts(self, engine, more):
    # The peak that getrusage gives is inherited from the process that started this one.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
    return plain_facts(self, engine, more) | seen | {"gigabytes": self.comm.allreduce(peak)}


if __name__ == "__main__":
    Run.facts, Engine.close, LinearSolver.apply = facts, close, apply
    cli.main()
