"""Reduced models on disk, for a later run on the same mesh and tissue."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import digest, hdf5_reader, hdf5_writer, is_sound
from spindoctor_fx.physics.acquisition.encoding import Encoding, by_profile, spanned
from spindoctor_fx.solvers.base import Settings
from spindoctor_fx.solvers.modal.laboratory import LaboratorySystem
from spindoctor_fx.solvers.modal.system import ReducedSystem

if TYPE_CHECKING:
    from spindoctor_fx.solvers.modal.method import Modal

FORMAT_VERSION = 1

_ARRAYS = ("rates", "axes", "moments", "initial", "integrals")
_DENSE = 60
"""The number of gradients from which a basis was tested in directions that it was not made from."""


def _by_profile(encodings: Sequence[Encoding]) -> dict[str, list[Encoding]]:
    groups: dict[str, list[Encoding]] = {}
    for profile, group in by_profile(encodings).items():
        groups.setdefault(digest(profile.knots, profile.coefficients), []).extend(group)
    return groups


def _covers(old: Floats, encoding: Encoding) -> bool:
    """Tell whether a gradient is no stronger than an old one in the same direction."""
    old = old.reshape(len(old), -1)
    new = np.array([same.axes.ravel() for same, _ in encoding.equivalents()])
    was, now = np.linalg.norm(old, axis=1), np.linalg.norm(new[0])
    least_cosine = 0.96 if len(old) >= _DENSE else 1 - 1e-9
    return bool(((new @ old.T >= least_cosine * now * was) & (now <= was * (1 + 1e-9))).any())


@dataclass
class BasisStore:
    """Keeps the basis of one mesh and one set of coefficients.

    Attributes:
        path: The file, if there is one.
        key: A fingerprint of the mesh and the coefficients.
        writes: Whether this rank is the one that writes the file.
        last: The integrator that was made last.
    """

    path: Path | None = None
    key: str = ""
    writes: bool = False
    last: "Modal | None" = None

    def borrow(self, settings: Settings) -> "Modal | None":
        """Return the last integrator with other settings, for signals only."""
        return self.last and replace(self.last, settings=settings)

    def save(self, systems: Mapping[int, ReducedSystem], encodings: Sequence[Encoding]) -> None:
        """Write the systems of all components, with the encodings that they are good for."""
        if self.path is None or not self.writes:
            return
        with hdf5_writer(self.path, FORMAT_VERSION) as file:
            file.attrs["key"] = self.key
            for name, group in _by_profile(encodings).items():
                file[f"encodings/{name}"] = [encoding.axes for encoding in group]
            for number, system in systems.items():
                file.update({f"pieces/{number}/{name}": getattr(system, name) for name in _ARRAYS})

    def load(self, comm: MPI.Intracomm, encodings: Sequence[Encoding]) -> dict[int, ReducedSystem]:
        """Return the systems; none if they are damaged, or for other or easier problems."""
        if self.path is None:
            return {}
        systems: dict[int, ReducedSystem] = comm.bcast(
            comm.rank or self._read(self.path, encodings)
        )
        wanted = spanned(encodings)
        spans = all(np.allclose(s.axes @ s.axes.T @ wanted, wanted) for s in systems.values())
        return systems if spans else {}

    def _read(self, path: Path, encodings: Sequence[Encoding]) -> dict[int, ReducedSystem]:
        with contextlib.suppress(InputError), hdf5_reader(path, FORMAT_VERSION) as file:
            if file.attrs["key"] == self.key and is_sound(file):
                old = {name: axes[()] for name, axes in file["encodings"].items()}
                groups = _by_profile(encodings).items()
                if all(name in old and _covers(old[name], e) for name, own in groups for e in own):
                    return {
                        n: LaboratorySystem(*(file[f"pieces/{n}/{a}"][()] for a in _ARRAYS))
                        for n in sorted(map(int, file["pieces"]))
                    }
        return {}
