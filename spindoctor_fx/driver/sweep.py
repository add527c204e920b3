"""Stacking the solutions of a sweep's points into one dataset."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.driver.axes import Axes, are_samples, shape_of_points
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.io.dataset import Solution, collect, of_point
from spindoctor_fx.io.dataset.points import POINT
from spindoctor_fx.io.dataset.variables import variable

_SIZES = {"volume": 3, "area": 2, "boundary_area": 2}
_SIZES |= dict.fromkeys(("cell_centre", "cell_radius", "box", "frame", "prism_height"), 1)
"""The variables that no tissue changes, with the power of the scale by which they grow."""

_TISSUE = ("density", "diffusivity", "t1", "t2", "relaxivity")


def varying(plan: Plan, solution: Solution) -> dict[str, Array]:
    """Return the values of a point that depend on the tissue."""
    variables = of_point(plan.case, solution)
    return {name: entry[1] for name, entry in variables.items() if name not in _SIZES}


def dimensions_of(axes: Axes) -> tuple[str, ...]:
    """Return the names of a sweep's leading dimensions."""
    return (POINT,) if are_samples(axes) else tuple(axis.name for axis in axes)


def with_axes(data: xr.Dataset, axes: Axes) -> xr.Dataset:
    """Add the coordinates of a sweep, and the attributes that name them."""
    sampled = are_samples(axes)
    coordinates = {
        a.name: variable(POINT if sampled else a.name, a.values, a.key, a.parameter.units)
        for a in axes
    }
    if sampled:
        data = data.assign_attrs(sampled=" ".join(coordinates))
        coordinates[POINT] = variable(POINT, np.arange(len(axes[0].values)) + 1, "point number")
    return data.assign_coords(coordinates).assign_attrs(swept=" ".join(dimensions_of(axes)))


def stacked(plan: Plan, solution: Solution, points: Iterable[dict[str, Array]]) -> xr.Dataset:
    """Give the varying values the sweep's leading dimensions, within any point's dataset.

    The sizes are those at the case's own scale. Only one of the points is held at a time.
    """
    summary = solution.summary.scaled(plan.base.enlargement / solution.coefficients.enlargement)
    one = collect(plan.case, replace(solution, coefficients=plan.base, summary=summary))
    shape, columns = shape_of_points(plan.axes), dict[str, Array]()
    for index, point in enumerate(points):
        for name, values in point.items():
            if not index:
                kind = np.result_type(values, float)
                columns[name] = np.empty((math.prod(shape), *values.shape), kind)
            columns[name][index] = values
    variables = {
        f"compartment_{name}" if name in _TISSUE else name: (
            (*dimensions_of(plan.axes), *one[name].dims),
            values.reshape(*shape, *one[name].shape),
            one[name].attrs,
        )
        for name, values in columns.items()
    }
    return with_axes(one.drop_vars(list(columns)).assign(variables), plan.axes)


def with_sizes(plan: Plan, data: xr.Dataset) -> xr.Dataset:
    """Let the sizes vary over a sweep of the scale. Attributes cannot, so they become variables."""
    column = [i for i, axis in enumerate(plan.axes) if axis.parameter.quantity == "scale"]
    if not column:
        return data
    ratios = plan.values[:, column[0]].reshape(shape_of_points(plan.axes)) / plan.base.enlargement
    data = data.copy()
    if "frame" in data.attrs:
        corners = np.reshape(data.attrs.pop("frame"), (2, -1))
        data["frame"] = variable("frame_corner frame_axis", corners, "corners of the frame", "um")
    if "height" in data.attrs:
        data["prism_height"] = variable("", data.attrs.pop("height"), "height", "um")
    for name in (name for name in _SIZES if name in data):
        own, dims = data[name], (*dimensions_of(plan.axes), *data[name].dims)
        data[name] = (dims, np.multiply.outer(ratios ** _SIZES[name], own.values), own.attrs)
    return data
