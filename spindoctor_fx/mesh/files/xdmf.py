"""XDMF, with the tags beside the cells (meshio) or in a grid of their own (DOLFINx)."""

import contextlib
import html
import io
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from spindoctor_fx.arrays import Array, Ints
from spindoctor_fx.errors import InputError
from spindoctor_fx.mesh.checks import RawMesh
from spindoctor_fx.mesh.facets import number_rows
from spindoctor_fx.mesh.files.elements import (
    VTK_ORDER,
    Block,
    assemble,
    damaged,
    no_tetrahedra,
    not_tetrahedra,
    run_of,
)
from spindoctor_fx.mesh.files.tagging import ARRAY, choose_tags
from spindoctor_fx.mesh.files.xdmf_items import array_of, file_of, parse
from spindoctor_fx.mesh.tagged import TaggedMesh
from spindoctor_fx.storage import atomic

_TETRAHEDRA = {"tetrahedron": 4, "tetrahedron_10": 10, "tet_10": 10}
_LOWER = ("poly", "edge", "tri", "quad")
# In a mixed topology, by code: the nodes of tetrahedra, and of cells that are passed over.
_MIXED_TETRAHEDRA = {6: 4, 38: 10}
_MIXED_LOWER = {4: 3, 5: 4, 34: 3, 35: 9, 36: 6, 37: 8}
_MIXED_COUNTED = (1, 2, 3)


def sources(path: Path) -> list[Path]:
    files = (file_of(path, item) for item in parse(path).iter("DataItem"))
    return [path, *dict.fromkeys(file for file in files if file and file.is_file())]


def read(path: Path, tags: str | None) -> RawMesh:
    grids = [(grid, _tetrahedra(path, grid)) for grid in parse(path).iter("Grid")]
    solid = [(grid, *found) for grid, found in grids if found]
    if not solid:
        raise no_tetrahedra(path)
    main, elements, nodes = solid[0]
    if (geometry := main.find("Geometry")) is None:
        raise InputError(f"{path} has no Geometry of its own; write mesh and tags to one file")
    points = array_of(path, geometry)
    arrays: dict[str, Array] = {}
    for grid, own_elements, own_nodes in solid:
        rows = np.arange(len(nodes)) if grid is main else _match(path, nodes, own_nodes)
        for name, values in _attributes(path, grid, own_elements).items():
            # NaN marks the cells that a grid of tags leaves out.
            arrays[name] = values[rows] if rows.min() >= 0 else np.append(values, np.nan)[rows]
    chosen = choose_tags(path, arrays, tags)
    block = Block(
        elements,
        nodes[:, VTK_ORDER[: nodes.shape[1]]],
        np.zeros(len(nodes)) if chosen is None else chosen,
    )
    raw = assemble(path, points, np.arange(len(points)), [block], _labels(main))
    if len(cells := np.flatnonzero(np.isnan(raw.tags))):
        raise raw.fault(cells, "has no tag; give every cell its compartment number")
    return raw


def _tetrahedra(path: Path, grid: Element) -> tuple[Ints, Ints] | None:
    """The numbers and the nodes of a grid's tetrahedra, if it has any."""
    if (topology := grid.find("Topology")) is None:
        return None
    kind = (topology.get("TopologyType") or topology.get("Type") or "untyped").lower()
    if kind.startswith(_LOWER):
        return None
    if kind != "mixed" and kind not in _TETRAHEDRA:
        raise not_tetrahedra(path, kind)
    stream = array_of(path, topology).ravel().astype(np.int64)
    if kind == "mixed":
        return _among_mixed(path, stream)
    if not len(stream) or len(stream) % _TETRAHEDRA[kind]:
        raise damaged(path, "its Topology does not hold whole tetrahedra")
    nodes = stream.reshape(-1, _TETRAHEDRA[kind])
    return np.arange(len(nodes)), nodes


def _among_mixed(path: Path, stream: Ints) -> tuple[Ints, Ints] | None:
    elements, nodes, count = [], [], 0
    while len(stream):
        code = int(stream[0])
        if code in _MIXED_COUNTED:
            run = run_of(stream, 2 + max(0, int(stream[1:2].clip(max=len(stream)).sum())), marks=2)
        elif size := _MIXED_TETRAHEDRA.get(code) or _MIXED_LOWER.get(code):
            run = run_of(stream, 1 + size, marks=1)
        else:
            raise not_tetrahedra(path, "hexahedral, prism or other")
        if not len(run):
            raise damaged(path, "its Topology ends within a cell")
        if code in _MIXED_TETRAHEDRA:
            elements.append(count + np.arange(len(run)))
            nodes.append(run[:, 1:])
        stream, count = stream[run.size :], count + len(run)
    if len({part.shape[1] for part in nodes}) > 1:
        raise InputError(f"{path} mixes 4-node and 10-node tetrahedra; export it with one order")
    return (np.concatenate(elements), np.concatenate(nodes)) if nodes else None


def _match(path: Path, cells: Ints, others: Ints) -> Ints:
    """For each cell, the row of `others` with the same corners, or -1."""
    corners = np.sort(np.vstack([cells[:, :4], others[:, :4]]), axis=1)
    own, theirs = np.split(number_rows(corners), [len(cells)])
    if not np.isin(theirs, own).all():
        raise InputError(f"{path} holds several meshes; write one mesh with its tags to a file")
    rows = np.full(len(corners), -1)
    rows[theirs] = np.arange(len(others))
    return rows[own]


def _attributes(path: Path, grid: Element, elements: Ints) -> dict[str, Array]:
    """The scalar cell arrays of a grid, at its tetrahedra."""
    arrays = {}
    for attribute in grid.findall("Attribute"):
        if attribute.get("Center") != "Cell":
            continue
        name, values = attribute.get("Name", ""), array_of(path, attribute)
        if values.shape[1:] in ((), (1,)):
            if values.size <= elements[-1]:
                raise damaged(path, f"the array {name!r} has fewer values than there are cells")
            arrays[name] = values.ravel()[elements]
    return arrays


def _labels(grid: Element) -> dict[int, str]:
    """Names of volumes, in the form that meshio has for them."""
    with contextlib.suppress(ElementTree.ParseError, ValueError, KeyError):
        entries = ElementTree.fromstring(grid.findtext("Information", "").strip())
        return {int(e.text or ""): e.attrib["key"].lower() for e in entries if e.get("dim") == "3"}
    return {}


def write(mesh: TaggedMesh, path: Path) -> None:
    """With the arrays in an .h5 file of the same name."""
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
