"""From the keys of a packing to its cells."""

import math
from typing import TYPE_CHECKING

import numpy as np

from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.spec import within
from spindoctor_fx.geometry.cells.files import read_cells
from spindoctor_fx.geometry.cells.filling import Radii, fill, volumes
from spindoctor_fx.geometry.cells.packing import NARROWEST, Packing, place

if TYPE_CHECKING:
    from spindoctor_fx.geometry.cells.spec import Cells


def _filling(spec: "Cells", dimension: int) -> Packing:
    random = np.random.default_rng(spec.seed)
    gamma = (spec.gamma_shape, spec.gamma_scale) if spec.gamma_shape and spec.gamma_scale else None
    sizes = Radii(spec.rmin or 0, spec.rmax or np.inf, gamma)
    fraction = spec.volume_fraction or 1
    if spec.count is None:
        radii = sizes.filling(random, fraction * math.prod(spec.box or ()), dimension)
    else:
        radii = sizes.draw(random, spec.count)
    side = (volumes(radii, dimension).sum() / fraction) ** (1 / dimension)
    mean = gamma[0] * gamma[1] if gamma else (sizes.least + sizes.greatest) / 2
    gap = max(spec.dmin * mean, 2 * NARROWEST * float(radii.max()))
    return fill(random, radii, np.array(spec.box or [side] * dimension), gap)


def packing_of(spec: "Cells", dimension: int) -> Packing:
    """Read or place the cells."""
    if spec.file is not None:
        try:
            return read_cells(
                spec.file, dimension, None if spec.box is None else np.array(spec.box)
            )
        except InputError as error:
            raise within("geometry.file", error) from None
    if spec.ecs == "periodic":
        return _filling(spec, dimension)
    assert spec.count and spec.rmin and spec.rmax  # noqa: PT018
    mean = (spec.rmin + spec.rmax) / 2
    # Within the range, keep clear of gaps that are too narrow to mesh.
    least = min(max(spec.dmin, 2 * NARROWEST), spec.dmax)
    gaps = (least * mean, spec.dmax * mean)
    return place(dimension, spec.count, (spec.rmin, spec.rmax), gaps, spec.seed)


def warn_of_keys(spec: "Cells", packing: Packing) -> None:
    """Warn of keys that have no effect, or that the packing could not meet."""
    if spec.file is not None and spec.count is not None:
        warn("geometry.count, dmin, dmax and seed have no effect: the cells come from the file")
    if spec.ecs == "periodic":
        _warn_if_periodic(spec, packing)


def _warn_if_periodic(spec: "Cells", packing: Packing) -> None:
    assert packing.box is not None
    fraction = volumes(packing.radii, packing.dimension).sum() / packing.box.prod()
    if spec.volume_fraction and abs(fraction - spec.volume_fraction) > 1e-3:
        warn(
            f"the cells take {fraction:.3f} of the box, not {spec.volume_fraction:g}: "
            + ("they come from the file" if spec.file else "no whole number of them does")
        )
    for key in ("dmax", "ecs_gap"):
        if getattr(spec, key) != type(spec).model_fields[key].default:
            warn(f"geometry.{key} has no effect on periodic tissue")
