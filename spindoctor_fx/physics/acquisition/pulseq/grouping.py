"""Rewind what imaging leaves at each echo, and group the waveforms that share a timing."""

from collections.abc import Hashable, Iterator
from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.physics.acquisition.profile import Profile
from spindoctor_fx.physics.acquisition.pulseq.compression import weighted_q
from spindoctor_fx.physics.acquisition.pulseq.echoes import Echo
from spindoctor_fx.physics.acquisition.pulseq.pathways import SMALL_RESIDUE
from spindoctor_fx.physics.acquisition.pulseq.timeline import MOST_CORNERS
from spindoctor_fx.physics.acquisition.shells import UNWEIGHTED_B

REWINDING = 100.0
"""The µs before the echo in which the residue is rewound: short, but at a scanner's amplitude."""

_MOST_TIMINGS = 500  # Each shot is compared with every timing, so this bounds the time to read.


def by_timing(path: Path, echoes: list[Echo]) -> Iterator[tuple[list[Echo], Profile]]:
    """Yield the echoes of each sequence, and their waveforms as three channels each."""
    greatest = max(echo.gradient.integral.knot_peak for echo in echoes)
    groups: dict[tuple[Hashable, bool], list[Echo]] = {}
    for echo in echoes:
        residue = np.linalg.norm(echo.gradient.integral.coefficients[-1].sum(axis=0))
        imaging = bool(residue <= max(echo.extent, SMALL_RESIDUE * greatest))
        groups.setdefault((echo.gradient.timing, imaging), []).append(echo)
    for (_, imaging), group in groups.items():
        duration, stored = group[0].gradient.timing
        recalled = stored[-1][1] if stored else 0
        start = round(duration - min(REWINDING, (duration - recalled) / 10), 3)
        knots = np.unique(np.concatenate([[start], *(echo.gradient.knots for echo in group)]))
        if len(knots) * len(group) > MOST_CORNERS // 4:
            raise InputError(
                f"{path} has {len(group)} different shots of {len(knots)} corners, over "
                f"{MOST_CORNERS // 4:,} in all; write fewer shots, such as one for each direction"
            )
        terms = np.stack([echo.gradient.linear_on(knots).coefficients for echo in group], axis=2)
        if imaging:
            # Reconstruction undoes the phase exp(-i q·x) of a place in k-space, as a rewinder does.
            residues = np.tensordot(np.diff(knots), terms[:, 0], 1)
            terms[knots[:-1] >= start, 0] -= residues / (duration - start)
        for members in _by_shape(Profile(knots, terms.reshape(len(terms), 2, -1))):
            waveforms = Profile(knots, terms[:, :, members].reshape(len(terms), 2, -1), stored)
            yield [group[member] for member in members], waveforms


def _by_shape(waveforms: Profile) -> list[list[int]]:
    """Separate waveforms of one echo time whose diffusion gradients differ in timing.

    From the strongest down, each joins the group whose first member's time courses explain its
    q(t), with or without the gradients that all have in common.
    """
    count = waveforms.channels // 3
    q = weighted_q(waveforms).reshape(count, 3, -1)
    b = np.sum(q**2, axis=(1, 2))
    if b.max() <= UNWEIGHTED_B:
        return [list(range(count))]
    terms = waveforms.coefficients.reshape(-1, 2, count, 3)
    varies = np.ptp(terms[:, :, b > UNWEIGHTED_B], axis=2).any(axis=1)[:, None, None]
    own = Profile(waveforms.knots, (terms * varies).reshape(-1, 2, 3 * count))
    views = np.stack([q, weighted_q(own).reshape(q.shape)], axis=1)
    groups: list[list[int]] = []
    unweighted: list[tuple[list[int], int]] = []
    bases: list[Floats] = []
    # The first term tells Δ = 30 ms from 32 ms; the second lets imaging vary between the shots.
    allowed = 0.001 * b + min(1.0, 0.1 + (float(b.min()) if b.min() <= UNWEIGHTED_B else 0))
    for index in np.lexsort([-b.round(3), b <= UNWEIGHTED_B]).tolist():
        view = views[index]
        totals = np.sum(view**2, axis=(1, 2))
        left = [np.min(totals - np.sum((view @ basis) ** 2, axis=(1, 2))) for basis in bases]
        if b[index] <= UNWEIGHTED_B:
            # An image without a diffusion gradient fits any group: it joins its neighbours.
            fitting = [groups[i] for i in np.flatnonzero(np.subtract(left, min(left)) < 0.1)]
            gaps = [np.abs(np.subtract(group, index + 0.25)).min() for group in fitting]
            unweighted.append((fitting[int(np.argmin(gaps))], index))
        elif left and min(left) <= allowed[index]:
            groups[int(np.argmin(left))].append(index)
        elif len(groups) == _MOST_TIMINGS:
            raise InputError(f"one echo time has over {_MOST_TIMINGS} timings; split the file")
        else:
            _, sizes, courses = np.linalg.svd(view, full_matrices=False)
            bases.append(np.swapaxes(courses * (sizes > 0.1 * sizes[:, :1])[..., None], 1, 2))
            groups.append([index])
    for group, index in unweighted:
        group.append(index)
    return [sorted(group) for group in groups]
