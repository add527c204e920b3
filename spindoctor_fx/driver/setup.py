"""From a plan to a model that all ranks can solve with."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx.case.options import field_times, overrides
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.parallel import on_root
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.discretization.distribution import Discretization
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.discretization.memory import Memory
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.scheduler import Scheduler, count_groups
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.mesh.store import load_mesh
from spindoctor_fx.geometry.mesh.summary import slanted_normals
from spindoctor_fx.models.analytical.series import Analytical
from spindoctor_fx.models.base import BlochTorrey
from spindoctor_fx.models.enlarged import Enlarged
from spindoctor_fx.models.separated import Separated
from spindoctor_fx.models.solid import Solid
from spindoctor_fx.physics.acquisition.encoding import ACROSS
from spindoctor_fx.physics.coefficients import Coefficients
from spindoctor_fx.solvers.base import Echo, Settings

_SLENDER = 4.3
"""The cells for each node below which most nodes lie on walls. Neurons have 3 to 4, and balls 5."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A discretized case. Every method is collective.

    Attributes:
        discretization: The mesh, unless the model needs none.
        solved: The measurements that were solved to choose that mesh, by their fingerprints.
    """

    scheduler: Scheduler
    model: Enlarged
    settings: Settings
    discretization: Discretization | None
    solved: dict[str, Echo]

    def wall_normals(self, coefficients: Coefficients) -> Floats:
        """Return ∫ n nᵀ / √(n·σn) ds over the whole boundary of each compartment, for the STA."""
        summary, discretization = self.model.summary, self.discretization
        area = coefficients.enlargement**2
        if coefficients.isotropic or discretization is None:  # n·σn is constant on each wall.
            along = np.diagonal(coefficients.tensors, axis1=1, axis2=2)
            return np.asarray(area * summary.compartment_normals / np.sqrt(along[..., None]))

        def measure() -> Floats:
            source = discretization.source
            mesh = load_mesh(source) if isinstance(source, Path) else source
            assert mesh is not None
            own, normals = slice(mesh.dimension), np.zeros_like(coefficients.tensors)
            normals[:, own, own] = slanted_normals(mesh, coefficients.along(own).tensors)
            normals *= summary.volumes[0] / discretization.summary.volumes[0]
            if mesh.dimension == 2:  # Only the ends of cylinders face z.
                ends = summary.compartment_normals[:, 2, 2]
                normals[:, 2, 2] = ends / np.sqrt(coefficients.tensors[:, 2, 2])
            return area * normals

        return on_root(self.scheduler.world, measure)

    def close(self) -> None:
        """Free what PETSc and MPI hold."""
        self.model.destroy()
        self.scheduler.comm.Free()


def _may_be_local(plan: Plan, discretization: Discretization) -> bool:
    """Tell, on all ranks, whether each should hold the whole mesh, as a local basis needs."""
    solver, summary = plan.case.solver, discretization.summary
    slender = isinstance(plan.shape, ImportedShape) and summary.cells < _SLENDER * summary.nodes
    slender &= not plan.shape.periodic
    if solver.method != "auto" or solver.ranks_per_group or not slender:
        return solver.method == "local"
    return Memory(plan.comm, plan.case).holds_on_each_rank(discretization.size)


def set_up(plan: Plan, discretization: Discretization | None, progress: Progress) -> Problem:
    """Divide the ranks into groups, and let each assemble its model."""
    case, world = plan.case, plan.comm
    signals = sum(bool(task.b) for task in plan.tasks) * ("btpde" in case.solver.models)
    tasks = max(signals, len(plan.acquisition.sequences)) * len(plan.points)
    unknowns = discretization.size.unknowns if discretization else 0
    groups = count_groups(world.size, unknowns, tasks, case.solver.ranks_per_group)
    if discretization and _may_be_local(plan, discretization):
        groups = world.size
    scheduler = Scheduler(world, groups)
    comm = scheduler.comm
    model: BlochTorrey
    protocol = plan.protocol
    if discretization is None or plan.recipe is None:
        model, text = Analytical(plan.shape, plan.source), "no mesh"
    else:
        first = max(plan.corners, key=lambda point: len(point.open_interfaces)).on_mesh
        ghosts = plan.structure.exchanging
        with progress.phase("assemble"):
            share = discretization.share(world, comm.rank, comm.size)
            colours, degree = discretization.summary.colours, discretization.degree
            spaces = Spaces(comm, share, colours, degree, ghosts, discretization.capped)
            del share
            solid, levels = (
                Solid(spaces, discretization, first, plan.recipe.axial),
                plan.recipe.levels,
            )
        model = solid if levels is None else Separated(solid, discretization, levels)
        if levels is not None and not plan.recipe.axial:
            protocol = [encoding.along(ACROSS) for encoding in protocol]
        text = (
            f"{model.facts['nodes']:,} nodes{'' if levels is None else ' across'}, "
            f"degree {discretization.degree}, {model.facts['unknowns']:,} unknowns"
        )
    progress.say(f"{text}; {scheduler.groups} group(s) of {comm.size} rank(s)")
    settings = Settings(
        case.solver,
        lambda profile: field_times(case.output, profile.duration),
        not overrides(case.mesh),
        peers=world if groups == world.size else MPI.COMM_SELF,
        protocol=protocol,
        keeps_fields=bool(case.output.fields),
    )
    return Problem(scheduler, Enlarged(model, plan.copies), settings, discretization, {})
