"""Warnings about a case that is valid, but may not be what was meant."""

import numpy as np

from spindoctor_fx.case import Case
from spindoctor_fx.errors import warn
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.summary import OUTSIDE, MeshSummary


def caution(case: Case, medium: Medium) -> None:
    """Say, before any work is done, what the result will not take into account."""
    if case.mesh._overridden and case.solver.method == "analytical":
        warn('the table [mesh] has no effect with solver.method = "analytical"')
    elif case.mesh._overridden:
        given = ", ".join(f"mesh.{key}" for key, value in case.mesh if value is not None)
        warn(f"with {given} set, solver.accuracy controls only the time error, not the mesh's")
    if case.mesh.layer and not getattr(case.geometry, "height", None):
        warn("mesh.layer has no effect: the geometry is not made of generated cylinders")
    _tissue(case, medium)
    if case.output.fields and "btpde" not in case.solver.models:
        warn('output.fields has no effect without "btpde" in solver.models')
    cure = "did you apply the sign of the refocusing pulse?"
    if case.protocol._is_pulseq:
        cure = "that is more than imaging explains; check the gradients and the pulses' roles"
        if case.solver.accuracy < 1e-4:
            warn(
                "a Pulseq file's gradients may be simplified, which moves a signal by up to about "
                "1e-4; solver.accuracy does not cover that"
            )
    for number, sequence in enumerate(case.protocol._sequences, start=1):
        if (residue := sequence._profile.residue) > 1e-3:
            warn(
                f"sequence {number} does not refocus: {residue:.1%} of its greatest area is left "
                f"at the echo; {cure}"
            )


def _tissue(case: Case, medium: Medium) -> None:
    models = case.solver.models
    closed = [model.upper() for model in ("hadc", "sta") if model in models]
    for key in ("permeability", "relaxivity"):
        if closed and getattr(medium, key).any():
            warn(
                f"tissue.{key} is ignored by {' and '.join(closed)}, for which all walls and "
                'membranes reflect; only "btpde" and "karger" have it'
            )
    if (
        not {"btpde", "karger"} & set(models)
        and np.isfinite(medium.t2).any()
        and len(set(medium.t2)) == 1
    ):
        warn('tissue.t2 has no effect without "btpde" or "karger" in solver.models')
    if medium.balanced and not np.ptp(medium.density[medium.open_contacts], axis=1).any():
        warn("tissue.exchange has no effect: no water crosses between different densities")


def caution_on_walls(case: Case, medium: Medium, summary: MeshSummary) -> None:
    """Once the mesh shows which compartments have an outer wall."""
    inner = np.ones(len(medium.density), bool)
    inner[summary.sides[summary.sides[:, 1] == OUTSIDE, 0]] = False
    relaxing = medium.relaxivity > 0
    named = isinstance(case.tissue.relaxivity, dict)
    if (relaxing & inner).any() and (named or not (relaxing & ~inner).any()):
        number = medium.anatomy.numbers[relaxing & inner][0]
        warn(
            f"tissue.relaxivity has no effect on compartment {number}, which has no outer wall; "
            "membranes and the ends of generated cylinders do not relax"
        )
