"""Estimating a run's error by solving its hardest measurements again, more finely."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from mpi4py import MPI

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.hardness import hardest
from spindoctor_fx.acquisition.profile import Profile
from spindoctor_fx.arrays import Floats
from spindoctor_fx.case import Case
from spindoctor_fx.engine import Engine
from spindoctor_fx.errors import InputError, SimulationWarning, warn
from spindoctor_fx.grid import Grid
from spindoctor_fx.options import MeshOptions, Output
from spindoctor_fx.progress import Progress
from spindoctor_fx.solvers.base import Echo, worst_error
from spindoctor_fx.staging import Staging

_PROBES = 6
_FINER = 12


def _finer(case: Case) -> Case:
    """Without the user's mesh sizes: one degree more on their mesh may be as wrong as theirs."""
    solver = case.solver
    if solver.method == "analytical":
        return case.replace(solver=solver.replace(accuracy=1e-7))
    solver = solver.replace(
        accuracy=max(solver.accuracy / _FINER, 1e-7),
        method="auto",
        reduce=True,
        frame="auto",
        rtol=solver.rtol and max(solver.rtol / _FINER, 1e-12),
        atol=None,
    )
    return case.replace(solver=solver, mesh=MeshOptions(), output=Output())


def _finer_engine(
    comm: MPI.Intracomm, case: Case, grid: Grid, probes: Sequence[Encoding]
) -> Engine:
    """An imported mesh that is far better than asked for is halved, so that the check is one."""
    engine = Staging(_finer(case), comm, Progress(False)).engine(probes, None)
    if not (grid.imported and engine.grid.name == grid.name):
        return engine
    engine.close()
    return Staging(_finer(case), comm, Progress(False)).engine(probes, None, halvings=1)


def estimate_errors(
    comm: MPI.Intracomm,
    staging: Staging,
    grid: Grid,
    echoes: Mapping[Encoding, Echo],
    forms: Sequence[Floats],
) -> dict[str, float]:
    """Of the signals, over the signal at b = 0; and of the HADC, relative to itself."""
    case, medium, estimates = staging.case, staging.medium, {}
    probes = hardest(list(echoes), medium.slowest, _PROBES)
    rests = {encoding.profile.duration: encoding for encoding in echoes if not encoding.b}
    probes += list(rests.values())[:1]
    try:
        with warnings.catch_warnings(action="ignore", category=SimulationWarning):
            engine = _finer_engine(comm, case, grid, probes)
    except InputError as error:
        warn(f"the result is not verified: the finer problem is too large ({error.problem})")
        return {}
    shares = [g.solid.volumes / (medium.density @ g.solid.volumes) for g in (grid, engine.grid)]
    if probes:
        pairs = zip(probes, engine.solve(probes), strict=True)
        change = np.array([echoes[p].means * shares[0] - e.means * shares[1] for p, e in pairs])
        at_rest = [echoes[rests[p.profile.duration]].means.real @ shares[0] for p in probes]
        # The finer mesh has an error too, which matters if it could not be made fine enough.
        rest = max(0, (engine.grid.errors or {}).get("signal", 0) - case.solver.accuracy / _FINER)
        errors = worst_error(change) / np.maximum(at_rest, 1e-300)
        estimates["error_estimate"] = float(errors.max() + rest)
        if estimates["error_estimate"] > case.solver.accuracy:
            warn(
                f"the signals' error is about {estimates['error_estimate']:.1e}, more than "
                "solver.accuracy; ask for a smaller one, and remove any [mesh] table"
            )
    if forms:
        pairs_of_forms = zip(forms, engine.hadc_forms(case.protocol._profiles), strict=True)
        estimates["hadc_error_estimate"] = max(
            _relative_change(old, new, profile)
            for (old, new), profile in zip(pairs_of_forms, case.protocol._profiles, strict=True)
        )
    engine.close()
    return estimates


def _relative_change(old: Floats, new: Floats, profile: Profile) -> float:
    """The largest relative change of the HADC, in any compartment and any direction."""
    gram = profile.integral.gram
    old, new = (np.einsum("ckalb,ab->ckl", form, gram) for form in (old, new))
    floor = 1e-9 * np.trace(new, axis1=1, axis2=2)[:, None, None] * np.eye(3)
    return float(np.abs(np.linalg.eigvals(np.linalg.solve(new + floor, old - new))).max())
