"""Turn regions of voxels into smooth functions, and find how finely each must be sampled."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints

_WIDTH, _NARROWEST, _WIDEST = 1.2, 0.9, 1.8
"""The Gaussian's standard deviation is so many mean voxels, within these limits along any axis.
The values gave the truest areas of drawn balls."""

_REACH = 4
"""The Gaussian is cut off at so many voxels."""

_FIRM = 0.72
"""A part is thin unless its smoothed indicator function reaches this nearby."""

_LEAD = 1.25
"""At the centre of a thin voxel, its own function exceeds all others by this factor."""

_BOOSTS = 6
"""The weights of thin voxels are raised so many times."""

_CUBES = ((1, 1), (5, 1), (10, 2), (20, 4))
"""The lattice may be 2, 4, 8 and 16 voxels wide where cubes of these half widths, inside a
region, come so close to all of its voxels."""

type Box = tuple[slice, ...]


@dataclass(frozen=True, eq=False)
class Field:
    """A function that is negative in a region, and is given on a box of voxels around it."""

    box: Box
    values: Floats
    spacing: Floats
    periodic: bool

    def __call__(self, points: Floats) -> Floats:
        from scipy.ndimage import map_coordinates

        index = points / self.spacing - [side.start + 0.5 for side in self.box]
        mode = "grid-wrap" if self.periodic else "nearest"
        values = map_coordinates(self.values, index.T, float, order=1, mode=mode)
        beyond = ((index < -0.501) | (index > np.array(self.values.shape) - 0.499)).any(axis=1)
        return np.where(beyond, 1.0, np.where(np.abs(values) < 1e-6, 0, values))


class Regions:
    """A volume of regions, numbered from 1 without gaps.

    Attributes:
        numbers: The region of each voxel.
        spacing: The size of a voxel in µm.
        periodic: Whether the volume repeats.
        boxes: By number, the slices that hold a region with the reach of the Gaussian.
    """

    def __init__(self, numbers: Ints, spacing: Floats, periodic: bool) -> None:
        from scipy.ndimage import find_objects

        self.numbers, self.spacing, self.periodic = numbers, spacing, periodic
        self._widths = np.clip(_WIDTH * np.cbrt(spacing.prod()) / spacing, _NARROWEST, _WIDEST)
        self._mode = "wrap" if periodic else "reflect"
        self._tight = dict(enumerate(find_objects(numbers), 1))
        self.boxes = {
            n: tuple(map(self._wider, box, numbers.shape)) for n, box in self._tight.items()
        }

    def _wider(self, side: slice, length: int) -> slice:
        start, stop = side.start - _REACH - 1, side.stop + _REACH + 1
        if self.periodic and (start < 0 or stop > length):
            return slice(0, length)
        return slice(max(start, 0), min(stop, length))

    def _mask(self, number: int) -> Array:
        return np.asarray(self.numbers[self.boxes[number]] == number)

    def _smoothed(self, values: Array) -> Floats:
        from scipy.ndimage import gaussian_filter

        result = gaussian_filter(
            values, self._widths, output=np.float32, mode=self._mode, radius=_REACH
        )
        return np.asarray(result)

    def is_drawn_box(self, number: int) -> bool:
        """Tell whether a region is bounded by a few wide planes, which are then not steps."""
        mask = self.numbers[self._tight[number]] == number
        others = ((1, 2), (0, 2), (0, 1))
        planes = 2 + max(np.diff(mask, axis=a).any(axis=others[a]).sum() for a in range(3))
        return bool(planes <= 4 and sorted(mask.shape)[1] >= 2 * planes)

    def coarseness(self) -> Ints:
        """Return for each voxel how often the lattice's spacing may double. It is 0 if thin."""
        from scipy.ndimage import label, maximum_filter, minimum_filter

        result = np.zeros(self.numbers.shape, np.int8)
        for number, box in self.boxes.items():
            mask = allowed = self._mask(number)
            for half, slack in _CUBES:
                core = minimum_filter(mask, 2 * half + 1, mode=self._mode)
                if half == 1 and core.any():
                    core &= self._smoothed(mask) > _FIRM
                if not core.any():
                    break
                allowed = allowed & maximum_filter(core, 2 * (half + slack) + 1, mode=self._mode)
                if half == 1:  # Short necks are close to thick parts, but must not be lost.
                    thick = maximum_filter(core, 3, mode=self._mode)
                    allowed &= thick | ~maximum_filter(mask & ~allowed, 3, mode=self._mode)
                    pieces, count = label(mask & (thick | ~allowed))
                    if count > 1:
                        cut_off = (pieces > 0) & (
                            pieces != np.bincount(pieces.ravel())[1:].argmax() + 1
                        )
                        allowed &= thick | ~maximum_filter(cut_off, 5, mode=self._mode)
                result[box] += allowed
        return result

    def fields(self, order: list[int], thin: Array) -> Iterator[Field]:
        """Yield for each region a function that is negative where it beats all later ones.

        Each region has its indicator function, smoothed by a Gaussian. That alone would erase
        thin parts, so their voxels gain weight until they hold their own centres.
        """
        weights = np.ones(self.numbers.shape, np.float32)
        lack = np.zeros_like(weights)
        smooth: dict[int, Floats] = {}
        stale = set(order)
        for boost in range(_BOOSTS):
            own, rival = np.zeros((2, *weights.shape), np.float32)
            for number in order:
                box, mask = self.boxes[number], self._mask(number)
                if number in stale:
                    smooth[number] = self._smoothed(weights[box] * mask)
                np.copyto(own[box], smooth[number], where=mask)
                np.maximum(rival[box], smooth[number], out=rival[box], where=~mask)
            if boost == 0:
                gains = 0.8 / own[thin].clip(0.02)
            lack[thin] = np.maximum(_LEAD * rival[thin] + 0.02 - own[thin], 0)
            weights[thin] += gains * lack[thin]
            if not (stale := set(np.unique(self.numbers[lack > 0]).tolist())):
                break
        later = np.full(weights.shape, 0.01, np.float32)
        for number in reversed(order):
            box, values = self.boxes[number], smooth[number]
            values += lack[box] * self._mask(number)
            smooth[number] = later[box] - values
            np.maximum(later[box], values, out=later[box])
        for number in order:
            yield Field(self.boxes[number], smooth.pop(number), self.spacing, self.periodic)
