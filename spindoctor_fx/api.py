"""The public calls run a case once, sweep it, or build a model of it."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr
from mpi4py import MPI
from threadpoolctl import threadpool_limits

from spindoctor_fx.case.options import MeshOptions, Output, Solver
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError, SimulationWarning
from spindoctor_fx.core.parallel import failing_together
from spindoctor_fx.core.runtime.launcher import check_launcher
from spindoctor_fx.core.spec import remembering_warnings
from spindoctor_fx.discretization.fem.stack import check_petsc
from spindoctor_fx.driver.axes import Sampling, read_axes, remeshes
from spindoctor_fx.driver.geometries import sweep_geometries
from spindoctor_fx.driver.model import build
from spindoctor_fx.driver.run import run
from spindoctor_fx.fitting.model import ReducedModel
from spindoctor_fx.geometry.base import Geometry
from spindoctor_fx.physics.acquisition.protocol import Protocol
from spindoctor_fx.physics.ranges import Ranges
from spindoctor_fx.physics.tissue import Tissue
from spindoctor_fx.result import Result
from spindoctor_fx.solvers import petsc
from spindoctor_fx.solvers.option_names import warn_of_unknown_options


def simulate(
    geometry: Geometry | Case,
    tissue: Tissue | None = None,
    protocol: Protocol | None = None,
    *,
    mesh: MeshOptions | None = None,
    solver: Solver | None = None,
    output: Output | None = None,
    folder: str | os.PathLike[str] | None = None,
    force: bool = False,
    verify: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Result:
    """Compute the signals and apparent diffusion coefficients of a tissue.

    By default this solves the Bloch-Torrey equations (1) to (3) of the paper. Under MPI all ranks
    of `comm` call it together, and all get the result; only rank 0 gets its fields.

    Args:
        geometry: The geometry; or a whole `Case`, of which the other arguments replace parts.
        tissue: The physical properties of the compartments and membranes.
        protocol: The measurements to simulate.
        mesh: Overrides of the mesh size and the element degree.
        solver: The models, the accuracy and the method.
        output: The times at which to keep the magnetization.
        folder: The folder for the results. A later call goes on from what is finished there.
        force: Whether to overwrite the results of another case in the folder, and start anew.
        verify: Whether to solve the hardest measurements again more finely, to estimate the error.
        comm: The MPI communicator; by default, that of all ranks.
        progress: Whether to report on standard error.

    Returns:
        The signals, ADCs and tensors, as labelled arrays.

    Raises:
        InputError: The arguments do not fit together, or a file that they name is at fault.
        SimulationError: A mesher or solver failed.

    Examples:
        >>> sphere = sd.Layers(shape="sphere", radii=[5])
        >>> series = sd.Solver(method="analytical")
        >>> result = sd.simulate(sphere, case.tissue, case.protocol, solver=series)
        >>> result.attenuation.values.round(2).tolist()
        [1.0, 0.82]
    """
    parts = {
        "tissue": tissue,
        "protocol": protocol,
        "mesh": mesh,
        "solver": solver,
        "output": output,
    }
    given: dict[str, Any] = {name: part for name, part in parts.items() if part is not None}
    if isinstance(geometry, Case):
        case = geometry.replace(**given)
    elif tissue is None or protocol is None:
        raise InputError("give a geometry, a tissue and a protocol; or one Case")
    else:
        case = Case(geometry=geometry, **given)
    with _solving(case, comm) as world:
        return run(case, (), world, _path(folder), force=force, verify=verify, shown=progress)


def sweep(
    case: Case,
    vary: Mapping[str, Any],
    *,
    samples: int | None = None,
    sampling: str = "sobol",
    seed: int = 0,
    folder: str | os.PathLike[str] | None = None,
    force: bool = False,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> xr.Dataset:
    """Simulate a grid or samples of tissue properties and of numbers of the geometry.

    Each distinct geometry is meshed and assembled once.

    Args:
        case: The case, which gives everything that is not varied.
        vary: The values of "diffusivity", "permeability", "t1", "t2", "relaxivity" or "density",
            in the units of `Tissue`: a list, or "FIRST:LAST:COUNT", perhaps with ":log". A key
            such as "t2.ecs" or "permeability.in-out" varies only those compartments or membranes.
            Other keys are "scale" and the geometry's numbers, such as "seed" or "radii[2]".
        samples: The number of points to draw, in place of all combinations. Each is drawn from a
            list, or from a range "LOW:HIGH" or (low, high), perhaps with "log" as a third part.
        sampling: "sobol" for a scrambled Sobol sequence, or "random".
        seed: The seed of the samples. The same seed gives the same points.
        folder: The folder for the results. A later call goes on from what is finished there.
        force: Whether to overwrite the results of another case in the folder, and start anew.
        comm: The MPI communicator; by default, that of all ranks.
        progress: Whether to report on standard error.

    Returns:
        The dataset of a `Result`, with a leading dimension for each key of `vary`; or for
        samples the one dimension `point`, with a coordinate for each key.

    Examples:
        >>> data = sd.sweep(case, {"diffusivity": [1e-3, 2e-3]})
        >>> data.attenuation.sel(measurement=2).values.round(2).tolist()
        [0.83, 0.87]
    """
    _check_case(case)
    if case.output.fields:
        raise InputError("a sweep keeps no fields; remove it", "output.fields")
    if case.output.eigenvalues:
        raise InputError("a sweep finds no eigenvalues; remove it", "output.eigenvalues")
    drawn = Sampling.of(samples, sampling, seed)
    axes = read_axes(vary, case.geometry, drawn)
    notes = {"sampling": drawn.method, "seed": drawn.seed} if drawn else {"sampling": "grid"}
    how: dict[str, Any] = {"force": force, "shown": progress, "notes": notes}
    with _solving(case, comm) as world:
        if any(map(remeshes, axes)):
            return sweep_geometries(case, axes, world, _path(folder), **how)
        return run(case, axes, world, _path(folder), verify=False, **how).dataset


def build_model(
    case: Case,
    ranges: Mapping[str, Any],
    *,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> ReducedModel:
    """Build one model of the attenuation that meets the accuracy over ranges of parameters.

    It is checked at points that it was not built from. Under MPI all ranks of `comm` call this
    together, and all get the model.

    Args:
        case: The case, which gives everything that is not varied.
        ranges: The two ends of each parameter. The keys are those of `sweep`, with "scale".
        comm: The MPI communicator; by default, that of all ranks.
        progress: Whether to report on standard error.

    Returns:
        The model, which can be evaluated, saved and fitted without the solvers' libraries.

    Examples:
        >>> model = sd.build_model(case, {"diffusivity": ("1 um^2/ms", "3 um^2/ms")})
        >>> model.attenuation({"diffusivity": [1e-3, 2e-3]}).round(2).tolist()
        [[1.0, 0.83], [1.0, 0.87]]
    """
    _check_case(case)
    box = Ranges.of(ranges)
    with _solving(case, comm) as world:
        return build(case, box, world, progress)


def _check_case(case: object) -> None:
    if not isinstance(case, Case):
        raise InputError("give a Case, which holds the geometry, the tissue and the protocol")


@contextlib.contextmanager
def _solving(case: Case, comm: MPI.Intracomm | None) -> Iterator[MPI.Intracomm]:
    """Yield the communicator, with the libraries set up for this case."""
    check_petsc()
    if comm is None:
        check_launcher()
        comm = MPI.COMM_WORLD
    silenced = warnings.catch_warnings(action="ignore", category=SimulationWarning)
    with (
        failing_together(comm),
        silenced if comm.rank else contextlib.nullcontext(),  # Rank 0 warns for all.
        threadpool_limits(1),
        petsc.options(case.solver.petsc_options, override=True),
        petsc.plain_errors(),
    ):
        if comm.rank == 0:
            with remembering_warnings(case):
                warn_of_unknown_options(petsc.given_names())
        yield comm


def _path(folder: str | os.PathLike[str] | None) -> Path | None:
    return None if folder is None else Path(folder)
