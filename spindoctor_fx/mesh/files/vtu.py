"""VTK's unstructured grids: .vtu, and the older .vtk for reading."""

import base64
import contextlib
import html
import io
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.arrays import Array
from spindoctor_fx.mesh.checks import RawMesh
from spindoctor_fx.mesh.files.elements import (
    VTK_ORDER,
    Block,
    assemble,
    damaged,
    no_tetrahedra,
    not_tetrahedra,
)
from spindoctor_fx.mesh.files.tagging import ARRAY, choose_tags
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.storage import write_whole
from spindoctor_fx.textfile import read_bytes

_LABEL = "label:"
_TYPES = {"Float64": "<f8", "Int64": "<i8", "Int32": "<i4", "UInt8": "u1"}


def sources(path: Path) -> list[Path]:
    return [path]


def read(path: Path, tags: str | None) -> RawMesh:
    grid = _load(path)
    solid = [i for i, block in enumerate(grid.cells) if block.dim == 3]
    if not solid:
        raise no_tetrahedra(path)
    for block in (grid.cells[i] for i in solid):
        if "tetra" not in block.type.lower() or block.data.shape[1] not in (4, 10):
            raise not_tetrahedra(path, block.type)
    arrays = {
        name: np.concatenate([parts[i].ravel() for i in solid])
        for name, parts in grid.cell_data.items()
        if all(parts[i].size == len(grid.cells[i]) for i in solid)
    }
    counts = [len(grid.cells[i]) for i in solid]
    chosen = choose_tags(path, arrays, tags)
    parts = np.split(np.zeros(sum(counts)) if chosen is None else chosen, np.cumsum(counts)[:-1])
    starts = np.cumsum([0, *map(len, grid.cells)])
    blocks = []
    for i, part in zip(solid, parts, strict=True):
        nodes = grid.cells[i].data.astype(np.int64)
        elements = np.arange(starts[i], starts[i + 1])
        blocks.append(Block(elements, nodes[:, VTK_ORDER[: nodes.shape[1]]], part))
    labels = {
        tag: name.removeprefix(_LABEL).lower()
        for name, numbers in grid.field_data.items()
        if name.startswith(_LABEL) and chosen is arrays.get(ARRAY)
        for tag in numbers.ravel().tolist()
    }
    return assemble(path, grid.points, np.arange(len(grid.points)), blocks, labels)


def _load(path: Path) -> Any:
    import meshio

    read_bytes(path, limit=1)
    reader = meshio.vtu if path.suffix.lower() == ".vtu" else meshio.vtk
    printed = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(printed),
            contextlib.redirect_stderr(printed),
            warnings.catch_warnings(action="ignore"),
        ):
            grid = reader.read(str(path))
    except MemoryError:
        raise
    # On a bad file meshio raises whatever its parsing happens to run into.
    except (Exception, SystemExit) as error:
        reason = " ".join(str(error).split())[:100] or "no details"
        raise damaged(path, f"it is no readable unstructured grid ({reason})") from None
    if "cannot handle" in " ".join(printed.getvalue().split()):
        raise not_tetrahedra(path, "voxel or other unsupported")
    return grid


def write(mesh: TaggedMesh, path: Path) -> None:
    """With the labels as field data, which meshio's writer would drop."""
    count, size = mesh.cells.shape
    numbers: dict[str, list[int]] = {}
    for tag, label in mesh.labels.items():
        numbers.setdefault(label, []).append(tag)
    parts = [
        '<?xml version="1.0"?>',
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian"'
        ' header_type="UInt64">',
        "<UnstructuredGrid><FieldData>",
        *(_array(_LABEL + label, "Int32", np.array(tags)) for label, tags in numbers.items()),
        f'</FieldData><Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{count}"><Points>',
        _array("Points", "Float64", mesh.points),
        "</Points><Cells>",
        _array("connectivity", "Int64", mesh.cells[:, np.argsort(VTK_ORDER)[:size]].ravel()),
        _array("offsets", "Int64", size * np.arange(1, count + 1)),
        _array("types", "UInt8", np.full(count, 10 if size == 4 else 24)),
        f'</Cells><CellData Scalars="{ARRAY}">',
        _array(ARRAY, "Int32", mesh.tags),
        "</CellData></Piece></UnstructuredGrid></VTKFile>\n",
    ]
    write_whole(path, "\n".join(parts))


def _array(name: str, kind: str, values: Array) -> str:
    content = values.astype(_TYPES[kind]).tobytes()
    encoded = base64.b64encode(len(content).to_bytes(8, "little") + content).decode()
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    return (
        f'<DataArray type="{kind}" Name="{html.escape(name)}" NumberOfTuples="{len(values)}"'
        f'{components} format="binary">{encoded}</DataArray>'
    )
