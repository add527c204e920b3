"""Finding the solves that an earlier run has finished, and recording new ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from mpi4py import MPI

from spindoctor_fx.core.progress import Progress
from spindoctor_fx.io.checkpoint import Checkpoint, Record
from spindoctor_fx.physics.acquisition.encoding import Encoding
from spindoctor_fx.solvers.base import Echo

HADC = " the HADC"


@dataclass(eq=False)
class Cache:
    """The solves of one model at one point of a sweep. By default it is empty and keeps nothing.

    Attributes:
        records: What earlier runs have stored, by name. The rank that asks first needs them.
        mesh: The fingerprint of the discretization.
        portable: Whether a signal that was good enough on another mesh still is. That holds for
            the sizing rules of generated shapes, but not for a mesh that was refined for one set
            of measurements, nor for what earlier releases accepted with a weaker estimate.
        scope: The prefix of names that tells the points of a sweep apart.
        purpose: The suffix of names for auxiliary solves; empty for the measurements.
        offered: Echoes that this run has found already, by the fingerprints of their encodings.
        reused: The number of measurements that `find` took from an earlier run.
    """

    store: Checkpoint | None = None
    records: Mapping[str, Sequence[Record]] = field(default_factory=dict)
    progress: Progress = field(default_factory=lambda: Progress(False))
    mesh: str = ""
    portable: bool = False
    scope: str = ""
    purpose: str = ""
    offered: Mapping[str, Echo] = field(default_factory=dict)
    reused: int = field(default=0, init=False)

    def _name(self, encoding: Encoding) -> str:
        if self.purpose == HADC:
            return f"{self.scope}hadc {encoding.profile.fingerprint}"
        return self.scope + encoding.fingerprint + self.purpose

    def _stored(self, encoding: Encoding) -> Echo | None:
        """Return a stored echo. Fields and low b-values must come from this very mesh."""
        portable = self.portable and self.purpose in ("", HADC)
        for same, conjugated in encoding.equivalents():
            usable = [
                record
                for record in self.records.get(self._name(same), ())
                if record.mesh == self.mesh
                or (portable and record.final and not len(record.echo.fields))
            ]
            if usable:
                echo = max(usable, key=lambda record: (record.mesh == self.mesh, record.mesh)).echo
                return echo.conjugate() if conjugated else echo
        return None

    def find(self, world: MPI.Intracomm, encodings: Sequence[Encoding]) -> dict[int, Echo]:
        """Return the known echoes by their index, with their fields on rank 0. It is collective."""
        known, reused = {}, 0
        for index, encoding in enumerate(encodings if world.rank == 0 else ()):
            if self.records and (echo := self._stored(encoding)):
                known[index], reused = echo, reused + bool(encoding.b)
            elif self.offered and (echo := self.offered.get(encoding.fingerprint)):
                known[index] = echo
                self.add(encoding, echo, 1)
        light = {index: echo.without_fields() for index, echo in known.items()}
        light, self.reused = world.bcast((light, reused))
        if self.reused and not self.purpose:
            self.progress.say(f"{self.reused} solves are taken from the earlier run")
        return dict(light | known)

    def add_warning(self, message: str) -> None:
        """Record a warning of meshing or of the measurements, for a run that reuses them."""
        if self.store is not None and not self.purpose:
            self.store.add_warning(self.mesh, message)

    def warnings(self) -> list[str]:
        """Return the warnings that were recorded for this mesh."""
        return self.store.warnings(self.mesh) if self.store else []

    def add(self, encoding: Encoding, echo: Echo, done: float) -> None:
        """Record an echo, with which the part `done` of this group's work is finished."""
        if self.store is not None:
            self.store.add(Record(self._name(encoding), self.mesh, True, echo))
            if done > 1 - 1e-12:
                self.store.flush()
        self.progress.advance(done)
