"""Warn of a case that is valid, but may not be what was meant."""

import numpy as np

from spindoctor_fx.case.options import overrides
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import warn
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.mesh.summary import OUTSIDE, MeshSummary
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.acquisition.sequences import time_course
from spindoctor_fx.physics.coefficients import Coefficients


def warn_of_input(case: Case, coefficients: Coefficients) -> None:
    """Say, before any work is done, what the result will not take into account."""
    if overrides(case.mesh) and case.solver.method == "analytical":
        warn('the table [mesh] has no effect with solver.method = "analytical"')
    elif overrides(case.mesh):
        given = ", ".join(f"mesh.{key}" for key in overrides(case.mesh))
        warn(f"with {given} set, solver.accuracy controls only the time error, not the mesh's")
    if case.mesh.layer and not (isinstance(case.geometry, Generated) and case.geometry.height):
        warn("mesh.layer has no effect: the geometry is not made of generated cylinders")
    _tissue(case, coefficients)
    if case.output.fields and "btpde" not in case.solver.models:
        warn('output.fields has no effect without "btpde" in solver.models')
    cure = "did you apply the sign of the refocusing pulse?"
    if acquisition_of(case.protocol).pulseq:
        cure = "that is more than imaging explains; check the gradients and the pulses' roles"
        if case.solver.accuracy < 1e-4:
            warn(
                "a Pulseq file's gradients may be simplified, which moves a signal by up to about "
                "1e-4; solver.accuracy does not cover that"
            )
    for number, sequence in enumerate(acquisition_of(case.protocol).sequences, start=1):
        if (residue := time_course(sequence).profile.residue) > 1e-3:
            warn(
                f"sequence {number} does not refocus: {residue:.1%} of its greatest area is left "
                f"at the echo; {cure}"
            )


def _tissue(case: Case, coefficients: Coefficients) -> None:
    models = case.solver.models
    closed = [model.upper() for model in ("hadc", "sta") if model in models]
    for key in ("permeability", "relaxivity"):
        if closed and getattr(coefficients, key).any():
            warn(
                f"tissue.{key} is ignored by {' and '.join(closed)}, for which all walls and "
                'membranes reflect; only "btpde" and "karger" have it'
            )
    uniform_t2 = np.isfinite(coefficients.t2).any() and len(set(coefficients.t2)) == 1
    if uniform_t2 and not {"btpde", "karger"} & set(models):
        warn('tissue.t2 has no effect without "btpde" or "karger" in solver.models')
    stores = any(profile.stored for profile in acquisition_of(case.protocol).profiles)
    if np.isfinite(coefficients.t1).any() and not stores:
        warn('tissue.t1 has no effect: no sequence stores the magnetization, as "steam" does')
    steps = np.ptp(coefficients.density[coefficients.open_interfaces], axis=1)
    if coefficients.balanced and not steps.any():
        warn("tissue.exchange has no effect: no water crosses between different densities")


def warn_of_walls(case: Case, coefficients: Coefficients, summary: MeshSummary) -> None:
    """Warn of a relaxivity without an outer wall, which only the mesh shows."""
    inner = np.ones(len(coefficients.density), bool)
    inner[summary.sides[summary.sides[:, 1] == OUTSIDE, 0]] = False
    relaxing = coefficients.relaxivity > 0
    named = isinstance(case.tissue.relaxivity, dict)
    if (relaxing & inner).any() and (named or not (relaxing & ~inner).any()):
        number = coefficients.graph.numbers[relaxing & inner][0]
        warn(
            f"tissue.relaxivity has no effect on compartment {number}, which has no outer wall; "
            "membranes and the ends of generated cylinders do not relax"
        )
