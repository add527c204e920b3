"""The `spindoctor-fx` command, with more in run.json: a product's time, counts, halo and memory."""

import re
import time
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx import cli
from spindoctor_fx.driver.points import Points
from spindoctor_fx.solvers.linear import LinearSolver

seen = {"solves": 0, "iterations": 0}
plain_solve_points, plain_apply = Points.solve, LinearSolver.apply


def apply(self, rhs, solution) -> None:
    plain_apply(self, rhs, solution)
    seen["solves"] += 1
    seen["iterations"] += self.ksp.getIterationNumber()


def solve_points(self):
    (data, facts), plan, problem = plain_solve_points(self), self._plan, self._problem
    solid, comm = problem.model.solid, problem.scheduler.comm
    operators = solid.operators(plan.points[0]).terms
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
    # The peak that getrusage gives is inherited from the process that started this one.
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9
    return data, facts | seen | {"gigabytes": plan.comm.allreduce(peak)}


if __name__ == "__main__":
    Points.solve, LinearSolver.apply = solve_points, apply
    cli.main()
