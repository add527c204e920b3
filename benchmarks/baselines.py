"""The original's two methods, with SciPy, for PGSE in one compartment.

Their times include assembly, but not starting Python, meshing, reading or writing.
"""

import math
import time

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, eigsh, splu

from benchmarks.harness import PGSE, WATER
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

LOBE, GAP = PGSE.small_delta, PGSE.big_delta - PGSE.small_delta


def _matrices(mesh: TaggedMesh):
    """M, S and the three J, for linear elements."""
    corners = mesh.points[mesh.cells] - mesh.points.mean(axis=0)
    sides = corners[:, 1:] - corners[:, :1]
    volumes = np.abs(np.linalg.det(sides))[:, None, None] / 6
    slopes = np.linalg.inv(sides) @ np.column_stack([-np.ones(3), np.eye(3)])
    places = (np.repeat(mesh.cells, 4, axis=1).ravel(), np.tile(mesh.cells, 4).ravel())
    mass = volumes * (1 + np.eye(4)) / 20
    local = [mass, WATER.diffusivity * volumes * slopes.transpose(0, 2, 1) @ slopes]
    for x in np.moveaxis(corners, 2, 0):
        local.append(mass * (x[:, :, None] + x[:, None] + x.sum(axis=1)[:, None, None]) / 6)
    return [sparse.csc_array((values.ravel(), places)) for values in local]


def _factors(matrix):
    """With the ordering that suits a symmetric matrix, which is twice as quick as the default."""
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def gradients(b: Floats, directions: Floats) -> Floats:
    """γg for each measurement."""
    return np.sqrt(b / (LOBE**2 * (PGSE.big_delta - LOBE / 3)))[:, None] * directions


def crank_nicolson(mesh: TaggedMesh, vectors: Floats, step: float) -> tuple[float, Floats]:
    """Seconds and attenuations, with one sparse LU for each interval."""
    start = time.perf_counter()
    mass, stiffness, *moments = _matrices(mesh)
    signals = []
    for vector in vectors:
        state = np.ones(mass.shape[0], complex)
        turning = 1j * sum(g * moment for g, moment in zip(vector, moments, strict=True))
        for length, sign in ((LOBE, 1), (GAP, 0), (LOBE, -1)):
            count = math.ceil(length / step)
            half = length / count / 2 * (stiffness + sign * turning)
            factors, explicit = _factors(mass + half), (mass - half).tocsr()
            for _ in range(count):
                state = factors.solve(explicit @ state)
        signals.append((mass @ state).sum().real / mass.sum())
    return time.perf_counter() - start, np.array(signals)


def largest_step(mesh: TaggedMesh, vectors: Floats, exact: Floats) -> tuple[float, float, Floats]:
    """The step, to within a fifth, at which Crank-Nicolson meets 1e-3; its seconds and signals."""
    step = LOBE / 20
    while True:
        if abs(crank_nicolson(mesh, vectors[-1:], step)[1] - exact[-1]) <= 1e-3:
            seconds, signals = crank_nicolson(mesh, vectors, step)
            if np.abs(signals - exact).max() <= 1e-3:
                return step, seconds, signals
        step /= 1.2


def eigenmodes(mesh: TaggedMesh, vectors: Floats, count: int = 245) -> tuple[float, Floats]:
    """Seconds and attenuations, with one matrix exponential for each signal."""
    start = time.perf_counter()
    mass, stiffness, *moments = _matrices(mesh)
    inverse = LinearOperator(mass.shape, _factors(stiffness + 1e-6 * mass).solve, dtype=float)
    rates, modes = eigsh(stiffness, count, mass, sigma=-1e-6, OPinv=inverse)
    reduced = np.array([modes.T @ (moment @ modes) for moment in moments])
    initial, signals = modes.T @ mass.sum(axis=1), []
    for vector in vectors:
        state = expm(-LOBE * (np.diag(rates) + 1j * np.tensordot(vector, reduced, 1))) @ initial
        signals.append(np.abs(state) ** 2 @ np.exp(-GAP * rates) / mass.sum())
    return time.perf_counter() - start, np.array(signals)


def vectors_of(result) -> Floats:
    data = result.dataset
    return gradients(data["b"].values, np.column_stack([data["ux"], data["uy"], data["uz"]]))
