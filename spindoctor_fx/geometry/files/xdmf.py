"""Read and write XDMF, with the tags beside the cells (meshio) or in their own grid (DOLFINx)."""

import contextlib
import html
import io
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import atomic
from spindoctor_fx.geometry.files.elements import VTK_ORDER, Faces, Surface, damaged
from spindoctor_fx.geometry.files.pieces import ARRAY, Piece, as_triangles, form_section, joined
from spindoctor_fx.geometry.files.xdmf_items import (
    array_of,
    cells_of,
    declared_type,
    file_of,
    parse,
    points_of,
    resolved,
)
from spindoctor_fx.geometry.mesh.checks import RawMesh
from spindoctor_fx.geometry.mesh.facets import number_rows
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


def sources(path: Path) -> list[Path]:
    """Return the file and those that hold its arrays."""
    files = (file_of(path, item) for item in parse(path).iter("DataItem"))
    return [path, *dict.fromkeys(file for file in files if file and file.is_file())]


def read(path: Path, tags: str | None) -> RawMesh | Surface:
    """Read and join all grids. `tags` names the attribute with the compartments."""
    grids = [
        (grid, cells_of(path, grid), spatial) for grid, spatial in _grids(resolved(path), False)
    ]
    if any(len(cells.nodes) for _, cells, _ in grids):
        grids = [found for found in grids if len(found[1].nodes)]
    placed = [
        replace(cells, points=points_of(path, geometry))
        for grid, cells, _ in grids
        if not len(cells.nodes) and cells.faces and (geometry := grid.find("Geometry")) is not None
    ]
    dimension = 2 if form_section(path, placed) else 3
    pieces: list[Piece] = []
    points: Floats = np.empty((0, 3))
    labels: dict[int, str] = {}
    for grid, cells, is_spatial in grids:
        if not len(cells.nodes) and not cells.faces:
            continue
        if (geometry := grid.find("Geometry")) is None and not pieces:
            raise InputError(f"{path} has no Geometry of its own; write mesh and tags to one file")
        before, points = points, points if geometry is None else points_of(path, geometry)
        cells = replace(cells, points=points)
        cells = as_triangles(path, cells) if dimension == 2 else cells
        arrays = _attributes(path, grid, cells.elements) if len(cells.nodes) else {}
        labels |= _labels(grid, dimension)
        if not pieces or is_spatial:
            block = grid.get("Name", "") if len(grids) > 1 else ""
            pieces.append(replace(cells, arrays=arrays, block=block))
        elif not np.array_equal(points, before):
            raise _several(path)
        elif len(cells.nodes):
            rows = _match(path, pieces[-1].nodes, cells.nodes)
            for name, values in arrays.items():
                # NaN marks the cells that a grid of tags leaves out.
                padded = values if rows.min() >= 0 else np.append(values, np.nan)
                pieces[-1].arrays[name] = padded[rows]
        else:
            pieces[-1].faces.extend(_other_faces(pieces[-1].faces, cells.faces))
    return joined(path, pieces, tags, labels)


def _grids(owner: Element, is_spatial: bool) -> Iterator[tuple[Element, bool]]:
    """Yield each grid of cells, and whether it is a piece of a collection in space.

    Of a series in time, only the first is taken.
    """
    children = [child for child in owner if child.tag in ("Domain", "Grid")]
    if owner.get("CollectionType") == "Temporal":
        children = children[:1]
    elif owner.get("GridType") in ("Collection", "Tree"):
        is_spatial = True
    if owner.find("Topology") is not None and not children:
        yield owner, is_spatial
    for child in children:
        yield from _grids(child, is_spatial)


def _other_faces(known: list[Faces], faces: list[Faces]) -> list[Faces]:
    """Leave out the faces that are known already, as those of a grid of tags are."""
    seen = {frozenset(face) for block in known for face in block.nodes.tolist()}
    return [
        replace(block, nodes=block.nodes[[frozenset(f) not in seen for f in block.nodes.tolist()]])
        for block in faces
    ]


def _several(path: Path) -> InputError:
    return InputError(f"{path} holds several meshes; write one mesh with its tags to a file")


def _match(path: Path, cells: Ints, others: Ints) -> Ints:
    """Return for each cell the row of `others` with the same corners, or -1."""
    count = 3 if cells.shape[1] in (3, 6) else 4
    corners = np.sort(np.vstack([cells[:, :count], others[:, :count]]), axis=1)
    own, theirs = np.split(number_rows(corners), [len(cells)])
    if not np.isin(theirs, own).all():
        raise _several(path)
    rows = np.full(len(corners), -1)
    rows[theirs] = np.arange(len(others))
    return rows[own]


def _attributes(path: Path, grid: Element, elements: Ints) -> dict[str, Array]:
    """Return the scalar cell arrays of a grid, at its tetrahedra."""
    arrays = {}
    for attribute in grid.findall("Attribute"):
        name = attribute.get("Name", "")
        if attribute.get("Center") == "Cell":
            values = array_of(path, attribute)
            # In text, DOLFINx gives no type. Its functions have a Time, and its tags have none.
            if grid.find("Time") is not None and not any(map(declared_type, attribute)):
                values = values.astype(np.float64)
        elif attribute.get("ElementDegree") == "0":
            # A checkpoint of DOLFIN lists each cell's degrees of freedom, and then their values.
            dofs, vector = (array_of(path, attribute, index).ravel() for index in (0, 1))
            if len(dofs) != len(np.unique(elements)) or dofs.min() < 0 or dofs.max() >= len(vector):
                continue
            values = vector[dofs.astype(np.int64)]
        else:
            continue
        if values.shape[1:] in ((), (1,)):
            if values.size <= elements.max():
                raise damaged(path, f"the array {name!r} has fewer values than there are cells")
            arrays[name] = values.ravel()[elements]
    return arrays


def _labels(grid: Element, dimension: int) -> dict[int, str]:
    """Return the names of regions, which are stored in meshio's form."""
    with contextlib.suppress(ElementTree.ParseError, ValueError, KeyError):
        entries = ElementTree.fromstring(grid.findtext("Information", "").strip())
        return {
            int(e.text or ""): e.attrib["key"].lower()
            for e in entries
            if e.get("dim") == str(dimension)
        }
    return {}


def write(mesh: TaggedMesh, path: Path) -> None:
    """Write the mesh, with its arrays in an .h5 file of the same name."""
    import h5py

    count, size = mesh.cells.shape
    store = path.with_suffix(".h5")
    arrays: dict[str, Array] = {
        "geometry": mesh.points.astype(np.float64),
        "topology": mesh.cells[:, np.argsort(VTK_ORDER)[:size]].astype(np.int64),
        ARRAY: mesh.tags.astype(np.int32)[:, None],
    }
    # Built in memory: HDF5 can crash when the disk fills under it.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        file.update(arrays)
    geometry, topology, tags = (_item(store, name, values) for name, values in arrays.items())
    labels = "".join(
        f'<map key="{html.escape(label)}" dim="3">{tag}</map>' for tag, label in mesh.labels.items()
    )
    kind = "Tetrahedron" if size == 4 else "Tetrahedron_10"
    text = f"""<?xml version="1.0"?>
<Xdmf Version="3.0"><Domain><Grid Name="mesh" GridType="Uniform">
<Information Name="Information" Value="{len(mesh.labels)}"><![CDATA[<main>{labels}</main>]]>\
</Information>
<Geometry GeometryType="XYZ">{geometry}</Geometry>
<Topology TopologyType="{kind}" NumberOfElements="{count}" NodesPerElement="{size}">
{topology}</Topology>
<Attribute Name="{ARRAY}" AttributeType="Scalar" Center="Cell">{tags}</Attribute>
</Grid></Domain></Xdmf>
"""
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
        with atomic(store) as store_scratch:
            store_scratch.write_bytes(image.getvalue())


def _item(store: Path, name: str, values: Array) -> str:
    rows, columns = values.shape
    return (
        f'<DataItem DataType="{"Float" if values.dtype.kind == "f" else "Int"}" '
        f'Precision="{values.itemsize}" Dimensions="{rows} {columns}" Format="HDF">'
        f"{html.escape(store.name)}:/{name}</DataItem>"
    )
