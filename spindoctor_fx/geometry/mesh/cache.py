"""Keep the meshes of surfaces and morphologies between runs, in the user's cache folder.

An entry is written atomically and starts with a checksum, so no lock is needed. Whatever cannot
be read or written is passed over, and the mesh is then simply made.
"""

import contextlib
import hashlib
import io
import json
import os
import re
import time
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from spindoctor_fx._version import __version__
from spindoctor_fx.core.errors import noting_warnings, warn
from spindoctor_fx.core.storage import cache_folders, digest, write_whole
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.mesher import MESHER_VERSION

type Made = tuple[TaggedMesh, bool]
"""A mesh, and whether its shape depends on the fineness that was asked for."""

MOST_BYTES = 2**29
"""Beyond this size, which holds some 200 neurons, the entries that were used longest ago go."""

_ABANDONED = 86_400
"""A partial entry that is so many seconds old is that of a killed job."""

_ENTRY = re.compile(r"[0-9a-f]{32}\.cached")
_PARTIAL = re.compile(r"\.[0-9a-f]{32}\.[0-9a-f]+\.partial\.cached")


def cached_mesh(
    path: Path, sources: Sequence[Path], keys: Sequence[object], make: Callable[[], Made]
) -> Made:
    """Return what `make` returns, and give its warnings, even if an earlier run did the work.

    Args:
        path: The file that the warnings name.
        sources: The files on whose content the mesh depends.
        keys: All else that it depends on.
        make: The function that meshes the files.
    """
    if (name := _name(sources, keys)) is None:
        return make()
    for folder in _folders():
        if found := _read(folder / name):
            made, first_path, messages = found
            for message in messages:
                rest = message.removeprefix(first_path)
                warn(message if rest == message else f"{path}{rest}")
            return made
    with noting_warnings() as messages:
        made = make()
    if _name(sources, keys) == name:  # Else the files were changed meanwhile.
        _write(name, _packed(made, str(path), messages))
    return made


def _folders() -> list[Path]:
    own = os.environ.get("SPINDOCTOR_FX_MESH_CACHE")
    return [Path(own)] if own else cache_folders("meshes")


def _name(sources: Sequence[Path], keys: Sequence[object]) -> str | None:
    """Return the name of the entry, or None if a file is one that its reader must explain."""
    meshers = [d.version for n in ("gmsh", "manifold3d") for d in metadata.distributions(name=n)]
    with contextlib.suppress(OSError):
        if all(source.is_file() for source in sources):
            return f"{digest(*sources, *keys, MESHER_VERSION, __version__, meshers)}.cached"
    return None


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _packed(made: Made, path: str, messages: list[str]) -> bytes:
    (mesh, fitted), content = made, io.BytesIO()
    period = [] if mesh.period is None else mesh.period.tolist()
    notes = json.dumps([list(mesh.labels.items()), fitted, path, messages, *period])
    for array in (mesh.points, mesh.cells, mesh.tags, np.array(notes)):
        np.save(content, array, allow_pickle=False)
    return content.getvalue()


def _read(entry: Path) -> tuple[Made, str, list[str]] | None:
    try:
        stored = entry.read_bytes()
    except OSError:
        return None
    checksum, content = stored[:32], stored[32:]
    if checksum != _checksum(entry.name, content):
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)
    stream = io.BytesIO(content)
    points, cells, tags, notes = (np.load(stream, allow_pickle=False) for _ in range(4))
    labels, fitted, path, messages, *period = json.loads(notes.item())
    mesh = TaggedMesh(points, cells, tags, dict(labels), np.array(period) if period else None)
    return (mesh, fitted), path, messages


def _write(name: str, content: bytes) -> None:
    for folder in _folders() if len(content) < MOST_BYTES / 2 else ():
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            write_whole(folder / name, _checksum(name, content) + content)
            _trim(folder)
            return


def _trim(folder: Path) -> None:
    """Remove the oldest entries beyond `MOST_BYTES`, and no file that is not one of ours."""
    entries = []
    for file in folder.iterdir():
        with contextlib.suppress(OSError):  # Another job may be trimming too.
            if _ENTRY.fullmatch(file.name):
                status = file.stat()
                entries.append((status.st_mtime, status.st_size, file))
            elif _PARTIAL.fullmatch(file.name) and time.time() - file.stat().st_mtime > _ABANDONED:
                file.unlink()
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                file.unlink()
