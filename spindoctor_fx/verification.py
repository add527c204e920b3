"""Estimating a run's error by solving its hardest measurements again, more finely."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.hardness import hardest
from spindoctor_fx.arrays import Floats
from spindoctor_fx.case import Case
from spindoctor_fx.engine import Engine
from spindoctor_fx.errors import InputError, SimulationWarning, warn
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.grid import Grid
from spindoctor_fx.options import MeshOptions, Output
from spindoctor_fx.progress import Progress
from spindoctor_fx.solvers.base import Echo, worst_error
from spindoctor_fx.staging import Staging

_PROBES = 6
_FINER = 12


def _finer(case: Case, grid: Grid) -> Case:
    solver, mesh, degree = case.solver, case.mesh, min(grid.degree + 1, 3)
    tolerances = {"rtol": solver.rtol and max(solver.rtol / _FINER, 1e-12), "atol": None}
    if solver.method == "analytical":
        return case.replace(solver=solver.replace(accuracy=1e-7))
    solver = solver.replace(
        accuracy=max(solver.accuracy / _FINER, 1e-7), method="auto", **tolerances
    )
    if not isinstance(case.geometry, Generated):
        mesh = MeshOptions(degree=degree)
    elif mesh._overridden:
        factor = 1.5 if grid.degree == 3 else 1
        sizes = {key: value / factor for key, value in mesh if value and key != "degree"}
        mesh = MeshOptions(degree=degree, **sizes)
    return case.replace(solver=solver, mesh=mesh, output=Output())


def estimate_errors(
    comm: MPI.Intracomm,
    staging: Staging,
    grid: Grid,
    echoes: Mapping[Encoding, Echo],
    forms: Sequence[Floats],
) -> dict[str, float]:
    """Of the signals, over the initial magnetization; and of the HADC, relative to itself."""
    case, medium, estimates = staging.case, staging.medium, {}
    probes = hardest(list(echoes), medium.slowest, _PROBES)
    probes += [encoding for encoding in echoes if not encoding.b][:1]
    try:
        with warnings.catch_warnings(action="ignore", category=SimulationWarning):
            again = Staging(_finer(case, grid), comm, Progress(False))
            engine = again.engine(probes, None, Engine.solve, staging.halvings + (grid.degree == 3))
    except InputError as error:
        warn(f"the result is not verified: the finer problem is too large ({error.problem})")
        return {}
    shares = [g.solid.volumes / (medium.density @ g.solid.volumes) for g in (grid, engine.grid)]
    if probes:
        pairs = zip(probes, engine.solve(probes), strict=True)
        change = np.array([echoes[p].means * shares[0] - e.means * shares[1] for p, e in pairs])
        estimates["error_estimate"] = float(worst_error(change).max())
        if estimates["error_estimate"] > case.solver.accuracy:
            warn(
                f"the signals' error is about {estimates['error_estimate']:.1e}, more than "
                "solver.accuracy; ask for a smaller one, and remove any [mesh] table"
            )
    if forms:
        pairs_of_forms = zip(forms, engine.hadc_forms(case.protocol._profiles), strict=True)
        estimates["hadc_error_estimate"] = max(
            float(np.max(abs(old - new).max(axis=(1, 2, 3, 4)) / abs(new).max(axis=(1, 2, 3, 4))))
            for old, new in pairs_of_forms
        )
    engine.close()
    return estimates
