"""Read SpinDoctor's three input files, Tables 2, 3 and 6 of the paper, as a case."""

import contextlib
import math
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from mpi4py import MPI

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.units import GAMMA
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.files import read_mesh
from spindoctor_fx.io.casefile import Document, case_from
from spindoctor_fx.io.items import Items
from spindoctor_fx.physics.acquisition.protocol import acquisition_of

_SEQUENCES = {1.0: "pgse", 2.0: "sin_ogse", 3.0: "cos_ogse", 4.0: "double_pgse"}
_NO_RELAXATION = 1e12


def read_spindoctor(paths: Sequence[Path], overrides: Iterable[str]) -> Case:
    """Read the cells, domain and experiment files, which their quoted lines tell apart."""
    files = [Items(path) for path in paths]
    ranks = [{2: 0, None: 2}.get(file.first_quoted(), 1) for file in files]
    if sorted(ranks) == [0, 1, 2]:
        files = [files[ranks.index(rank)] for rank in range(3)]
    cells, domain, experiment = files
    document = _experiment(experiment)
    overrides = list(overrides)
    document["geometry"] = _cells(cells, overrides)
    _add_domain(document, domain)
    try:
        if "btpde" in document["solver"]["models"] and experiment.number(14, "const_q"):
            _keep_amplitudes(document)
        if document["geometry"]["kind"] == "mesh" and "ecs" in document["geometry"]:
            _use_mesh_labels(document, overrides)
        return case_from(document, overrides, Path())
    except InputError as error:
        key = error.key.replace("protocol.sequences", "sequence").replace("protocol", "acquisition")
        places = cells.places | domain.places | experiment.places
        known = [place for name, place in places.items() if name and name in key]
        raise InputError(
            f"{known[-1] if known else paths[0]}: {InputError(error.problem, key)}"
        ) from None


def _cells(file: Items, overrides: Sequence[str]) -> Document:
    [shape] = file.choices(1, "cell_shape", 1, {1.0: "sphere", 2.0: "cylinder", 3.0: "neuron"})
    if shape == "neuron":
        if any(file.numbers(8, "para_deform", 2)):
            warn(
                f"{file.path}: para_deform is not applied to a neuron, as in SpinDoctor; "
                "set geometry.bend or geometry.twist to deform it"
            )
        keys = {override.partition("=")[0].strip().lower() for override in overrides}
        return {"kind": "mesh"} | ({} if "geometry.file" in keys else {"file": _neuron_mesh(file)})
    table: Document = {"kind": "cells", "shape": shape, "count": file.count(3, "ncell")}
    for item, key in enumerate(("rmin", "rmax", "dmin", "dmax"), start=4):
        table[key] = file.number(item, key, f"geometry.{key}")
    table["bend"], table["twist"] = file.numbers(8, "para_deform", 2)
    if shape == "cylinder":
        table["height"] = file.number(9, "Hcyl", "geometry.height")
    return table


def _neuron_mesh(file: Items) -> str:
    """Find the mesh that item 2 names, without its ending and relative to the toolbox's folder.

    That folder holds the input files, or is above them, or is the working folder. SpinDoctor
    takes the pair of text files if both are there, and else the .msh file.
    """
    name = file.string(2, "the neuron's mesh", "geometry.file").replace("\\", "/")
    for folder in [*file.path.resolve().parents, Path.cwd()]:
        stem = str(folder / name.removesuffix(".msh"))
        for files in ([f"{stem}_nodes.txt", f"{stem}_elements.txt"], [f"{stem}.msh"]):
            if all(map(os.path.isfile, files)):  # Path's raises on a name that is too long.
                _flag_compartments(Path(files[0]))
                return files[0]
    raise file.fault(
        2,
        f"the mesh {name}.msh is not in this file's folder, in one above it or in the working "
        "folder; run from SpinDoctor's folder, or add --set geometry.file=PATH",
    )


def _use_mesh_labels(document: Document, overrides: Sequence[str]) -> None:
    """Give the values of OUT to the compartments of the neuron's mesh, by their own labels."""
    geometry = case_from(document, overrides, Path()).geometry
    labels = shape_of(geometry.replace(ecs="none", only=None)).graph().labels
    for table in document["tissue"].values():
        if "out" in table:
            table |= dict.fromkeys(labels, table.pop("out")) | table


def _flag_compartments(mesh: Path) -> None:
    """Warn of a mesh with several tags. SpinDoctor reads none, so it has no walls between them."""
    if mesh.suffix == ".msh" and MPI.COMM_WORLD.rank == 0:
        with contextlib.suppress(InputError):  # The run reports it, on all ranks.
            if (count := len(np.unique(read_mesh(mesh).tags))) > 1:
                warn(
                    f"{mesh} has {count} tags, which SpinDoctor ignores; here they are "
                    "compartments with walls between them, so give all elements one tag to agree"
                )


def _add_domain(document: Document, file: Items) -> None:
    geometry, quoted = document["geometry"], file.first_quoted()
    if quoted not in (13, 16):
        raise InputError(
            f"{file.path}: the quoted TetGen path must be item 13, or 16 after three T2 values, "
            f"but is {quoted or 'absent'}; look for a missing or a surplus line"
        )
    ratio = file.number(1, "Rratio", "inner_ratio")
    ratio = ratio if 0 <= ratio <= 0.99 else 0
    [ecs] = file.choices(2, "include_ECS", 1, {0.0: "none", 1.0: "box", 2.0: "tight"})
    present = {"in": ratio > 0, "out": True, "ecs": ecs != "none"}
    neuron = geometry["kind"] == "mesh"
    if neuron and present["in"]:
        raise file.fault(1, "a neuron has no inner compartment; set Rratio to 0")
    if not neuron:
        geometry["inner_ratio"] = ratio
    if not neuron or present["ecs"]:
        geometry |= {"ecs": ecs, "ecs_gap": file.number(3, "ECS_gap", "ecs_gap")}
    rows = {"diffusivity": 4, **({"t2": 7} if quoted == 16 else {}), "density": quoted - 6}
    tissue = document["tissue"] = {
        name: {
            label: file.number(item, f"the {name} of {label.upper()}", f"{name}.{label}")
            for item, label in enumerate(present, first)
            if present[label]
        }
        for name, first in rows.items()
    }
    tissue["t2"] = {label: t2 for label, t2 in tissue.get("t2", {}).items() if t2 < _NO_RELAXATION}
    tissue["permeability"] = {
        key: file.number(item, f"the permeability {key.upper()}", f"permeability.{key}")
        for item, key in enumerate(("in-out", "out-ecs"), quoted - 3)
        if all(present[label] for label in key.split("-"))
    }
    if neuron and any(tissue.pop("permeability").values()):
        warn(
            f"{file.path}: kappa_OUT_ECS is not applied to a neuron, as in SpinDoctor; "
            "set tissue.permeability to let water cross its wall"
        )
    document["tissue"] = {name: table for name, table in tissue.items() if table}
    if neuron and not present["ecs"]:  # The mesh may have a label of its own.
        document["tissue"] = {name: table["out"] for name, table in document["tissue"].items()}
        file.places |= {key.removesuffix(".out"): at for key, at in file.places.items()}
    if (volume := file.number(quoted - 1, "Htetgen", "mesh.size")) > 0:
        document["mesh"] = {"size": float(f"{(6 * math.sqrt(2) * volume) ** (1 / 3):.4g}")}


def _experiment(file: Items) -> Document:
    directions = file.count(1, "ngdir")
    count = file.count(3, "nexperi")
    sequences: list[Document] = [
        {"kind": kind, "small_delta": small, "big_delta": big}
        for kind, small, big in zip(
            file.choices(6, "seqvec", count, _SEQUENCES),
            file.numbers(4, "sdeltavec", count, "small_delta"),
            file.numbers(5, "bdeltavec", count, "big_delta"),
            strict=True,
        )
    ]
    for index, sequence in enumerate(sequences):
        if sequence["kind"].endswith("ogse"):
            sequence["periods"] = file.numbers(7, "npervec", index + 1, "periods")[index]
    switches = {"btpde": 10, "hadc": 8}
    models = [model for model, item in switches.items() if file.number(item, f"solve_{model}")]
    solver: Document = {"models": [*models, "sta"]}
    if models:
        given = [file.numbers(switches[model] + 1, "rtol, atol", 2, "solver.") for model in models]
        solver["rtol"], solver["atol"] = np.min(given, axis=0).tolist()
    acquisition: Document = _amplitudes(file) if "btpde" in models else {"b": [0]}
    acquisition["directions"] = (
        directions if directions > 1 else [file.numbers(2, "gdir", 3, "directions")]
    )
    return {"sequence": sequences, "acquisition": acquisition, "solver": solver}


def _amplitudes(file: Items) -> Document:
    count = file.count(12, "nb")
    [kind] = file.choices(13, "blimit", 1, {0.0: "list", 1.0: "b range", 2.0: "q range"})
    key = "g" if kind == "q range" else "b"
    values = file.numbers(15, "bvalues", count if kind == "list" else 2, f"acquisition.{key}")
    if kind != "list":
        # MATLAB's linspace gives the end, not the start, when it is asked for one value.
        values = np.linspace(*values, count).tolist() if count > 1 else values[1:]  # type: ignore[call-overload]
    return {key: [q / GAMMA for q in values] if key == "g" else values}


def _keep_amplitudes(document: Document) -> None:
    """Give every sequence the gradients that the first one needs for its b-values."""
    rows = acquisition_of(case_from(document, (), Path()).protocol).measurements
    acquisition = document["acquisition"]
    if "b" in acquisition:
        acquisition["g"] = [row.g for row in rows[: len(acquisition.pop("b"))]]
