"""Compiling forms, with a cache that killed and concurrent jobs cannot spoil.

FFCx locks its cache with files that outlive a killed compile. So each process compiles in a
folder of its own, which links to the finished modules of the shared caches, and copies a new
module there only when it is whole.
"""

import atexit
import contextlib
import functools
import os
import shutil
import sysconfig
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
from mpi4py import MPI

from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.core.storage import cache_folders, write_whole

_SUFFIX = str(sysconfig.get_config_var("EXT_SUFFIX"))


def _caches() -> list[Path]:
    return cache_folders(f"forms-{dolfinx.__version__}")


@functools.cache
def _private_cache() -> Path:
    own = Path(tempfile.mkdtemp(prefix="spindoctor-fx-"))
    atexit.register(shutil.rmtree, own, ignore_errors=True)
    for cache in _caches():
        for module in cache.glob(f"[0-9]*-*{_SUFFIX}") if os.access(cache, os.R_OK) else ():
            size, _, name = module.name.partition("-")
            with contextlib.suppress(OSError):
                if size == str(module.stat().st_size):  # Loading a cut-off library would crash.
                    (own / name).symlink_to(module)
                    for mark in (".c", ".c.cached"):
                        (own / name.replace(_SUFFIX, mark)).touch()
    return own


def _publish(module: Path) -> None:
    if module.parent != _private_cache() or module.is_symlink():
        return
    content = module.read_bytes()
    for cache in _caches():
        with contextlib.suppress(OSError):
            cache.mkdir(parents=True, exist_ok=True)
            write_whole(cache / f"{len(content)}-{module.name}", content)
            return


def compile_form(form: Any, entity_maps: Sequence[Any] | None = None) -> Any:
    """Compile a UFL form to a DOLFINx form with real entries."""
    options = {"jit_options": {"cache_dir": _private_cache()}, "jit_comm": MPI.COMM_SELF}
    for last_try in (False, True):
        try:
            compiled = dolfinx.fem.form(form, dtype=np.float64, entity_maps=entity_maps, **options)
            break
        except Exception as error:  # From the loader, the compiler or the tools between them.
            if last_try:
                raise SimulationError(_explained(error)) from None
            for file in _private_cache().iterdir():
                file.unlink()
    _publish(Path(compiled.module.__file__))
    return compiled


def _explained(error: Exception) -> str:
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if not shutil.which(compiler):
        return (
            f"forms are compiled on first use, and the C compiler {compiler!r} is missing; "
            "install gcc, load its module, or name another in CC"
        )
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "forms are compiled on first use, and Python.h is missing; install python3-dev"
    return (
        f"a form could not be compiled ({str(error).strip().splitlines()[-1]}); check that "
        f"{compiler} works, and that TMPDIR has room and allows programs"
    )
