"""A checkpoint keeps finished work in the output folder, from which the same command goes on."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.core.spec import fingerprint
from spindoctor_fx.core.storage import (
    check_version,
    digest,
    hdf5_reader,
    hdf5_writer,
    is_sound,
    write_whole,
)
from spindoctor_fx.io import folder as layout
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.solvers.base import Echo

FORMAT_VERSION = 1

_AT_RISK = 0.05
"""Seconds of work that may wait to share a file with more, so that thousands are not made."""


@dataclass(frozen=True, eq=False)
class Record:
    """A record holds one solve. An HADC's quadratic form stands in the place of the echo's means.

    Attributes:
        mesh: The fingerprint of the discretization that it was solved on.
        final: Whether that discretization met the accuracy, and was not just a trial.
    """

    name: str
    mesh: str
    final: bool
    echo: Echo


class Checkpoint:
    """A checkpoint is the subfolder of records. Each group's first rank writes its own files."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._own = folder, folder / layout.CHECKPOINT
        self._waiting: list[Record] = []

    def open(self, case: Case, shape: str, swept: str, force: bool) -> list[Record]:
        """Return the records that answer this case. Call it only on the rank with the lock.

        `shape` and `swept` are fingerprints of the geometry, and of any values that vary.
        """
        index = self._own / "index.json"
        identity = {
            "geometry, or a file that it names,": shape,
            "tissue, or what is swept,": fingerprint(case.tissue) + swept,
            "mesh table": fingerprint(case.mesh),
            "solver table": fingerprint(case.solver, "ranks_per_group"),
            "output table": fingerprint(case.output, "eigenvalues"),
        }
        rows = acquisition_of(case.protocol).measurements
        wanted = [
            digest(
                row.unit.fingerprint,
                f"{row.b:.8e}",
                *[row.reference.fingerprint] * (row.filter is not None),
                *["powder"] * row.powder,
            )[:16]
            for row in rows
        ]
        has_work = any(self._own.glob("[!.]*.h5")) or (self._folder / layout.RESULT).exists()
        has_work |= any(self._own.glob(f"{layout.GEOMETRY}*/{layout.CHECKPOINT}/[!.]*.h5"))
        if has_work and not force and (change := _change(index, identity, wanted)):
            raise InputError(
                f"{self._folder} holds results {change}; name another folder, or overwrite them "
                "with --force (in Python, force=True)"
            )
        if force:
            layout.clear(self._folder)
            shutil.rmtree(self._own, ignore_errors=True)
        layout.prepare(self._own)
        for place in (self._folder, self._own, self._folder / layout.FIELDS):
            for scratch in place.glob(".*.partial.*"):
                scratch.unlink()
        stored = {"inputs": list(identity.values()), "measurements": wanted}
        write_whole(index, json.dumps({"format_version": FORMAT_VERSION} | stored))
        return [record for file in sorted(self._own.glob("*.h5")) for record in _read(file)]

    def add_warning(self, mesh: str, message: str) -> None:
        """Keep a warning of work on this mesh, which a later run will not do again."""
        text = json.dumps(message)
        write_whole(self._own / f"{digest(mesh)}.{digest(text)}.warning", text)

    def warnings(self, mesh: str) -> list[str]:
        """Return the warnings that runs have kept for this mesh."""
        found = []
        for file in sorted(self._own.glob(f"{digest(mesh)}.*.warning")):
            with contextlib.suppress(OSError, ValueError):
                found.append(str(json.loads(file.read_bytes())))
        return found

    def add(self, record: Record) -> None:
        """Queue a record, and write the queue once it holds enough work."""
        self._waiting.append(record)
        if sum(waiting.echo.seconds for waiting in self._waiting) >= _AT_RISK:
            self.flush()

    def flush(self) -> None:
        """Write the queued records to one new file."""
        if not self._waiting:
            return
        with hdf5_writer(self._own / f"{os.urandom(8).hex()}.h5", FORMAT_VERSION) as file:
            heads, numbers = [], []
            for record in self._waiting:
                echo = record.echo
                facts = {"name": record.name, "grid": record.mesh, "final": record.final}
                shapes = {"means": echo.means.shape, "fields": echo.fields.shape}
                heads.append(facts | shapes | {"seconds": echo.seconds, "method": echo.method})
                numbers += [echo.means.ravel(), echo.fields.ravel()]
            file.update(
                {"records": json.dumps(heads), "values": np.concatenate(numbers, dtype=complex)}
            )
        self._waiting = []


def _change(index: Path, identity: dict[str, str], wanted: Iterable[str]) -> str:
    """Say how the stored case differs, other than by lacking measurements."""
    try:
        stored = json.loads(index.read_bytes())
        version, inputs, before = (
            stored[key] for key in ("format_version", "inputs", "measurements")
        )
    except (OSError, ValueError, KeyError, TypeError):
        return "that cannot be traced to this case"
    check_version(index, version, FORMAT_VERSION)
    for (part, now), then in zip(identity.items(), inputs, strict=True):
        if now != then:
            return f"for which the {part} was different"
    lost = len(set(before) - set(wanted))
    return f"for {lost} measurements that this case does not have" if lost else ""


def _read(path: Path) -> list[Record]:
    with contextlib.suppress(InputError, ValueError), hdf5_reader(path, FORMAT_VERSION) as file:
        if is_sound(file):
            heads, values = json.loads(file["records"][()]), file["values"][()]
            shapes = [head[part] for head in heads for part in ("means", "fields")]
            ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes])
            arrays = [
                a.reshape(s) for a, s in zip(np.split(values, ends[:-1]), shapes, strict=True)
            ]
            return [
                Record(
                    h["name"], h["grid"], h["final"], Echo(means, fields, h["seconds"], h["method"])
                )
                for h, means, fields in zip(heads, arrays[::2], arrays[1::2], strict=True)
            ]
    warn(f"{path} is damaged; what it held is computed again")
    path.unlink()
    return []
