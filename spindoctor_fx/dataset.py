"""Laying the numbers of a run out as labelled arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.arrays import Array
from spindoctor_fx.case import Case
from spindoctor_fx.formats.casefile import case_as_toml
from spindoctor_fx.mesh.simplex import determinant
from spindoctor_fx.mesh.summary import MeshSummary
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.solvers.base import Echo
from spindoctor_fx.tissue import Medium

type Variables = dict[str, tuple[Any, ...]]


def variable(dims: str, values: Any, meaning: str, units: str = "") -> tuple[Any, ...]:
    """What xarray takes for a variable; `dims` are separated by spaces."""
    attributes = {"long_name": meaning} | ({"units": units} if units else {})
    return tuple(dims.split()), np.asarray(values), attributes


def collect(
    case: Case,
    medium: Medium,
    summary: MeshSummary,
    echoes: Sequence[Echo],
    field_mesh: TaggedMesh | None,
) -> xr.Dataset:
    """`echoes` has each measurement, and then each one without its gradient."""
    rows = case.protocol._measurements
    anatomy = medium.anatomy
    directions = np.array([row.direction for row in rows]).T
    coordinates = {
        "measurement": np.arange(1, len(rows) + 1),
        "compartment": anatomy.numbers,
        "label": variable("compartment", anatomy.labels, "compartment label"),
        "sequence": variable("measurement", [row.sequence for row in rows], "sequence number"),
        "b": variable("measurement", [row.b for row in rows], "b-value", "s/mm^2"),
        "g": variable("measurement", [row.g for row in rows], "gradient amplitude", "T/m"),
    } | {
        f"u{axis}": variable("measurement", values, f"gradient direction, {axis}")
        for axis, values in zip("xyz", directions, strict=True)
    }
    areas = np.trace(summary.compartment_normals, axis1=1, axis2=2)
    variables = {
        "volume": variable("compartment", summary.volumes, "volume", "um^3"),
        "area": variable("compartment", areas, "surface area", "um^2"),
        "density": variable("compartment", medium.density, "initial magnetization"),
        "diffusivity": variable("compartment", medium.diffusivity, "diffusivity", "mm^2/s"),
        "t2": variable("compartment", medium.t2, "transverse relaxation time", "us"),
    }
    if echoes:
        variables |= _signals(np.array([echo.means for echo in echoes]) * summary.volumes)
    if field_mesh is not None:
        variables |= _fields(case, medium, echoes[: len(rows)], field_mesh)
    return xr.Dataset(variables, coordinates, {"case": case_as_toml(case)})


def _ratio(signal: Array, reference: Array) -> Array:
    """NaN where there is no signal to attenuate."""
    return np.asarray(signal.real / np.where(reference > 0, reference, np.nan))


def _signals(both: Array) -> Variables:
    signals, references = np.split(both, 2)
    references = references.real
    total, reference = signals.sum(axis=1), references.sum(axis=1)
    variables: Variables = {}
    for prefix, dims, signal, at_rest in (
        ("", "measurement", total, reference),
        ("compartment_", "measurement compartment", signals, references),
    ):
        variables |= {
            f"{prefix}signal": variable(dims, signal, "integral of the magnetization", "um^3"),
            f"{prefix}signal_b0": variable(dims, at_rest, "signal at b = 0", "um^3"),
            f"{prefix}attenuation": variable(dims, _ratio(signal, at_rest), "attenuation S/S(b=0)"),
        }
    return variables


def _fields(case: Case, medium: Medium, echoes: Sequence[Echo], mesh: TaggedMesh) -> Variables:
    count = max(len(echo.fields) for echo in echoes)
    times = np.full((len(echoes), count), np.nan)
    values = np.full((len(echoes), count, len(mesh.points)), np.nan, complex)
    for index, (row, echo) in enumerate(zip(case.protocol._measurements, echoes, strict=True)):
        if len(echo.fields):
            times[index, : len(echo.fields)] = case.output._times(row.unit.profile.duration)
            values[index, : len(echo.fields)] = echo.fields
    cells = mesh.cells.astype(np.int32)
    corners = mesh.points[cells]
    inverted = determinant(corners[:, 1:] - corners[:, :1]) < 0
    cells[inverted] = cells[inverted][:, [1, 0, 2, 3]]
    return {
        "magnetization": variable("measurement snapshot node", values, "transverse magnetization"),
        "time": variable("measurement snapshot", times, "time", "us"),
        "position": variable("node xyz", mesh.points, "position", "um"),
        "element_nodes": variable("element corner", cells, "nodes of each tetrahedron, from 0"),
        "element_compartment": variable(
            "element", medium.anatomy.numbers[mesh.tags], "compartment"
        ),
    }
