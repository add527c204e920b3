"""Laying the numbers of a run out as labelled arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.adc import Encodings, Estimate
from spindoctor_fx.analysis.sta import sta_form
from spindoctor_fx.analysis.tensor import fractional_anisotropy, mean_diffusivity
from spindoctor_fx.arrays import Array, Floats
from spindoctor_fx.case import Case
from spindoctor_fx.formats.casefile import to_toml
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.mesh.simplex import determinant
from spindoctor_fx.mesh.summary import CAP, MeshSummary
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.solvers.base import Echo
from spindoctor_fx.tissue import Medium
from spindoctor_fx.units import GAMMA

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
    hadc_forms: Sequence[Floats],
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
        seconds = [echo.seconds for echo in echoes[: len(rows)]]
        variables["seconds"] = variable("measurement", seconds, "time to solve", "s")
    if field_mesh is not None:
        variables |= _fields(case, medium, echoes[: len(rows)], field_mesh)
    variables |= _free(case, medium, summary.volumes) | _boundaries(case, medium, summary)
    attributes: dict[str, Any] = {
        "case": to_toml(case, defaults=True),
        "geometry": case.geometry.kind,
    }
    if isinstance(geometry := case.geometry, Generated):
        centres, radii = geometry._round_cells()
        variables["cell_centre"] = variable("cell cell_axis", centres, "centre", "um")
        variables["cell_radius"] = variable("cell", radii, "outer radius", "um")
        attributes |= {"height": geometry.height} if geometry.height else {}
    data = xr.Dataset(variables | _waveforms(case), coordinates, attributes)
    return _with_adc(data, case, medium, summary, hadc_forms)


def _waveforms(case: Case) -> Variables:
    """The gradient of each sequence's strongest measurement, finely enough to draw."""
    rows = sorted(case.protocol._measurements, key=lambda row: (row.sequence, row.b))
    tables = []
    for row in {row.sequence: row for row in rows}.values():
        profile, axes = row.unit.profile, np.sqrt(row.b) * row.unit.axes / GAMMA
        curved = max(2, min(17, 4000 // len(profile.knots)))
        table = [np.zeros((1, 4))]
        for piece, start, end in profile.spans(0, profile.duration):
            times = np.linspace(start, end, 2 if profile.constant[piece] else curved)
            table.append(np.column_stack([times, profile(times, piece) @ axes.T]))
        tables.append(np.vstack([*table, [profile.duration, 0, 0, 0]]))
    samples = np.full((len(tables), max(map(len, tables)), 4), np.nan)
    for padded, values in zip(samples, tables, strict=True):
        padded[: len(values)] = values
    dims = "sequence_number sample"
    return {
        "waveform_time": variable(dims, samples[..., 0], "time", "us"),
        "waveform": variable(f"{dims} i", samples[..., 1:], "effective gradient", "T/m"),
    }


def _free(case: Case, medium: Medium, volumes: Floats) -> Variables:
    """What the same spins would give without any walls."""
    rows = case.protocol._measurements
    b, echo = np.array([(row.b, row.unit.profile.duration) for row in rows]).T[..., None]
    at_rest = medium.density * volumes * np.exp(-echo / medium.t2)
    signal = np.sum(at_rest * np.exp(-b * medium.diffusivity), axis=1)
    adc = np.average(medium.diffusivity, weights=medium.density * volumes)
    return {
        "free_signal": variable("measurement", signal, "signal of free diffusion", "um^3"),
        "free_attenuation": variable(
            "measurement", _ratio(signal, at_rest.sum(axis=1)), "its attenuation"
        ),
        "free_adc": variable("", adc, "ADC of free diffusion", "mm^2/s"),
    }


def _boundaries(case: Case, medium: Medium, summary: MeshSummary) -> Variables:
    numbers, labels = medium.anatomy.numbers.tolist(), medium.anatomy.labels
    rows: dict[int, list[Any]] = {}
    areas = np.trace(summary.normals, axis1=1, axis2=2)
    for index in np.lexsort(summary.sides.T[::-1]):
        inside, beyond = summary.sides[index].tolist()
        if 0 <= beyond < inside:
            continue  # Each membrane is listed from both sides.
        other = numbers[beyond] if beyond >= 0 else beyond
        name = (
            f"{labels[inside]}-{labels[beyond]}"
            if beyond >= 0
            else "cap"
            if beyond == CAP
            else "wall"
        )
        number, name = case.geometry._boundary(numbers[inside], other) or (len(rows) + 1, name)
        rows.setdefault(number, [number, name, numbers[inside], max(other, -1), 0.0])[4] += areas[
            index
        ]
    number_of, name_of, inside_of, beyond_of, area = zip(*sorted(rows.values()), strict=True)
    return {
        "boundary": variable("boundary", number_of, "boundary number"),
        "boundary_label": variable("boundary", name_of, "boundary label"),
        "boundary_inside": variable("boundary", inside_of, "compartment on one side"),
        "boundary_beyond": variable("boundary", beyond_of, "compartment on the other side, or -1"),
        "boundary_area": variable("boundary", area, "area", "um^2"),
    }


def _with_adc(
    data: xr.Dataset, case: Case, medium: Medium, summary: MeshSummary, hadc_forms: Sequence[Floats]
) -> xr.Dataset:
    encodings, weights = Encodings(case.protocol._measurements), medium.density * summary.volumes
    heads = encodings.heads
    estimates: dict[str, Estimate] = {}
    if "attenuation" in data:
        both = np.column_stack([data["compartment_attenuation"], data["attenuation"]])
        estimates["btpde"] = encodings.fitted(both)
    if hadc_forms:
        estimates["hadc"] = encodings.evaluated(hadc_forms, weights)
    if "sta" in case.solver.models:
        profiles = case.protocol._profiles
        measures = (medium.diffusivity, summary.volumes, summary.compartment_normals)
        estimates["sta"] = encodings.evaluated([sta_form(p, *measures) for p in profiles], weights)
        encodings.check_short_time(estimates["sta"], medium.diffusivity)
    tensors = np.array([estimate.tensor for estimate in estimates.values()])
    by_direction, by_sequence = "model encoding {}", "model sequence_number {}"
    variables: Variables = {}
    for name, dims, values, units in (
        ("adc", by_direction, np.array([e.adc for e in estimates.values()]), "mm^2/s"),
        ("kurtosis", by_direction, np.array([e.kurtosis for e in estimates.values()]), ""),
        ("tensor", by_sequence + " i j", tensors, "mm^2/s"),
        ("mean_diffusivity", by_sequence, mean_diffusivity(tensors), "mm^2/s"),
        ("fractional_anisotropy", by_sequence, fractional_anisotropy(tensors), ""),
    ):
        meaning = "ADC" if name == "adc" else name.replace("_", " ")
        variables[name] = variable(dims.format(""), values[:, :, -1], meaning, units)
        variables[f"compartment_{name}"] = variable(
            dims.format("compartment"), values[:, :, :-1], meaning, units
        )
    first = data.isel(measurement=[members[0] for members in encodings.members])
    coordinates = {
        f"encoding_{name}": ("encoding", first[name].values, first[name].attrs)
        for name in ("sequence", "ux", "uy", "uz")
    }
    return (
        data.assign(variables)
        .assign_coords(coordinates)
        .assign_coords(
            model=list(estimates),
            encoding=np.arange(1, len(heads) + 1),
            sequence_number=np.arange(1, tensors.shape[1] + 1),
            i=list("xyz"),
            j=list("xyz"),
        )
    )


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
