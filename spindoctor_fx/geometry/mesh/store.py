"""Store a mesh on disk, so that each rank can read only its share."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import hdf5_reader, hdf5_writer, is_sound
from spindoctor_fx.geometry.mesh.summary import MeshSummary
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class MeshShare:
    """Consecutive rows of a mesh's arrays. The cells keep their mesh-wide node numbers.

    Attributes:
        period: The period in µm, if any. Nodes that are periods apart then share one number.
        anchors: With a period, the true place of each cell's first node.
    """

    points: Floats
    cells: Ints
    compartment: Ints
    period: Floats | None = None
    anchors: Floats | None = None


def _cut(arrays: Mapping[str, Any], numbers: list[int], part: int, parts: int) -> MeshShare:
    def rows(array: Any) -> Any:
        return array[len(array) * part // parts : len(array) * (part + 1) // parts]

    points, cells = arrays["points"], rows(arrays["cells"])
    index = np.searchsorted(sorted(numbers), rows(arrays["tags"])).astype(np.int32)
    if "period" not in arrays:
        return MeshShare(rows(points), cells, index)
    anchors = points[()][cells[:, 0]]
    return MeshShare(rows(points), rows(arrays["glued"]), index, arrays["period"][()], anchors)


def _arrays(mesh: TaggedMesh) -> dict[str, Any]:
    plain = {"points": mesh.points, "cells": mesh.cells, "tags": mesh.tags}
    return plain if mesh.period is None else plain | {"period": mesh.period, "glued": mesh.glued}


def share_of(mesh: TaggedMesh, part: int = 0, parts: int = 1) -> MeshShare:
    """Return one of `parts` shares of a mesh in memory."""
    return _cut(_arrays(mesh), list(mesh.labels), part, parts)


def read_share(path: Path, part: int, parts: int) -> MeshShare:
    """Read one of `parts` shares of a stored mesh."""
    with hdf5_reader(path, FORMAT_VERSION) as file:
        return _cut(file, list(_labels(file)), part, parts)


def store_mesh(
    path: Path,
    mesh: TaggedMesh,
    summary: MeshSummary | None = None,
    recipe: str = "",
    refinement: Mapping[str, Any] | None = None,
) -> None:
    """Store a mesh. With its summary and the fingerprint of its inputs, it can be reused.

    `refinement` is what an adaptive refinement found out besides the mesh.
    """
    with hdf5_writer(path, FORMAT_VERSION) as file:
        file.attrs["recipe"] = recipe
        if refinement is not None:
            file.attrs["refinement"] = json.dumps(refinement)
        file["labels"] = json.dumps(mesh.labels)
        numbers = np.int32 if len(mesh.points) < 2**31 else np.int64
        for name, array in _arrays(mesh).items():
            file[name] = array.astype(numbers) if name in ("cells", "glued") else array
        for field in fields(summary) if summary else ():
            file[f"summary/{field.name}"] = getattr(summary, field.name)


def stored_summary(path: Path, recipe: str) -> MeshSummary | None:
    """Return the summary of the stored mesh, if there is a sound one made from this recipe."""
    try:
        with hdf5_reader(path, FORMAT_VERSION) as file:
            if file.attrs["recipe"] != recipe or not is_sound(file):
                return None
            stored = {name: array[()] for name, array in file["summary"].items()}
    except InputError:
        return None
    values: dict[str, Any] = {k: v if v.ndim else int(v) for k, v in stored.items()}
    return MeshSummary(**values)


def stored_refinement(path: Path) -> dict[str, Any]:
    """Return what was stored with a mesh that was refined adaptively."""
    with hdf5_reader(path, FORMAT_VERSION) as file:
        return dict(json.loads(file.attrs["refinement"]))


def load_mesh(path: Path) -> TaggedMesh:
    """Read the whole of a stored mesh."""
    with hdf5_reader(path, FORMAT_VERSION) as file:
        points, cells, tags = (file[name][()] for name in ("points", "cells", "tags"))
        period = file["period"][()] if "period" in file else None
        return TaggedMesh(points, cells, tags, _labels(file), period)


def _labels(file: Any) -> dict[int, str]:
    return {int(number): label for number, label in json.loads(file["labels"][()]).items()}
