"""Warnings about a case that is valid, but may not be what was meant."""

from spindoctor_fx.case import Case
from spindoctor_fx.errors import warn
from spindoctor_fx.tissue import Medium


def caution(case: Case, medium: Medium) -> None:
    """Say, before any work is done, what the result will not take into account."""
    models = case.solver.models
    if case.mesh._overridden:
        given = ", ".join(f"mesh.{key}" for key, value in case.mesh if value is not None)
        warn(f"with {given} set, solver.accuracy controls only the time error, not the mesh's")
    if case.mesh.layer and not getattr(case.geometry, "height", None):
        warn("mesh.layer has no effect: the geometry is not made of generated cylinders")
    closed = [model.upper() for model in ("hadc", "sta") if model in models]
    if closed and medium.exchanging:
        warn(
            f"tissue.permeability is ignored by {' and '.join(closed)}, for which all membranes "
            'are closed; only "btpde" has exchange'
        )
    if "btpde" not in models:
        if case.output.fields:
            warn('output.fields has no effect without "btpde" in solver.models')
        if (medium.t2 < float("inf")).any():
            warn('tissue.t2 has no effect without "btpde" in solver.models')
    for number, sequence in enumerate(case.protocol._sequences, start=1):
        if (residue := sequence._profile.residue) > 1e-3:
            warn(
                f"sequence {number} does not refocus: {residue:.1%} of its greatest area is left "
                "at the echo; did you apply the sign of the refocusing pulse?"
            )
