"""Finding, by trial, the degree at which an imported mesh meets the accuracy.

No rule of thumb sees the corners and necks of someone else's mesh. So a few hard measurements
are solved at degree 1, 2 and 3, and then on halved meshes, until they stop changing.
"""

from collections.abc import Callable, Sequence

import numpy as np

from spindoctor_fx.engine import Engine
from spindoctor_fx.errors import warn
from spindoctor_fx.grid import Grid, estimate_unknowns
from spindoctor_fx.solvers.base import TIME_SHARE, Echo, worst_error

_MOST_UNKNOWNS = 1_500_000
"""For each rank. The climb stops here, with a warning, rather than run for days."""


def climb(
    grids: Callable[[int, int], Grid],
    start: Callable[[Grid], Engine],
    probe: Callable[[Engine], list[Echo]],
    halvings: int,
    accuracy: float,
) -> Engine:
    """The engine of the first rung that is good enough."""
    engine, degree = start(grids(halvings, 1)), 1
    echoes = probe(engine)
    changes: list[float] = []
    error = np.inf
    while error > (1 - TIME_SHARE) * accuracy:
        summary, growth = engine.grid.summary, 8 if degree == 3 else 1
        halvings, degree = (halvings + 1, 3) if degree == 3 else (halvings, degree + 1)
        unknowns = growth * estimate_unknowns(summary.nodes, summary.cells, 3, degree)
        if unknowns > _MOST_UNKNOWNS * engine.world.size:
            known = f"the mesh's error is about {error:.0e}" if changes else "its error is unknown"
            warn(
                f"solver.accuracy may not be met: going further takes {unknowns:,} unknowns, and "
                f"{known}; use more ranks, or set mesh.degree and mesh.size"
            )
            break
        engine.close()
        engine, before = start(grids(halvings, degree)), echoes
        echoes = probe(engine)
        means = [np.array([echo.means for echo in rung]) for rung in (before, echoes)]
        volumes, density = engine.grid.summary.volumes, engine.medium.density
        change = worst_error((means[1] - means[0]) * volumes) / (density @ volumes)
        changes.append(float(change.max()))
        error = _remaining(changes)
    return engine


def _remaining(changes: Sequence[float]) -> float:
    """The sum of the changes still to come, if each is a fixed part of the one before.

    That part is about 0.1 on smooth shapes, and up to 0.4 at a re-entrant edge.
    """
    if len(changes) == 1:
        return 0.3 * changes[0]
    ratio = min(np.sqrt(changes[-1] / changes[-2]), 0.5)
    return float(changes[-1] * ratio / (1 - ratio))
