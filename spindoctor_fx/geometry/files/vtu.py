"""Writing VTK's unstructured grids."""

import base64
import html
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.storage import write_whole
from spindoctor_fx.geometry.files.elements import VTK_ORDER
from spindoctor_fx.geometry.files.tagging import ARRAY
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

LABEL = "label:"
"""What begins the name of a field array that lists the compartments with one label."""

_TYPES = {"Float64": "<f8", "Int64": "<i8", "Int32": "<i4", "UInt8": "u1"}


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
        *(_array(LABEL + label, "Int32", np.array(tags)) for label, tags in numbers.items()),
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
