"""Build the variables that describe the geometry and the tissue."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from spindoctor_fx.case.spec import Case
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.framed import FramedShape
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.image.spec import Image
from spindoctor_fx.geometry.mesh.summary import CAP, MeshSummary
from spindoctor_fx.io.dataset.variables import Variables, variable
from spindoctor_fx.physics.coefficients import Coefficients

if TYPE_CHECKING:
    from spindoctor_fx.geometry.image.shape import ImageShape


def attributes(case: Case) -> dict[str, Any]:
    """Return the height of any prisms, any frame with its copies, and any image's fingerprint.

    This may read the geometry's files, which is work for one rank.
    """
    found: dict[str, Any] = {}
    height = getattr(case.geometry, "height", None)
    if isinstance(shape := shape_of(case.geometry), FramedShape):
        frame = case.geometry.scale * np.asarray(shape.frame(), float)
        found |= {"frame": frame.ravel(), "copies": shape.copies}
        height = shape.height if frame.shape[1] == 2 else None
    if isinstance(case.geometry, Image):
        found["image"] = cast("ImageShape", shape).fingerprint()
    return found | ({"height": case.geometry.scale * height} if height else {})


def compartments(coefficients: Coefficients, summary: MeshSummary) -> Variables:
    """Return the volume, area and coefficients of each compartment."""
    areas = np.trace(summary.compartment_normals, axis1=1, axis2=2)
    return {
        "volume": variable("compartment", summary.volumes, "volume", "um^3"),
        "area": variable("compartment", areas, "surface area", "um^2"),
        "density": variable("compartment", coefficients.density, "initial magnetization"),
        "diffusivity": variable(
            "compartment", coefficients.diffusivity, "mean diffusivity", "mm^2/s"
        ),
        "diffusivity_tensor": variable(
            "compartment i j", coefficients.tensors, "diffusivity", "mm^2/s"
        ),
        "t2": variable("compartment", coefficients.t2, "transverse relaxation time", "us"),
        "t1": variable("compartment", coefficients.t1, "longitudinal relaxation time", "us"),
        "relaxivity": variable("compartment", coefficients.relaxivity, "of the outer walls", "m/s"),
    }


def cells(case: Case, scale: float) -> Variables:
    """Return the centres and radii of generated cells, and any periodic box."""
    if not isinstance(shape := shape_of(case.geometry), GeneratedShape):
        return {}
    centres, radii = shape.round_cells()
    variables = {
        "cell_centre": variable("cell cell_axis", scale * centres, "centre", "um"),
        "cell_radius": variable("cell", scale * radii, "outer radius", "um"),
    }
    if (box := shape.period()) is not None:
        variables["box"] = variable("cell_axis", scale * box, "period of the tissue", "um")
    return variables


def boundaries(case: Case, coefficients: Coefficients, summary: MeshSummary) -> Variables:
    """Return the number, label, sides and area of each wall and membrane."""
    numbers, labels = coefficients.graph.numbers.tolist(), coefficients.graph.labels
    rows: dict[int, list[Any]] = {}
    for index in np.lexsort(summary.sides.T[::-1]):
        inside, beyond = summary.sides[index].tolist()
        if 0 <= beyond < inside:
            continue  # Each membrane is listed from both sides.
        other, name = beyond, "cap" if beyond == CAP else "wall"
        if beyond >= 0:
            other, name = numbers[beyond], f"{labels[inside]}-{labels[beyond]}"
        numbered = shape_of(case.geometry).boundary(numbers[inside], other)
        number, name = numbered or (len(rows) + 1, name)
        row = rows.setdefault(number, [number, name, numbers[inside], max(other, -1), 0.0])
        row[-1] += np.trace(summary.normals[index])
    table = np.array(sorted(rows.values()), object).reshape(-1, 5)  # Endless water has no walls.
    number_of, inside_of, beyond_of = table[:, [0, 2, 3]].astype(int).T
    name_of, area = table[:, 1].astype(str), table[:, 4].astype(float)
    return {
        "boundary": variable("boundary", number_of, "boundary number"),
        "boundary_label": variable("boundary", name_of, "boundary label"),
        "boundary_inside": variable("boundary", inside_of, "compartment on one side"),
        "boundary_beyond": variable("boundary", beyond_of, "compartment on the other side, or -1"),
        "boundary_area": variable("boundary", area, "area", "um^2"),
    }
