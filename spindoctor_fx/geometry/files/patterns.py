"""Expand lists of files, and patterns such as "cells/*.ply"."""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path

from spindoctor_fx.core.errors import InputError


def expanded(given: Path | Sequence[Path]) -> list[Path]:
    """Return the files in the order given, and those of one pattern in natural order."""
    patterns = [given] if isinstance(given, Path) else given
    files = [file for pattern in patterns for file in _matches(pattern)]
    seen: dict[str, int] = {}
    for index, file in enumerate(files):
        if seen.setdefault(os.path.realpath(file), index) != index:
            raise InputError(f"{file} is named twice; give each file once")
    return files


def _matches(path: Path) -> list[Path]:
    """Return the files that a pattern matches. A name that exists is never a pattern."""
    if os.path.lexists(path):
        return [path]
    folder = next((above for above in path.parents if os.path.lexists(above)), Path())
    pattern = str(path).removeprefix(f"{folder}{os.sep}".replace("//", "/")).replace("\\", "/")
    if not re.search(r"[*?[]", pattern):
        return [path]
    # Unlike Path's, this function passes over hidden files, such as macOS's "._cell.ply".
    names = glob.glob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207
    files = [folder / name for name in sorted(names, key=_natural) if (folder / name).is_file()]
    if not files:
        raise InputError(f"no file is named or matched by {path}; check the folder and the ending")
    return files


def _natural(name: str) -> tuple[list[str | int], str]:
    """Return the key that sorts "cell2" before "Cell10"."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name
