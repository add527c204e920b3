"""Adaptive refinement of an imported mesh: solve, estimate, mark and refine, until it is good."""

from collections.abc import Callable
from dataclasses import replace

from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.adaptivity.indicators import Estimator, Indicator
from spindoctor_fx.adaptivity.marking import marked_cells, marked_edges
from spindoctor_fx.adaptivity.request import MOST_UNKNOWNS, Request, size_of
from spindoctor_fx.engine import Engine
from spindoctor_fx.mesh.bisection import bisected
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.parallel import on_root
from spindoctor_fx.solvers.base import Echo

_MOST_LEVELS = 20

_WIDESPREAD = 0.3
"""The part of the cells from which raising the degree is cheaper than refining them."""


def refine(
    comm: MPI.Intracomm,
    request: Request,
    mesh: TaggedMesh | None,
    degree: int,
    start: Callable[[TaggedMesh | None, int], Engine],
) -> tuple[Engine, dict[Encoding, Echo]]:
    """Refine until the estimated errors meet the accuracy, or the problem grows too large.

    Args:
        comm: All ranks, which call this together.
        request: What must meet the accuracy.
        mesh: The first level on rank 0, and None elsewhere.
        degree: Its degree. Degree 1 has no estimate, and is not refined.
        start: Makes an engine, whose grid holds the mesh, from such a mesh and a degree.

    Returns:
        The engine of the last level, whose grid has the estimated errors; and the measurements
        that were solved on it along the way.
    """
    allowed, most = request.tolerances, MOST_UNKNOWNS * comm.size
    indicators: list[Indicator] = []

    def next_level() -> int:
        """Refine the mesh and return the next degree; or 0, to stay at this level."""
        nonlocal mesh
        assert mesh is not None
        marks = [(marked_cells(i.cells / allowed[i.kind], i.groups), i.edges) for i in indicators]
        if not (marked := marked_edges(marks)).any():
            return 0
        widespread = marked.any(axis=1).mean() > _WIDESPREAD
        if degree == 2 and widespread and size_of(mesh, 3).unknowns <= most:
            return 3
        mesh = bisected(mesh, marked)
        return degree if size_of(mesh, degree).unknowns <= most else 0

    if degree == 1:
        return start(mesh, degree), {}
    for level in range(1, _MOST_LEVELS + 1):
        engine = start(mesh, degree)
        estimator = Estimator(engine, request)
        indicators = estimator.indicators()
        errors = {k: max((i.error for i in indicators if i.kind == k), default=0) for k in allowed}
        if level == _MOST_LEVELS or not (degree := on_root(comm, next_level)):
            break
        engine.close()
    engine.grid = replace(engine.grid, errors=comm.bcast(errors))
    return engine, estimator.echoes
