"""The files that VTK reads for us: its own formats, with all their pieces, and Exodus."""

import contextlib
import functools
import os
import pickle
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from spindoctor_fx.core.errors import InputError, SimulationError, warn
from spindoctor_fx.core.textfile import decode, read_bytes
from spindoctor_fx.geometry.files.elements import damaged
from spindoctor_fx.geometry.files.pieces import joined
from spindoctor_fx.geometry.files.surface import Surface
from spindoctor_fx.geometry.files.tagging import ARRAY
from spindoctor_fx.geometry.files.vtk_cells import piece_of
from spindoctor_fx.geometry.files.vtu import LABEL
from spindoctor_fx.geometry.files.xdmf_items import parse
from spindoctor_fx.geometry.mesh.checks import RawMesh

_COLLECTIONS = (".pvtu", ".pvtp", ".pvd", ".vtm", ".vtmb", ".vtpd", ".vtpc")
_TEXT_MARKS = (b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")


def sources(path: Path) -> list[Path]:
    return list(dict.fromkeys(file for file, _ in _members(path, "", ())))


def read(path: Path, tags: str | None) -> RawMesh | Surface:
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
    """VTK stops parsing XML at the appended data, and may not notice that their end is missing."""
    if b"<VTKFile" not in read_bytes(path, limit=1000):
        return
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 1000))
        if b"</VTKFile" not in file.read():
            raise damaged(path, "it does not end with </VTKFile>")


def _warn_of_other_pieces(path: Path) -> None:
    """A parallel program writes a file for each rank, and each looks like a whole mesh."""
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
    """VTK does not know the byte-order mark that an editor may add, so give it a copy without."""
    if not read_bytes(path, limit=3).startswith(_TEXT_MARKS):
        return path
    copy.write_text(decode(read_bytes(path), path), encoding="utf-8")
    return copy
