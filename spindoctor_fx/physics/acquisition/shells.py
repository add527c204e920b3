"""Group measurements into shells: those of one sequence and about one b-value."""

from collections.abc import Iterator

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints

UNWEIGHTED_B = 50.0
"""Up to this b-value in s/mm², a scanner's measurement counts as one at b = 0, as in DIPY."""

_GAP = (15.0, 0.05)
"""Shells are this many s/mm² apart, and this part of b. Scanners round b to 5 or 10 s/mm², and
their imaging gradients change it by a few percent."""

_WIDEST = 3
"""The greatest width of a shell, in gaps. It keeps a fine ramp of b-values from being one."""

_SHAPES = 0.1
"""The difference in some eigenvalue of the b-tensor over b, from which shapes are different."""


def _by_b(members: Ints, b: Floats) -> Iterator[Ints]:
    """Split measurements, which are in the order of b, at their widest gaps."""
    left = [members] if len(members) else []
    while left:
        own = b[members := left.pop()]
        allowed = np.maximum(_GAP[0], _GAP[1] * own)
        gaps = np.diff(own) / allowed[:-1]
        if np.ptp(own) <= _WIDEST * allowed[0] and (gaps <= 1).all():
            yield members
        else:
            cut = int(gaps.argmax()) + 1
            left += [members[cut:], members[:cut]]


def _by_shape(members: Ints, tensors: Floats | None) -> Iterator[Ints]:
    """Separate linear, planar and spherical encodings, which may share a Pulseq file's timing."""
    if tensors is None:
        yield members
        return
    shapes = np.linalg.eigvalsh(tensors[members])
    shapes /= shapes.sum(axis=1, keepdims=True)
    while len(members):
        alike = np.abs(shapes - shapes[0]).max(axis=1) < _SHAPES
        yield members[alike]
        members, shapes = members[~alike], shapes[~alike]


def _is_product(b: Floats, directions: Floats) -> bool:
    """Tell whether each b-value comes with every direction, as in a case's own lists."""
    b, directions = b[b > 0], directions[b > 0].round(9) + 0
    pairs = np.unique(np.column_stack([b, directions]), axis=0)
    return len(pairs) == len(np.unique(b)) * len(np.unique(directions, axis=0))


def find_shells(
    sequence: Ints, b: Floats, directions: Floats, tensors: Floats | None = None
) -> list[Ints]:
    """Return the indices of each shell's measurements, by sequence and then by b.

    `tensors` are their b-tensors. Where each b-value has the same directions, it is exact and is
    a shell of its own.
    """
    shells: list[Ints] = []
    for number in np.unique(sequence):
        own = np.flatnonzero(sequence == number)
        own = own[np.argsort(b[own], kind="stable")]
        parts: list[Ints]
        if _is_product(b[own], directions[own]):
            unweighted, rest = own[b[own] == 0], own[b[own] > 0]
            parts = np.split(rest, np.flatnonzero(np.diff(b[rest])) + 1)
        else:
            unweighted, rest = own[b[own] <= UNWEIGHTED_B], own[b[own] > UNWEIGHTED_B]
            parts = list(_by_b(rest, b))
        shells += [unweighted, *(shell for part in parts for shell in _by_shape(part, tensors))]
    return [np.sort(members) for members in shells if len(members)]
