"""An `Arrangement` says which bodies lie within which, and what each compartment is called."""

from collections.abc import Sequence

import numpy as np

from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.primitives.bodies import Body
from spindoctor_fx.geometry.primitives.contact import parted, relation


class Arrangement:
    """Bodies, of which the smaller one takes any space that two share.

    Attributes:
        bodies: The bodies, by index. Those that met another in a point or a line are shrunk.
        shrunk: The indices of those.
        order: The indices by falling volume, so that each body takes its space from earlier ones.
        hosts: For each body, the earlier ones that it takes space from.
        parents: For each body that lies wholly within others, the smallest of those.
        crossing: Whether any body lies partly within another.
    """

    def __init__(self, bodies: Sequence[Body]) -> None:
        self.bodies, self.shrunk, self.crossing = list(bodies), list[int](), False
        self.order = sorted(range(len(bodies)), key=lambda i: -float(f"{bodies[i].volume:.9g}"))
        self.hosts: list[list[int]] = [[] for _ in bodies]
        self.parents: dict[int, int] = {}
        centres = np.array([bodies[index].centre for index in self.order])
        reaches = np.array([bodies[index].reach for index in self.order])
        for rank, index in enumerate(self.order):
            distances = np.linalg.norm(centres[:rank] - centres[rank], axis=1)
            near = np.flatnonzero(distances < 1.01 * (reaches[:rank] + reaches[rank]))
            self._place(index, [self.order[other] for other in near])

    def _place(self, index: int, larger: list[int]) -> None:
        given = body = self.bodies[index]
        for other in larger:
            alike = abs(given.volume / self.bodies[other].volume - 1) < 1e-6
            if alike and relation(given, self.bodies[other]) == "within":
                raise InputError(
                    f"is the same as shape {min(index, other) + 1}; remove one, or give it "
                    "another centre or size",
                    f"geometry.shape[{max(index, other) + 1}]",
                )
            body = parted(body, self.bodies[other])
        if body is not given:
            self.bodies[index] = body
            self.shrunk.append(index)
        for other in larger:
            if (found := relation(body, self.bodies[other])) != "apart":
                self.hosts[index].append(other)
            if found == "within":
                self.parents[index] = other
            self.crossing |= found == "crossing"

    def default_labels(self) -> list[str]:
        """Label the bodies by their nesting, so that concentric ones are labelled as layers are."""
        levels = [1] * len(self.bodies)
        for index in reversed(self.order):
            if (parent := self.parents.get(index)) is not None:
                levels[parent] = max(levels[parent], levels[index] + 1)
        labels = ["out"] * len(levels)
        for index in self.order:
            if index not in self.parents:
                labels[index] = "ecs" if levels[index] > 2 else "out"
            elif levels[index] == 1 and labels[self.parents[index]] != "ecs":
                labels[index] = "in"
        return labels
