"""A mesh on disk, of which each rank reads only its share."""

import json
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import InputError
from spindoctor_fx.mesh.summary import MeshSummary
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.storage import hdf5_reader, hdf5_writer, is_sound

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class MeshShare:
    """Consecutive rows of a mesh's arrays. The cells keep their mesh-wide node numbers."""

    points: Floats
    cells: Ints
    compartment: Ints


def _cut(
    points: Any, cells: Any, tags: Any, numbers: list[int], part: int, parts: int
) -> MeshShare:
    def rows(array: Any) -> Any:
        return array[len(array) * part // parts : len(array) * (part + 1) // parts]

    index = np.searchsorted(sorted(numbers), rows(tags)).astype(np.int32)
    return MeshShare(rows(points), rows(cells), index)


def share_of(mesh: TaggedMesh, part: int = 0, parts: int = 1) -> MeshShare:
    """One of `parts` shares of a mesh in memory."""
    return _cut(mesh.points, mesh.cells, mesh.tags, list(mesh.labels), part, parts)


def read_share(path: Path, part: int, parts: int) -> MeshShare:
    """One of `parts` shares of a stored mesh."""
    with hdf5_reader(path, FORMAT_VERSION) as file:
        return _cut(file["points"], file["cells"], file["tags"], list(_labels(file)), part, parts)


def store_mesh(
    path: Path, mesh: TaggedMesh, summary: MeshSummary | None = None, recipe: str = ""
) -> None:
    """With its summary, and a fingerprint of all that it was made from, a mesh can be reused."""
    with hdf5_writer(path, FORMAT_VERSION) as file:
        file.attrs["recipe"] = recipe
        file["labels"] = json.dumps(mesh.labels)
        file["points"] = mesh.points
        file["cells"] = mesh.cells.astype(np.int32 if len(mesh.points) < 2**31 else np.int64)
        file["tags"] = mesh.tags
        for field in fields(summary) if summary else ():
            file[f"summary/{field.name}"] = getattr(summary, field.name)


def stored_summary(path: Path, recipe: str) -> MeshSummary | None:
    """The summary of the stored mesh, if there is a sound one made from this recipe."""
    try:
        with hdf5_reader(path, FORMAT_VERSION) as file:
            if file.attrs["recipe"] != recipe or not is_sound(file):
                return None
            stored = {name: array[()] for name, array in file["summary"].items()}
    except InputError:
        return None
    values: dict[str, Any] = {k: v if v.ndim else int(v) for k, v in stored.items()}
    return MeshSummary(**values)


def load_mesh(path: Path) -> TaggedMesh:
    """The whole of a stored mesh."""
    with hdf5_reader(path, FORMAT_VERSION) as file:
        return TaggedMesh(file["points"][()], file["cells"][()], file["tags"][()], _labels(file))


def _labels(file: Any) -> dict[int, str]:
    return {int(number): label for number, label in json.loads(file["labels"][()]).items()}
