"""Mesh a case without solving it, for a file or a picture."""

from functools import partial

import numpy as np
from mpi4py import MPI

from spindoctor_fx.case.input_warnings import warn_of_input
from spindoctor_fx.case.spec import Case
from spindoctor_fx.case.unit_warnings import flag_units
from spindoctor_fx.discretization.memory import Memory
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.framed import FramedShape
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.mesh.mirror import within_frame
from spindoctor_fx.geometry.mesh.refine import extruded
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


def first_mesh(case: Case, reduce: bool = True, warned: bool = False) -> TaggedMesh:
    """Return a run's first mesh, at its scale; of mirrored tissue, the part in the frame.

    Without `reduce`, generated cylinders get tetrahedra even if their cross-section would do.
    If `warned`, the warnings of a run's input are given too.
    """
    given, case = case, case.replace(solver=case.solver.replace(reduce=reduce, method="auto"))
    plan = Plan(case, MPI.COMM_SELF, partial(Memory(MPI.COMM_SELF, case).require, solving=False))
    if warned:
        flag_units(given)
        warn_of_input(given, plan.points[0])
    mesh, shape = plan.build_mesh(), plan.shape
    if isinstance(shape, ImportedShape) and plan.recipe and plan.recipe.request:
        mesh = shape.finished(mesh, 0)
    if isinstance(shape, FramedShape) and shape.copies > 1:
        mesh = within_frame(mesh, shape.frame())
    return mesh.scaled(case.geometry.scale)


def solid_mesh(case: Case) -> TaggedMesh:
    """Return the tetrahedra of a case. An imported cross-section becomes one layer of prisms."""
    mesh, shape = first_mesh(case, reduce=False), shape_of(case.geometry)
    if mesh.dimension == 3:
        return mesh
    assert isinstance(shape, ImportedShape)
    return extruded(mesh, np.array([-0.5, 0.5]) * shape.height * case.geometry.scale)
