"""The part of a dataset that describes the geometry and the tissue."""

from typing import Any

import numpy as np

from spindoctor_fx.case import Case
from spindoctor_fx.dataset.variables import Variables, variable
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.medium import Medium
from spindoctor_fx.mesh.summary import CAP, MeshSummary


def compartments(medium: Medium, summary: MeshSummary) -> Variables:
    areas = np.trace(summary.compartment_normals, axis1=1, axis2=2)
    return {
        "volume": variable("compartment", summary.volumes, "volume", "um^3"),
        "area": variable("compartment", areas, "surface area", "um^2"),
        "density": variable("compartment", medium.density, "initial magnetization"),
        "diffusivity": variable("compartment", medium.diffusivity, "mean diffusivity", "mm^2/s"),
        "diffusivity_tensor": variable("compartment i j", medium.tensors, "diffusivity", "mm^2/s"),
        "t2": variable("compartment", medium.t2, "transverse relaxation time", "us"),
        "relaxivity": variable("compartment", medium.relaxivity, "of the outer walls", "m/s"),
    }


def cells(case: Case) -> Variables:
    if not isinstance(case.geometry, Generated):
        return {}
    centres, radii = case.geometry._round_cells()
    variables = {
        "cell_centre": variable("cell cell_axis", centres, "centre", "um"),
        "cell_radius": variable("cell", radii, "outer radius", "um"),
    }
    if (box := case.geometry._box()) is not None:
        variables["box"] = variable("cell_axis", box, "period of the tissue", "um")
    return variables


def boundaries(case: Case, medium: Medium, summary: MeshSummary) -> Variables:
    numbers, labels = medium.anatomy.numbers.tolist(), medium.anatomy.labels
    rows: dict[int, list[Any]] = {}
    for index in np.lexsort(summary.sides.T[::-1]):
        inside, beyond = summary.sides[index].tolist()
        if 0 <= beyond < inside:
            continue  # Each membrane is listed from both sides.
        other, name = beyond, "cap" if beyond == CAP else "wall"
        if beyond >= 0:
            other, name = numbers[beyond], f"{labels[inside]}-{labels[beyond]}"
        number, name = case.geometry._boundary(numbers[inside], other) or (len(rows) + 1, name)
        row = rows.setdefault(number, [number, name, numbers[inside], max(other, -1), 0.0])
        row[-1] += np.trace(summary.normals[index])
    number_of, name_of, inside_of, beyond_of, area = zip(*sorted(rows.values()), strict=True)
    return {
        "boundary": variable("boundary", number_of, "boundary number"),
        "boundary_label": variable("boundary", name_of, "boundary label"),
        "boundary_inside": variable("boundary", inside_of, "compartment on one side"),
        "boundary_beyond": variable("boundary", beyond_of, "compartment on the other side, or -1"),
        "boundary_area": variable("boundary", area, "area", "um^2"),
    }
