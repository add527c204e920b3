"""Describe a case, or write its mesh, without solving it."""

import itertools
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx.case.input_warnings import warn_of_input
from spindoctor_fx.case.keys import counted, listed, settings
from spindoctor_fx.case.spec import Case
from spindoctor_fx.case.unit_warnings import flag_units
from spindoctor_fx.case.wording import some_values
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, legible, warn
from spindoctor_fx.core.parallel import on_root
from spindoctor_fx.discretization.memory import Memory
from spindoctor_fx.driver.plan import Plan
from spindoctor_fx.driver.preview import solid_mesh
from spindoctor_fx.geometry import files
from spindoctor_fx.geometry.framed import FramedShape
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.measures import Measures
from spindoctor_fx.physics.acquisition.measurements import Measurement
from spindoctor_fx.physics.acquisition.protocol import POWDER, acquisition_of
from spindoctor_fx.physics.acquisition.sequences import time_course
from spindoctor_fx.physics.coefficients import Coefficients

_FEW_SEQUENCES = 3
_MOST_LINES = 40


def write_mesh(case: Case, path: str | os.PathLike[str], comm: MPI.Intracomm | None = None) -> None:
    """Write the tetrahedra of a case, in µm.

    A cross-section is written as prisms of its height, and mirrored tissue without its images.

    Args:
        case: The case to mesh.
        path: The file, whose name ends in .msh, .vtu or .xdmf.
        comm: The MPI communicator whose ranks all make this call; by default, that of all ranks.

    Examples:
        >>> sd.write_mesh(case, "axon.vtu")
        >>> import meshio
        >>> meshio.read("axon.vtu").points.max(axis=0).round().tolist()
        [4.0, 4.0, 5.0]
    """

    def work() -> None:
        files.check_writable(Path(path))
        files.write_mesh(solid_mesh(case), Path(path))

    on_root(MPI.COMM_WORLD if comm is None else comm, work)


def describe(case: Case) -> str:
    """Check the tissue against the geometry, and say what will be simulated.

    Args:
        case: The case to check.

    Returns:
        The geometry with its volumes and areas by label, and the compartments, membranes,
        sequences, mesh and solver, in words and units.

    Examples:
        >>> print(sd.describe(case))
        Geometry
        ...
          1: label ...; diffusivity 0.002 mm²/s; density 1; no relaxation
        ...
    """
    flag_units(case)
    plan = Plan(case, MPI.COMM_SELF, lambda _: None)
    [coefficients] = plan.points
    warn_of_input(case, coefficients)
    if plan.recipe is None:
        from spindoctor_fx.models.analytical.series import Analytical

        Analytical(plan.shape, "").check_symmetry(coefficients, plan.tasks)
    else:
        try:
            Memory(MPI.COMM_SELF, case).require(plan.recipe.size)
        except InputError as error:
            warn(f"this machine alone would refuse the case: {error}")
    sections = {
        "Geometry": [settings(dict(case.geometry))],
        "Labels": _limited(_labels(plan)),
        "Compartments": _limited(_compartments(coefficients)),
        "Membranes": _limited(_membranes(coefficients)),
        "Sequences": _sequences(case),
        "Mesh": [plan.recipe.text] if plan.recipe else [],
        "Solver": _solver(plan),
    }
    blocks = ["\n  ".join([title, *(list(lines) or ["none"])]) for title, lines in sections.items()]
    return "\n".join(blocks)


def _limited(lines: Iterable[str]) -> Iterator[str]:
    rest = iter(lines)
    yield from itertools.islice(rest, _MOST_LINES)
    if more := sum(1 for _ in rest):
        yield f"... and {more:,} more lines"


def _labels(plan: Plan) -> Iterator[str]:
    """Give the count, volume and area of each label. Fractions are of any frame or periodic box."""
    shape, graph = plan.shape, plan.points[0].graph
    counts, sides, height = Counter(graph.labels), None, getattr(shape, "height", None)
    if isinstance(shape, GeneratedShape):
        measures, sides = shape.measures(), shape.period()
    else:
        summary = plan.first_summary()
        assert summary is not None
        measures = Measures.of_mesh(summary, graph.labels)
    everything = Counter(shape.labels().values()) if isinstance(shape, FramedShape) else counts
    if isinstance(shape, FramedShape):
        sides = np.ptp(shape.frame(), axis=0)
    whole, within = sum(measures.volumes[label] for label in counts), "in all"
    if sides is not None:
        whole = float(sides.prod()) * (height if height and len(sides) == 2 else 1)
        within = "in the frame" if isinstance(shape, FramedShape) else "in the box"
    scale = plan.case.geometry.scale
    numbers = (
        counted(len(graph.labels), "compartment"),
        counted(len(graph.interfaces), "membrane"),
    )
    yield f"{' and '.join(numbers)}; {whole * scale**3:.5g} µm³ {within}"
    for label, count in counts.items():
        volume, ratio = measures.volumes[label], measures.areas[label] / measures.volumes[label]
        area = f"{ratio / scale:.4g} /µm"
        if isinstance(shape, GeneratedShape) and shape.capped and height:
            area = f"{(ratio + 2 / height) / scale:.4g} /µm, or {area} without the ends"
        yield (
            f"{legible(label)}: {counted(count, 'compartment')}; {volume * scale**3:.5g} µm³; "
            f"volume fraction {volume / whole:.4f}; area per volume {area}"
        )
    for label, count in everything.items():
        if label not in counts:
            yield f"{legible(label)}: {counted(count, 'compartment')}, left out"


def _grouped(names: Iterable[str], texts: Iterable[str]) -> Iterator[str]:
    groups: dict[str, list[str]] = {}
    for name, text in zip(names, texts, strict=True):
        groups.setdefault(text, []).append(name)
    return (f"{listed(members, 6)}: {text}" for text, members in groups.items())


def _tensor(sigma: Floats) -> str:
    if np.array_equal(sigma, sigma[0, 0] * np.eye(3)):
        return f"{sigma[0, 0]:g}"
    return ", ".join(f"({listed(row)})" for row in sigma)


def _relaxation(t2: float, t1: float) -> str:
    times = [f"{name} {time:g} µs" for name, time in (("T2", t2), ("T1", t1)) if np.isfinite(time)]
    return "; ".join(times) or "no relaxation"


def _solver(plan: Plan) -> Iterator[str]:
    """Give the solver's keys and the output's. Only generated cylinders can be reduced."""
    keys = dict(plan.case.geometry)
    straight = keys.get("shape") == "cylinder" and not (keys["bend"] or keys["twist"])
    yield settings(dict(plan.case.solver), *["reduce"] * (not straight))
    yield from filter(None, [settings(dict(plan.case.output))])


def _compartments(coefficients: Coefficients) -> Iterator[str]:
    bulk = (coefficients.tensors, coefficients.density, coefficients.t2)
    columns = (coefficients.graph.labels, *bulk, coefficients.t1, coefficients.relaxivity)
    texts = (
        f"label {legible(label)}; diffusivity {_tensor(sigma)} mm²/s; density {rho:g}; "
        + _relaxation(t2, t1)
        + (f"; relaxivity of outer walls {wall:g} m/s" if wall else "")
        for label, sigma, rho, t2, t1, wall in zip(*columns, strict=True)
    )
    return _grouped(map(str, coefficients.graph.numbers), texts)


def _membranes(coefficients: Coefficients) -> Iterator[str]:
    names = (f"{a}-{b}" for a, b in coefficients.graph.numbers[coefficients.graph.interfaces])
    unit = "m/s, with the densities at rest" if coefficients.balanced else "m/s"
    return _grouped(
        names, (f"permeability {kappa:g} {unit}" for kappa in coefficients.permeability)
    )


def _sequences(case: Case) -> Iterator[str]:
    """Describe a few sequences in full, and many on one line each."""
    acquisition, groups = acquisition_of(case.protocol), defaultdict[int, list[Measurement]](list)
    for row in acquisition.measurements:
        groups[row.sequence].append(row)
    for number, sequence in enumerate(acquisition.sequences, start=1):
        rows, profile = groups[number], time_course(sequence).profile
        keys = settings(dict(sequence), "echo_time")
        if profile.stored and not getattr(sequence, "storage", ()):
            keys += f"; {settings({'storage': profile.stored})}"
        echo = f"echo at {profile.duration:g} µs; {counted(len(rows), 'measurement')}"
        amplitudes = dict.fromkeys((row.b, row.g) for row in rows)
        directions = dict.fromkeys(f"({listed(row.direction.round(4) + 0)})" for row in rows)
        powder = case.protocol.directions == POWDER
        if len(acquisition.sequences) > _FEW_SEQUENCES:
            b = some_values((b for b, _ in amplitudes), 3)
            where = "powder average" if powder else counted(len(directions), "direction")
            yield f"{number}: {keys}; {echo}; b {b} s/mm²; {where}"
            continue
        yield f"{number}: {keys}"
        yield f"   {echo}"
        yield f"   b {listed(b for b, _ in amplitudes)} s/mm²"
        yield f"   g {listed(float(f'{g:.4g}') for _, g in amplitudes)} T/m"
        yield f"   directions {'powder average' if powder else listed(directions, 4)}"
