"""The finished blocks of voxels in a fit's folder, from which the same fit goes on."""

import contextlib
import json
import shutil
import sys
from pathlib import Path
from typing import Any

from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.storage import (
    check_version,
    hdf5_reader,
    hdf5_writer,
    is_sound,
    write_whole,
)
from spindoctor_fx.fitting import files
from spindoctor_fx.fitting.estimator import Estimates
from spindoctor_fx.io.folder import locked, prepare

FORMAT_VERSION = 1

_FOLDER = "fit_checkpoint"


def claimed(folder: Path) -> contextlib.AbstractContextManager[None]:
    """Make the folder and keep other jobs out; on Windows, which lacks that lock, only make it."""
    prepare(folder)
    return contextlib.nullcontext() if sys.platform == "win32" else locked(folder)


def occupied(folder: Path, what: str) -> InputError:
    """Return the error for a folder that holds other work."""
    return InputError(
        f"{folder} holds {what}; name another folder, or overwrite that with --force (in Python, "
        "force=True)"
    )


def read_index(path: Path) -> dict[str, Any]:
    """Return a file of fingerprints; or nothing, if it is missing or damaged."""
    try:
        stored = dict(json.loads(path.read_bytes()))
        version = int(stored.pop("format_version"))
    except (OSError, ValueError, KeyError, TypeError):
        return {}
    check_version(path, version, FORMAT_VERSION)
    return stored


def write_index(path: Path, fingerprints: dict[str, Any]) -> None:
    """Write a file of fingerprints."""
    write_whole(path, json.dumps({"format_version": FORMAT_VERSION} | fingerprints))


class Checkpoint:
    """A subfolder with a file for each finished block. Each rank writes its own blocks."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._own = folder, folder / _FOLDER

    @property
    def has_work(self) -> bool:
        """Whether the folder holds a fit, or a part of one."""
        return any(self._own.glob("[!.]*.h5")) or any(files.written(self._folder))

    def open(self, identity: dict[str, str], force: bool) -> dict[int, Estimates]:
        """Return the finished blocks by their first voxel. Call it on the rank with the lock."""
        index = self._own / "index.json"
        if force:
            for file in files.written(self._folder):
                file.unlink()
            shutil.rmtree(self._own, ignore_errors=True)
        elif self.has_work and (stored := read_index(index)) != identity:
            changed = [part for part in identity if stored.get(part) != identity[part]]
            how = f"with other {' and '.join(changed)}" if stored else "of unknown origin"
            raise occupied(self._folder, f"a fit {how}")
        prepare(self._own)
        for place in (self._folder, self._own, self._folder / files.MAPS):
            for scratch in place.glob(".*.partial.*"):
                scratch.unlink()
        write_index(index, identity)
        return dict(filter(None, map(_read, sorted(self._own.glob("*.h5")))))

    def add(self, first: int, block: Estimates) -> None:
        """Keep the block that starts at this voxel."""
        with hdf5_writer(self._own / f"{first}.h5", FORMAT_VERSION) as file:
            file.update(block | {"first": first})


def _read(path: Path) -> tuple[int, Estimates] | None:
    with contextlib.suppress(InputError, ValueError), hdf5_reader(path, FORMAT_VERSION) as file:
        if is_sound(file):
            block = {name: array[()] for name, array in file.items()}
            return int(block.pop("first")), block
    warn(f"{path} is damaged; its voxels are fitted again")
    path.unlink()
    return None
