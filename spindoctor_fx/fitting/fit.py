"""`fit` finds the parameters of a model behind measured signals."""

import contextlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.progress import Progress
from spindoctor_fx.core.storage import digest
from spindoctor_fx.fitting.checkpoint import Checkpoint, claimed
from spindoctor_fx.fitting.data import Data, read_data
from spindoctor_fx.fitting.dataset import dataset_of, warn_of_fit
from spindoctor_fx.fitting.estimator import Estimates, Estimator
from spindoctor_fx.fitting.files import write_fit
from spindoctor_fx.fitting.interpolation import Interpolant
from spindoctor_fx.fitting.model import ReducedModel, contents_of, surface_of
from spindoctor_fx.fitting.ranks import Ranks
from spindoctor_fx.fitting.shells import averaged, own_protocol, protocols_of, weighed_shells
from spindoctor_fx.fitting.signals import Signals
from spindoctor_fx.fitting.surface import Table
from spindoctor_fx.physics.acquisition.protocol import Protocol, acquisition_of

_BLOCK = 25_600
"""The signals that are fitted at once, in about a second. Blocks do not depend on the number of
ranks, and so neither do results. Checkpoints hold whole blocks, so they depend on this."""


def fit(
    model: ReducedModel,
    data: Any,
    *,
    mask: Any = None,
    protocol: Protocol | None = None,
    rician_sigma: Any = None,
    powder: bool = False,
    folder: str | os.PathLike[str] | None = None,
    force: bool = False,
    comm: Any = None,
    progress: bool = False,
) -> xr.Dataset:
    """Fit a model's parameters and the signal at b = 0 to each voxel, by bounded least squares.

    It needs no DOLFINx, PETSc, MPI or Gmsh. Under MPI all ranks of `comm` call it together with
    the same data; they share the voxels, and all get the result.

    Args:
        model: The model, whose ranges are the bounds.
        data: Signals in any scale: an array by (measurement,) or (measurement, voxel), a 4D array
            or NiBabel image by (x, y, z, measurement), or the path of a table or a NIfTI image.
        mask: For an image, an array, image or path that is not 0 at the voxels to fit.
        protocol: The data's measurements, if they are not the model's own. They must be no harder.
        rician_sigma: The σ of the noise in the data's units, to fit the mean of Rician magnitudes:
            a number, one for each voxel, or a map like the mask. By default noise is Gaussian.
        powder: Whether to average each shell of the data, and fit those means with the model's
            powder averages. The result's measurements are then the shells.
        folder: The folder for the results. A later call goes on from what is finished there.
        force: Whether to overwrite another fit in the folder, and start anew.
        comm: The MPI communicator; by default, that of all ranks.
        progress: Whether to report on standard error.

    Returns:
        A dataset with `value`, `standard_error`, `at_bound` and `undetermined` by (voxel,
        parameter); `data`, `fitted` and `residual` by (voxel, measurement); and `signal_b0`.

    Raises:
        InputError: The data do not match the protocol, or the folder holds another fit.

    Examples:
        >>> model = sd.build_model(case, {"scale": (0.5, 1.5)})
        >>> found = sd.fit(model, 700 * result.attenuation)
        >>> round(found.value.item(), 2), round(found.signal_b0.item())
        (1.0, 700)
    """
    if not isinstance(model, ReducedModel):
        raise InputError("give a model, from build_model or load_model", "model")
    if not isinstance(protocol, Protocol | None):
        raise InputError("give a Protocol, or nothing for the model's own", "protocol")
    contents, ranks = contents_of(model), Ranks(comm)
    place = None if folder is None else Path(folder)
    with ranks.together(), threadpool_limits(1), contextlib.ExitStack() as held:
        if powder:
            protocol, means = protocols_of(protocol or own_protocol(contents))
        rows = acquisition_of(protocol).measurements if protocol else None
        table = Table.of(rows) if rows else contents.surface.table
        voxels, counts = read_data(data, table.b, mask, rician_sigma), None
        surface = surface_of(model, means if powder else protocol)
        if powder:
            assert protocol is not None
            assert contents.powder is not None
            shells = weighed_shells(protocol, contents.powder.fastest)
            voxels, counts = averaged(voxels, shells), shells.counts
        signals = Signals.of(surface, contents.ranges, counts)
        estimator = Estimator(signals, contents.ranges, contents.accuracy)
        store = Checkpoint(place) if place else None

        def claim() -> dict[int, Estimates]:
            if not (place and store):
                return {}
            held.enter_context(claimed(place))
            return store.open(_identity(model, table, voxels), force)

        report = Progress(progress and ranks.rank == 0)
        found = _estimates(estimator, voxels, ranks.on_root(claim), store, ranks, report)
        dataset = dataset_of(estimator, voxels, found)
        if place:
            ranks.on_root(lambda: write_fit(place, dataset, voxels.grid))
        warn_of_fit(dataset)
    return dataset


def _identity(model: ReducedModel, table: Table, data: Data) -> dict[str, str]:
    contents, grid = contents_of(model), data.grid
    polynomial = contents.surface.outputs
    assert isinstance(polynomial, Interpolant)
    return {
        "model equations": digest(polynomial.coefficients, model.ranges, float(contents.accuracy)),
        "measurements": table.fingerprint,
        "data": digest(
            data.values, data.names.tolist(), *((grid.mask, grid.affine) if grid else ())
        ),
        "noise": digest(data.sigma),
    }


def _estimates(
    estimator: Estimator,
    data: Data,
    done: dict[int, Estimates],
    store: Checkpoint | None,
    ranks: Ranks,
    progress: Progress,
) -> Estimates:
    """Fit the blocks that are not done, and return the estimates of all usable voxels."""
    usable, size = np.flatnonzero(data.usable), min(max(_BLOCK // data.values.shape[1], 8), 256)
    firsts = range(0, len(usable), size)
    own = [first for first in firsts if first not in done][ranks.rank :: ranks.size]
    reused = sum(len(block["point"]) for block in done.values())
    earlier = f"; {reused:,} are done already" if reused else ""
    progress.say(f"fitting {len(usable):,} voxel(s) on {ranks.size} rank(s){earlier}")
    new: dict[int, Estimates] = {}
    with progress.bar("fitting"):
        for first in own:
            chosen = usable[first : first + size]
            sigma = None if data.sigma is None else data.sigma[chosen]
            new[first] = estimator(data.values[chosen], sigma)
            if store:
                store.add(first, new[first])
            progress.advance(1 - (1 - reused / len(usable)) * (1 - len(new) / len(own)))
    blocks = done | ranks.merged(new)
    return {name: np.concatenate([blocks[first][name] for first in firsts]) for name in blocks[0]}
