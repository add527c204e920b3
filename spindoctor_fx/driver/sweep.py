"""Stacking the datasets of a sweep's points into one."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.driver.axes import Axis
from spindoctor_fx.io.dataset.variables import variable

_FIXED = re.compile("volume|area|box|(boundary|cell|waveform).*")
"""The variables that no tissue changes."""

_TISSUE = ("density", "diffusivity", "t2", "relaxivity")


def varying(data: xr.Dataset) -> dict[str, Array]:
    """Return the values of a point that depend on the tissue."""
    return {str(name): data[name].values for name in data if not _FIXED.fullmatch(str(name))}


def stacked(
    one: xr.Dataset, points: Sequence[dict[str, Array]], axes: Sequence[Axis]
) -> xr.Dataset:
    """Give the varying values a leading dimension for each axis, within one point's dataset."""
    names, shape = [axis.name for axis in axes], [len(axis.values) for axis in axes]
    variables = {
        f"compartment_{name}" if name in _TISSUE else name: (
            (*names, *one[name].dims),
            np.array([point[name] for point in points]).reshape(*shape, *one[name].shape),
            one[name].attrs,
        )
        for name in points[0]
    }
    coordinates = {
        axis.name: variable(axis.name, axis.values, axis.key, axis.units) for axis in axes
    }
    return (
        one.drop_vars(list(points[0]))
        .assign(variables)
        .assign_coords(coordinates)
        .assign_attrs(swept=" ".join(names))
    )
