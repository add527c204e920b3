"""SpinDoctor's three input files, as a case."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from spindoctor_fx.case import Case
from spindoctor_fx.errors import InputError
from spindoctor_fx.formats.casefile import Document, case_from
from spindoctor_fx.formats.items import Items
from spindoctor_fx.units import GAMMA

_SEQUENCES = {1.0: "pgse", 2.0: "sin_ogse", 3.0: "cos_ogse", 4.0: "double_pgse"}
_NO_RELAXATION = 1e12


def read_spindoctor(paths: Sequence[Path], overrides: Iterable[str]) -> Case:
    """The cells, domain and experiment files, in any order: their quoted lines tell them apart."""
    files = [Items(path) for path in paths]
    ranks = [{2: 0, None: 2}.get(file.first_quoted(), 1) for file in files]
    if sorted(ranks) == [0, 1, 2]:
        files = [files[ranks.index(rank)] for rank in range(3)]
    cells, domain, experiment = files
    document = _experiment(experiment)
    document["geometry"] = _cells(cells)
    _add_domain(document, domain)
    try:
        if "btpde" in document["solver"]["models"] and experiment.number(14, "const_q"):
            _keep_amplitudes(document)
        return case_from(document, overrides, Path())
    except InputError as error:
        key = error.key.replace("protocol.sequences", "sequence").replace("protocol", "acquisition")
        places = cells.places | domain.places | experiment.places
        known = [place for name, place in places.items() if name and name in key]
        raise InputError(
            f"{known[-1] if known else paths[0]}: {InputError(error.problem, key)}"
        ) from None


def _cells(file: Items) -> Document:
    [shape] = file.choices(1, "cell_shape", 1, {1.0: "sphere", 2.0: "cylinder"})
    table: Document = {"kind": "cells", "shape": shape, "count": file.count(3, "ncell")}
    for item, key in enumerate(("rmin", "rmax", "dmin", "dmax"), start=4):
        table[key] = file.number(item, key, f"geometry.{key}")
    table["bend"], table["twist"] = file.numbers(8, "para_deform", 2)
    if shape == "cylinder":
        table["height"] = file.number(9, "Hcyl", "geometry.height")
    return table


def _add_domain(document: Document, file: Items) -> None:
    geometry, quoted = document["geometry"], file.first_quoted()
    if quoted not in (13, 16):
        raise InputError(
            f"{file.path}: the quoted TetGen path must be item 13, or 16 after three T2 values, "
            f"but is {quoted or 'absent'}; look for a missing or a surplus line"
        )
    ratio = file.number(1, "Rratio", "inner_ratio")
    geometry["inner_ratio"] = ratio if 0 <= ratio <= 0.99 else 0
    [geometry["ecs"]] = file.choices(2, "include_ECS", 1, {0.0: "none", 1.0: "box", 2.0: "tight"})
    geometry["ecs_gap"] = file.number(3, "ECS_gap", "ecs_gap")
    present = {"in": geometry["inner_ratio"] > 0, "out": True, "ecs": geometry["ecs"] != "none"}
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
    document["tissue"] = {name: table for name, table in tissue.items() if table}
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
    rows = case_from(document, (), Path()).protocol._measurements
    acquisition = document["acquisition"]
    if "b" in acquisition:
        acquisition["g"] = [row.g for row in rows[: len(acquisition.pop("b"))]]
