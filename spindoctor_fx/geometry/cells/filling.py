"""Fill a part of a periodic box with random cells."""

import math
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.cells.packing import Packing

_MOST_CELLS = 100_000  # A box that holds more is probably in the wrong unit.


def volumes(radii: Floats, dimension: int) -> Floats:
    """Return the areas of disks or the volumes of balls."""
    return np.asarray(np.pi * (1 if dimension == 2 else 4 / 3) * radii**dimension)


@dataclass(frozen=True)
class Radii:
    """A distribution of radii between two limits: uniform, or `gamma` with (shape, scale)."""

    least: float
    greatest: float
    gamma: tuple[float, float] | None

    def draw(self, random: np.random.Generator, count: int) -> Floats:
        """Draw `count` radii, in µm."""
        from scipy.special import gammainc, gammaincinv

        if self.gamma is None:
            return random.uniform(self.least, self.greatest, count)
        shape, scale = self.gamma
        # A cell so much smaller than the rest holds no water to speak of, and cannot be meshed.
        limits = np.array([self.least or 0.02 * shape * scale, self.greatest])
        low, high = gammainc(shape, limits / scale)
        if high - low < 1e-6:
            raise InputError(
                f"gives radii around {shape * scale:g} µm, and none from rmin to rmax; change one",
                "geometry.gamma_scale",
            )
        return np.asarray(scale * gammaincinv(shape, random.uniform(low, high, count)))

    def filling(self, random: np.random.Generator, volume: float, dimension: int) -> Floats:
        """Draw as many radii as fill this volume, and scale them within the limits to hit it."""
        from scipy.optimize import brentq

        count = volume / volumes(self.draw(random, 1000), dimension).mean()
        if count > _MOST_CELLS:
            raise InputError(
                f"holds about {count:.1g} cells, more than {_MOST_CELLS:,}; check the units",
                "geometry.box",
            )
        radii = self.draw(random, 100 + 3 * math.ceil(count))
        radii = radii[: 1 + np.abs(np.cumsum(volumes(radii, dimension)) - volume).argmin()]

        def scaled(factor: float) -> Floats:
            return np.clip(factor * radii, self.least, self.greatest)

        def excess(factor: float) -> float:
            return float(volumes(scaled(factor), dimension).sum() - volume)

        low, high = 0.5, 2.0
        if excess(low) * excess(high) >= 0:
            return scaled(low if excess(low) >= 0 else high)
        return scaled(brentq(excess, low, high))


def _pushed_apart(packing: Packing, gap: float) -> tuple[Packing, float]:
    """Reduce the sum of squared overlaps among neighbours. Return the packing and that sum."""
    from scipy.optimize import minimize

    count, unit = len(packing.radii), float(packing.radii.mean())
    cell, image = packing.neighbours(gap + unit)[0].T
    other = image % count
    shifts = packing.images.centres[image] - packing.centres[other]
    wanted = packing.radii[cell] + packing.radii[other] + gap

    def energy(flat: Floats) -> tuple[float, Floats]:
        centres = unit * flat.reshape(count, -1)
        arms = centres[cell] - centres[other] - shifts
        apart = np.linalg.norm(arms, axis=1)
        overlaps = np.maximum(wanted - apart, 0) / unit
        slopes = [np.bincount(cell, -4 * overlaps * arm / apart, count) for arm in arms.T]
        return float(overlaps @ overlaps), np.ravel(slopes, "F")

    options = {"maxiter": 150, "ftol": 1e-14, "gtol": 1e-9}
    best = minimize(
        energy, packing.centres.ravel() / unit, jac=True, method="L-BFGS-B", options=options
    )
    return _centred(unit * best.x.reshape(count, -1), packing), float(best.fun)


def _centred(centres: Floats, like: Packing) -> Packing:
    assert like.box is not None
    return Packing(centres - np.round(centres / like.box) * like.box, like.radii, like.box)


def fill(random: np.random.Generator, radii: Floats, box: Floats, gap: float) -> Packing:
    """Scatter the cells, and push them apart until all have this gap between them."""
    if 2 * radii.max() + gap > box.min():
        raise InputError(
            f"a cell of radius {radii.max():.3g} µm and its gap do not fit in a box of side "
            f"{box.min():.3g} µm; use a larger box, more cells, or a smaller rmax or dmin",
            "geometry.ecs",
        )
    padded = volumes(radii + gap / 2, len(box)).sum() / box.prod()
    # A few cells jam by bad luck; many, only when they are too dense.
    for _ in range(1 + min(200 // len(radii), 30) if padded < 1 else 0):
        packing = Packing(random.uniform(-box / 2, box / 2, (len(radii), len(box))), radii, box)
        energies = [math.inf] * 3
        while len(energies) < 200:
            packing, energy = _pushed_apart(packing, gap + 0.002 * float(radii.mean()))
            if not len(packing.neighbours(gap)[0]):
                return packing
            if len(energies) > 8 and energy > 0.99 * energies[-3] > 0:
                break
            energies.append(energy)
    fraction = volumes(radii, len(box)).sum() / box.prod()
    raise InputError(
        f"the cells do not fit: they take {fraction:.2f} of the box, and {padded:.2f} with their "
        f"gaps, where random ones jam at about {0.83 if len(box) == 2 else 0.63}; use a smaller "
        "dmin or volume_fraction",
        "geometry.ecs",
    )
