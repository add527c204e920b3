"""Read Exodus and VTK's own formats, with all their pieces, through VTK; and write .vtu."""

import base64
import contextlib
import functools
import html
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError, SimulationError, warn
from spindoctor_fx.core.storage import write_whole
from spindoctor_fx.core.textfile import decode, read_bytes
from spindoctor_fx.geometry.files.elements import VTK_ORDER, Surface, damaged
from spindoctor_fx.geometry.files.pieces import ARRAY, joined
from spindoctor_fx.geometry.files.vtk_cells import piece_of
from spindoctor_fx.geometry.files.xdmf_items import parse
from spindoctor_fx.geometry.mesh.checks import RawMesh
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_COLLECTIONS = (".pvtu", ".pvtp", ".pvd", ".vtm", ".vtmb", ".vtpd", ".vtpc")
_TEXT_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")
LABEL = "label:"
"""This prefix begins the name of a field array that lists the compartments with one label."""

_TYPES = {"Float64": "<f8", "Int64": "<i8", "Int32": "<i4", "UInt8": "u1"}


def sources(path: Path) -> list[Path]:
    """Return the file and all the pieces that it names."""
    return list(dict.fromkeys(file for file, _ in _members(path, "", ())))


def read(path: Path, tags: str | None) -> RawMesh | Surface:
    """Read and join all pieces. `tags` names the cell array with the compartments."""
    members = [m for m in _members(path, "", ()) if m[0].suffix.lower() not in _COLLECTIONS]
    files = tuple(file for file, _ in members)
    for file in files:
        _check_end(file)
    stamps = tuple((s.st_ino, s.st_size, s.st_ctime_ns) for s in map(Path.stat, files))
    labels: dict[int, str] = {}
    pieces, count = [], 0
    for (file, block), grids in zip(members, _grids(files, stamps), strict=True):
        for grid in grids:
            piece = piece_of(file, grid)
            name = " ".join(filter(None, [block, piece.block]))
            pieces.append(replace(piece, elements=piece.elements + count, block=name))
            count += len(grid["types"])
            labels |= {
                tag: label.removeprefix(LABEL).lower()
                for label, numbers in grid["fields"].items()
                if label.startswith(LABEL) and ARRAY in piece.arrays
                for tag in numbers.tolist()
            }
    _warn_of_other_pieces(path)
    found = joined(path, pieces, tags, labels)
    # The pieces of one .vtu reach us as one grid, with the nodes between them doubled.
    if isinstance(found, RawMesh) and path.suffix.lower() == ".vtu":
        return replace(found, partitioned=read_bytes(path).count(b"<Piece ") > 1)
    return found


def _members(path: Path, block: str, parents: tuple[Path, ...]) -> list[tuple[Path, str]]:
    """List a file and all that it names, each with its block. Of a series, take the first time."""
    members = [(path, block)]
    if path.suffix.lower() not in _COLLECTIONS:
        return members
    if path.resolve() in parents:
        raise InputError(f"{path} names itself among its pieces; export it again")
    entries = [
        (group, entry, name)
        for group in parse(path).iter()
        for entry in group
        if (name := entry.get("file") or entry.get("Source"))
    ]
    for index, (group, entry, name) in enumerate(entries, start=1):
        if entry.get("timestep") != entries[0][1].get("timestep"):
            continue
        if group.tag in ("Piece", "Partitions"):
            own = group.get("name") or f"block {group.get('index', '')}"
        elif group.tag in ("Block", "vtkMultiBlockDataSet"):
            own = entry.get("name") or f"block {index}"
        else:
            own = entry.get("name") or block
        members += _members(path.parent / name.replace("\\", "/"), own, (*parents, path.resolve()))
    return members


def _check_end(path: Path) -> None:
    """Refuse truncated XML, which VTK may not notice when the data are appended."""
    if b"<VTKFile" not in read_bytes(path, limit=1000):
        return
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 1000))
        if b"</VTKFile" not in file.read():
            raise damaged(path, "it does not end with </VTKFile>")


def _warn_of_other_pieces(path: Path) -> None:
    """Warn if the file is one rank's piece of a parallel mesh, which looks like a whole one."""
    if path.suffix not in (".vtu", ".vtp"):
        return
    for whole in sorted(path.parent.glob(f"*.p{path.suffix[1:]}")):
        with contextlib.suppress(InputError):
            if path in (files := sources(whole)[1:]) and len(files) > 1:
                warn(f"{path} is one of {len(files)} pieces; to read them all, give {whole.name}")
                return


@functools.lru_cache(maxsize=1)
def _grids(files: tuple[Path, ...], stamps: object) -> list[list[dict[str, Any]]]:
    """Read files in another process. A run asks several times, so the last answer is kept."""
    answers = []
    with tempfile.TemporaryDirectory() as folder:
        store = Path(folder, "answers")
        store.touch()
        plain = [_plain(file, Path(folder, f"{i}{file.suffix}")) for i, file in enumerate(files)]
        done = subprocess.run(
            [sys.executable, "-P", Path(__file__).with_name("vtk_process.py"), store],
            input=pickle.dumps(plain),
            capture_output=True,
            env=os.environ | {"HDF5_USE_FILE_LOCKING": "FALSE", "OPENBLAS_NUM_THREADS": "1"},
            check=False,
        )
        with store.open("rb") as stream, contextlib.suppress(EOFError, pickle.UnpicklingError):
            while True:
                answers.append(pickle.load(stream))
    last = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    if last.startswith(("ImportError", "ModuleNotFoundError", "OSError")):
        raise SimulationError(f"VTK, which reads {files[0]}, could not run: {last}")
    for file, answer in zip(files, [*answers, "its reader gave up"], strict=False):
        if isinstance(answer, str):
            reason = " ".join("".join(c if c.isprintable() else " " for c in answer).split())
            raise InputError(
                f"{file} cannot be read by VTK ({reason[:160]}); "
                "if it is cut short, export or copy it again"
            )
    return answers


def _plain(path: Path, copy: Path) -> Path:
    """Return the file, or a copy without the byte-order mark that VTK does not know."""
    if not read_bytes(path, limit=3).startswith(_TEXT_MARKS):
        return path
    copy.write_text(decode(read_bytes(path), path), encoding="utf-8")
    return copy


def write(mesh: TaggedMesh, path: Path) -> None:
    """Write the mesh with its labels as field data, which meshio's writer would drop."""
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
