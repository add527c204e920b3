"""Stacking the solutions of a sweep's points into one dataset."""

import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.io.dataset import Solution, collect, of_point
from spindoctor_fx.io.dataset.variables import variable

_FIXED = re.compile("volume|area")
"""The variables of a point that no tissue changes."""

_TISSUE = ("density", "diffusivity", "t2", "relaxivity")


def varying(plan: Plan, solution: Solution) -> dict[str, Array]:
    """Return the values of a point that depend on the parameters."""
    variables = of_point(plan.case, solution)
    return {name: entry[1] for name, entry in variables.items() if not _FIXED.fullmatch(name)}


def stacked(plan: Plan, solution: Solution, points: Sequence[dict[str, Array]]) -> xr.Dataset:
    """Give the varying values a leading dimension for each axis, within any point's dataset."""
    axes, one = plan.axes, collect(plan.case, solution)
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
        axis.name: variable(axis.name, axis.values, axis.key, axis.parameter.units) for axis in axes
    }
    return (
        one.drop_vars(list(points[0]))
        .assign(variables)
        .assign_coords(coordinates)
        .assign_attrs(swept=" ".join(names))
    )
