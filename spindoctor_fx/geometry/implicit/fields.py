"""Turn regions of voxels into smooth functions, and find how finely each must be sampled."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints

_WIDTH, _REACH = 1.0, 3
"""The Gaussian has this standard deviation and this radius, in voxels."""

_LEAD = 0.12
"""At the centre of a thin voxel, its own function leads all others by at least this."""

_BOOSTS = 8
"""The weights of thin voxels are raised so many times."""

_CUBES = ((1, 1), (3, 1), (7, 2), (15, 4))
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
        boxes: By number, the slices that hold a region with the reach of the Gaussian.
    """

    def __init__(self, numbers: Ints, periodic: bool) -> None:
        from scipy.ndimage import find_objects

        self._numbers, self._periodic = numbers, periodic
        self._mode = "wrap" if periodic else "reflect"
        self._tight = dict(enumerate(find_objects(numbers), 1))
        self.boxes = {
            n: tuple(map(self._wider, box, numbers.shape)) for n, box in self._tight.items()
        }

    def _wider(self, side: slice, length: int) -> slice:
        start, stop = side.start - _REACH - 1, side.stop + _REACH + 1
        if self._periodic and (start < 0 or stop > length):
            return slice(0, length)
        return slice(max(start, 0), min(stop, length))

    def _mask(self, number: int) -> Array:
        return np.asarray(self._numbers[self.boxes[number]] == number)

    def is_drawn_box(self, number: int) -> bool:
        """Tell whether a region is bounded by a few wide planes, which are then not steps."""
        mask = self._numbers[self._tight[number]] == number
        others = ((1, 2), (0, 2), (0, 1))
        planes = 2 + max(np.diff(mask, axis=a).any(axis=others[a]).sum() for a in range(3))
        return bool(planes <= 4 and sorted(mask.shape)[1] >= 2 * planes)

    def coarseness(self) -> Ints:
        """Return for each voxel how often the lattice's spacing may double. It is 0 if thin."""
        from scipy.ndimage import label, maximum_filter, minimum_filter

        result = np.zeros(self._numbers.shape, np.int8)
        for number, box in self.boxes.items():
            mask = allowed = self._mask(number)
            for half, slack in _CUBES:
                core = minimum_filter(mask, 2 * half + 1, mode=self._mode)
                if not core.any():
                    break
                allowed = allowed & maximum_filter(core, 2 * (half + slack) + 1, mode=self._mode)
                if half == 1:  # Short necks are close to thick parts, but must not be lost.
                    thick = maximum_filter(core, 3, mode=self._mode)
                    allowed &= thick | ~maximum_filter(mask & ~allowed, 3, mode=self._mode)
                    if label(mask & (thick | ~allowed))[1] > label(mask)[1]:
                        allowed = thick
                result[box] += allowed
        return result

    def fields(self, order: list[int], thin: Array, spacing: Floats) -> Iterator[Field]:
        """Yield for each region a function that is negative where it beats all later ones.

        Each region has its indicator function, smoothed by a Gaussian. That alone would erase
        thin parts, so their voxels gain weight until they hold their own centres.
        """
        from scipy.ndimage import gaussian_filter

        weights = np.ones(self._numbers.shape, np.float32)
        smooth: dict[int, Floats] = {}
        stale = set(order)
        for _ in range(_BOOSTS):
            own, rival = np.zeros((2, *weights.shape), np.float32)
            for number in order:
                box, mask = self.boxes[number], self._mask(number)
                if number in stale:
                    smooth[number] = gaussian_filter(
                        weights[box] * mask, _WIDTH, mode=self._mode, radius=_REACH
                    )
                np.copyto(own[box], smooth[number], where=mask)
                np.maximum(rival[box], smooth[number], out=rival[box], where=~mask)
            lack = np.where(thin, np.maximum(rival + _LEAD - own, 0), 0)
            weights += 2.5 * lack
            if not (stale := set(np.unique(self._numbers[lack > 0]).tolist())):
                break
        later = np.full(weights.shape, 0.01, np.float32)
        for number in reversed(order):
            box, values = self.boxes[number], smooth[number]
            values += lack[box] * self._mask(number)
            smooth[number] = later[box] - values
            np.maximum(later[box], values, out=later[box])
        for number in order:
            yield Field(self.boxes[number], smooth.pop(number), spacing, self._periodic)
