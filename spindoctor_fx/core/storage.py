"""Write files that are either whole or absent, and that state their format version."""

import contextlib
import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.core.errors import InputError


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, which replaces it once it is safely on disk."""
    scratch = path.with_name(f".{path.stem}.{os.urandom(4).hex()}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise OSError(error.errno, f"cannot be written: {reason}", str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_whole(path: Path, content: str | bytes | memoryview) -> None:
    """Write text, as UTF-8, or bytes, atomically."""
    with atomic(path) as scratch:
        scratch.write_bytes(content.encode() if isinstance(content, str) else content)


def cache_folders(name: str) -> list[Path]:
    """Return the folders of this name in the user's caches, the preferred one first."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    tops = [os.environ.get("SPINDOCTOR_FX_CACHE"), Path(home, "spindoctor-fx")]
    return [Path(top, name).absolute() for top in tops if top]


def check_version(path: Path, found: Any, newest: int) -> None:
    """Refuse a file that is not ours, or that a later release wrote."""
    if found is None:
        raise InputError(f"{path} was not written by SpinDoctor-FX")
    if int(found) > newest:
        raise InputError(
            f"{path} has format version {found}, and this release reads up to {newest}; "
            "upgrade SpinDoctor-FX"
        )


@contextlib.contextmanager
def hdf5_writer(path: Path, version: int) -> Iterator[Any]:
    """Yield an HDF5 file to fill in memory, since HDF5 can crash when the disk fills under it."""
    import h5py

    with h5py.File(os.urandom(8).hex(), "w", driver="core", backing_store=False) as file:
        file.attrs["format_version"] = version
        yield file
        file.attrs["contents"] = contents(file)
        file.flush()
        image = file.id.get_file_image()
    write_whole(path, image)


@contextlib.contextmanager
def hdf5_reader(path: Path, newest: int) -> Iterator[Any]:
    """Open an HDF5 file of ours, which many ranks may read at once."""
    import h5py

    try:
        with h5py.File(path, "r", locking=False) as file:
            check_version(path, file.attrs.get("format_version"), newest)
            yield file
    except (OSError, KeyError, RuntimeError):
        raise InputError(f"{path} is missing or damaged; run the case again") from None


def contents(file: Any) -> str:
    """Return a fingerprint of an HDF5 file's arrays, whose damage HDF5 itself does not notice."""
    found: list[str] = []
    file.visititems(
        lambda name, item: found.append(digest(name, item[()] if hasattr(item, "shape") else ""))
    )
    return digest(*found)


def is_sound(file: Any) -> bool:
    """Tell whether the arrays of an HDF5 file still have their stored fingerprint."""
    return bool(file.attrs["contents"] == contents(file))


def digest(*things: object) -> str:
    """Return a fingerprint of arrays, of the content of files, and of the text of anything else."""
    summary = hashlib.sha256()
    for thing in things:
        if isinstance(thing, Path):
            with thing.open("rb") as file:
                summary.update(hashlib.file_digest(file, "sha256").digest())
        elif isinstance(thing, np.ndarray):
            summary.update(repr(thing.shape).encode())
            summary.update(np.ascontiguousarray(thing).data)
        elif isinstance(thing, np.generic):
            summary.update(thing.tobytes())
        else:
            summary.update(repr(thing).encode() + b"\0")
    return summary.hexdigest()[:32]


def rounded(values: Any) -> tuple[str, Any]:
    """Return numbers for `digest` without their last digits, in which machines differ."""
    scale = float(np.abs(values).max(initial=0))
    return f"{scale:.8e}", np.round(values / (scale or 1) * 1e8 + 0.123).astype("<i8")
