"""Looking at a case without solving it."""

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx.adaptivity.request import Request
from spindoctor_fx.analytical.series import check_symmetry
from spindoctor_fx.arrays import Floats
from spindoctor_fx.case import Case
from spindoctor_fx.cautions import caution
from spindoctor_fx.discretization import demands, fineness, halvings_for, recipe_for
from spindoctor_fx.errors import InputError, warn
from spindoctor_fx.geometry.base import Generated
from spindoctor_fx.geometry.imported import Imported
from spindoctor_fx.geometry.layers import Layers
from spindoctor_fx.limits import Memory, estimate, estimate_halved
from spindoctor_fx.medium import Medium, lay_on
from spindoctor_fx.mesh import files
from spindoctor_fx.mesh.anatomy import anatomy_of
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.parallel import on_root
from spindoctor_fx.plausibility import flag_units
from spindoctor_fx.spec import Spec

_UNITS = {
    "µm": ("radii", "height", "rmin", "rmax", "size", "layer", "box", "gamma_scale"),
    "µs": ("small_delta", "big_delta", "pause", "ramp", "echo_time", "duration"),
    "1/µm": ("bend",),
    "rad/µm": ("twist",),
}


def solid_mesh(case: Case) -> TaggedMesh:
    """The tetrahedra of a case, even if a run would solve only its cross-section."""
    geometry = case.geometry
    if isinstance(geometry, Generated):
        Memory(MPI.COMM_SELF).require(
            case, estimate(case.replace(solver=case.solver.replace(reduce=False))), solving=False
        )
        medium = lay_on(case.tissue, geometry._anatomy())
        return recipe_for(case, geometry, [medium], solid=True).build()
    assert isinstance(geometry, Imported)
    mesh = geometry._read(fineness(case))
    medium = lay_on(case.tissue, anatomy_of(mesh))
    if not case.mesh._overridden:
        request = Request.of(case, [medium])
        size = request.first_size(mesh, 1)
        Memory(MPI.COMM_SELF).require(case, size, solving=False)
        return geometry._finished(request.first_mesh(mesh, size.degree), 0)
    halvings = halvings_for(case, mesh, demands(case), medium.slowest)
    size = estimate_halved(len(mesh.points), len(mesh.cells), halvings, 1)
    Memory(MPI.COMM_SELF).require(case, size, solving=False)
    return geometry._finished(mesh, halvings)


def write_mesh(case: Case, path: str | os.PathLike[str], comm: MPI.Intracomm | None = None) -> None:
    """Write the tetrahedra of a case as .msh, .vtu or .xdmf, in µm. Collective over `comm`."""

    def work() -> None:
        files.check_writable(Path(path))
        files.write_mesh(solid_mesh(case), Path(path))

    on_root(MPI.COMM_WORLD if comm is None else comm, work)


def describe(case: Case) -> str:
    """Check the tissue against the geometry, and say in words and units what will be simulated."""
    flag_units(case)
    geometry = case.geometry
    mesh = geometry._read(fineness(case)) if isinstance(geometry, Imported) else None
    medium = lay_on(case.tissue, geometry._anatomy() if mesh is None else anatomy_of(mesh))
    caution(case, medium)
    sections = {
        "Geometry": [_settings(case.geometry)],
        "Compartments": _compartments(medium),
        "Membranes": _membranes(medium),
        "Sequences": _sequences(case),
        "Mesh": _mesh(case, medium, mesh),
        "Solver": [_settings(case.solver), _settings(case.output)],
    }
    blocks = ["\n  ".join([title, *(list(lines) or ["none"])]) for title, lines in sections.items()]
    return "\n".join(blocks)


def _listed(values: Iterable[object], most: int = 12) -> str:
    items = [f"{value:.6g}" if isinstance(value, float) else str(value) for value in values]
    return ", ".join(items if len(items) <= most else [*items[: most - 2], "...", items[-1]])


def _settings(spec: Spec) -> str:
    parts = []
    for key, value in spec:
        if key == "values" or value in (None, (), {}) or (key == "ramp" and not value):
            continue
        unit = next((f" {unit}" for unit, keys in _UNITS.items() if key in keys), "")
        parts.append(f"{key} {_listed(value if isinstance(value, tuple) else [value])}{unit}")
    return "; ".join(parts)


def _grouped(names: Iterable[str], texts: Iterable[str]) -> Iterator[str]:
    groups: dict[str, list[str]] = {}
    for name, text in zip(names, texts, strict=True):
        groups.setdefault(text, []).append(name)
    return (f"{_listed(members, 6)}: {text}" for text, members in groups.items())


def _tensor(sigma: Floats) -> str:
    if np.array_equal(sigma, sigma[0, 0] * np.eye(3)):
        return f"{sigma[0, 0]:g}"
    return ", ".join(f"({_listed(row)})" for row in sigma)


def _compartments(medium: Medium) -> Iterator[str]:
    columns = (medium.anatomy.labels, medium.tensors, medium.density, medium.t2, medium.relaxivity)
    texts = (
        f"label {label}; diffusivity {_tensor(sigma)} mm²/s; density {rho:g}; "
        + ("no relaxation" if np.isinf(t2) else f"T2 {t2:g} µs")
        + (f"; relaxivity of outer walls {wall:g} m/s" if wall else "")
        for label, sigma, rho, t2, wall in zip(*columns, strict=True)
    )
    return _grouped(map(str, medium.anatomy.numbers), texts)


def _membranes(medium: Medium) -> Iterator[str]:
    names = (f"{a}-{b}" for a, b in medium.anatomy.numbers[medium.anatomy.contacts])
    unit = "m/s, with the densities at rest" if medium.balanced else "m/s"
    return _grouped(names, (f"permeability {kappa:g} {unit}" for kappa in medium.permeability))


def _sequences(case: Case) -> Iterator[str]:
    for number, sequence in enumerate(case.protocol._sequences, start=1):
        rows = [row for row in case.protocol._measurements if row.sequence == number]
        amplitudes = dict.fromkeys((row.b, row.g) for row in rows)
        directions = dict.fromkeys(f"({_listed(row.direction.round(4) + 0)})" for row in rows)
        yield f"{number}: {_settings(sequence)}"
        yield f"   echo at {sequence._profile.duration:g} µs; {len(rows)} measurements"
        yield f"   b {_listed(b for b, _ in amplitudes)} s/mm²"
        yield f"   g {_listed(float(f'{g:.4g}') for _, g in amplitudes)} T/m"
        yield f"   directions {_listed(directions, 4)}"


def _mesh(case: Case, medium: Medium, mesh: TaggedMesh | None) -> Iterator[str]:
    if case.solver.method == "analytical":
        assert isinstance(case.geometry, Layers)
        check_symmetry(case.geometry, medium, [row.encoding for row in case.protocol._measurements])
        return
    if mesh is None:
        assert isinstance(case.geometry, Generated)
        recipe, size = recipe_for(case, case.geometry, [medium]), estimate(case)
        largest = min(recipe.sizing.size, case.geometry._reach())
        yield (
            f"{'solid' if recipe.axis is None else 'cross-section times axis'}; "
            f"degree {recipe.degree}; edges up to {largest:.3g} µm; {size}"
        )
    else:
        extent = " × ".join(f"{side:.4g}" for side in np.ptp(mesh.points, axis=0))
        yield f"{len(mesh.points):,} nodes and {len(mesh.cells):,} elements; {extent} µm"
        if case.mesh._overridden:
            halvings = halvings_for(case, mesh, demands(case), medium.slowest)
            size = estimate_halved(
                len(mesh.points), len(mesh.cells), halvings, case.mesh.degree or 2
            )
            yield f"halved {halvings} time(s); degree {size.degree}; {size}"
        else:
            size = Request.of(case, [medium]).first_size(mesh, 1)
            yield f"degree {size.degree}; {size}, before it is refined where the accuracy needs it"
    try:
        Memory(MPI.COMM_SELF).require(case, size)
    except InputError as error:
        warn(f"this machine alone would refuse the case: {error}")
