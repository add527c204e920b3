"""Mesh many random label images in 2D, and report every one whose mesh is at fault."""

import time

import numpy as np
from scipy import ndimage

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.bisection import within_half_a_period
from spindoctor_fx.geometry.mesh.pinches import without_pinches
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness

KINDS = ("noise", "blobs", "voronoi", "checkerboard", "lines", "nested")


def random_pixels(kind: str, random: np.random.Generator) -> np.ndarray:
    shape = random.integers(6, 30 if kind in ("noise", "checkerboard") else 70, 2)
    y, x = np.indices(shape) + 0.5
    z = x + 1j * y
    centres = random.random((random.integers(2, 25), 2)) * shape[::-1] @ [1, 1j]
    if kind == "noise":
        return random.integers(0, random.integers(2, 5), shape)
    if kind == "blobs":
        field = ndimage.gaussian_filter(
            random.normal(size=shape), random.uniform(0.7, 4), mode="wrap"
        )
        return np.digitize(field, np.quantile(field, np.sort(random.random(random.integers(1, 4)))))
    if kind == "voronoi":
        return np.abs(z[..., None] - centres).argmin(axis=2)
    if kind == "checkerboard":
        turned = z * np.exp(1j * random.choice([0, 0, random.random()])) / random.integers(1, 9)
        return (np.floor(turned.real) + np.floor(turned.imag)).astype(int) % random.integers(2, 4)
    pixels = np.zeros(shape, int)
    for centre in centres[:8]:
        if kind == "lines":
            across = ((z - centre) * np.exp(1j * np.pi * random.random())).real
            pixels[np.abs(across) < random.uniform(0.35, 1.1)] = random.integers(1, 3)
        else:
            radius = random.uniform(4, 16)
            for value in range(1, random.integers(3, 5)):
                pixels[np.abs(z - centre) < radius] = value
                radius -= random.uniform(0.8, 3)
    return pixels


def random_image(seed: int) -> sd.Image:
    """Any of the kinds, with square pixels or not, smooth or not, and with any frame."""
    random = np.random.default_rng(seed)
    return sd.Image(
        file=random_pixels(KINDS[seed % len(KINDS)], random),
        pixel_size=random.uniform(0.05, 1) * np.array([1, random.choice([1, 1, 0.4, 1.3, 3])]),
        boundary=random.choice(["wall", "periodic"]),
        smooth=random.random() < 0.85,
    )


def inspect(image: sd.Image) -> tuple[list[str], dict[str, float]]:
    """Return the faults of an image's mesh, and its figures."""
    shape = shape_of(image)
    # Reading goes on to cut pinches with needles, which the angles here are not meant to judge.
    mesh, size = shape._load(Fineness()), shape.frame()[1]  # noqa: SLF001
    cut = without_pinches(within_half_a_period(mesh))
    corners = (mesh.points @ [1, 1j])[mesh.cells]
    forth, back = np.roll(corners, -1, axis=1) - corners, np.roll(corners, 1, axis=1) - corners
    angles = np.angle(back / forth, deg=True)
    areas = (back * forth.conj()).imag[:, 0] / 2
    counts = np.bincount(shape.regions.ravel())[1:]
    lack = np.abs(
        np.bincount(mesh.tags, areas, len(counts) + 1)[1:] / shape.spacing.prod() - counts
    )

    edges = np.sort(mesh.cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1)
    edges, uses = np.unique(edges, axis=0, return_counts=True)
    ends = mesh.points[edges]
    framed = ((ends == 0).all(axis=1) | (ends == size).all(axis=1)).any(axis=1)
    sides = [
        [sorted(mesh.points[mesh.points[:, axis] == at, 1 - axis]) for at in (0, size[axis])]
        for axis in (0, 1)
    ]
    # A triangle lies within a pixel or two of the pixels of its own region.
    places = (mesh.points[mesh.cells].mean(axis=1) / shape.spacing).astype(int)
    padded = np.pad(shape.regions, 2)
    near = [padded[tuple((places + step).T)] == mesh.tags for step in np.ndindex(5, 5)]
    checks = {
        "inverted triangles": areas.min() > 0,
        "gaps or overlaps": abs(areas.sum() / size.prod() - 1) < 1e-9,
        "not conforming": np.array_equal(uses, np.where(framed, 1, 2)),
        "opposite sides differ": image.boundary == "wall" or all(a == b for a, b in sides),
        "a region is missing": len(mesh.labels) == len(counts),
        "a region is misplaced": np.any(near, axis=0).all(),
        "wrong areas": np.all(lack <= np.maximum(0.002 * counts, 0.3)),
        "pinches are left": without_pinches(cut) is cut and cut.labels == mesh.labels,
        "cutting pinches spoils it": abs(cell_volumes(cut).sum() / size.prod() - 1) < 1e-9,
        "flat triangles": angles.min() > 2 and angles.max() < 170,
    }
    figures = {
        "area error in pixels": lack.max(),
        "largest angle": angles.max(),
        "least angle": angles.min(),
        "vertices": len(mesh.points),
    }
    return [fault for fault, passed in checks.items() if not passed], figures


def random_sections(count: int = 200) -> None:
    start, rows, failed = time.process_time(), [], 0
    for seed in range(count):
        try:
            faults, figures = inspect(random_image(seed))
            rows.append(figures)
        except (sd.InputError, sd.SimulationError) as error:
            faults, figures = [str(error)], {}
        if faults:
            failed += 1
            print(f"seed {seed} ({KINDS[seed % len(KINDS)]}): {'; '.join(faults)}", figures)
    print(f"{failed} of {count} images failed, in {time.process_time() - start:.0f} s")
    for name in rows[0]:
        least, median, most = np.quantile([row[name] for row in rows], [0, 0.5, 1])
        print(f"{name}: {least:.3g} to {most:.3g}, median {median:.3g}")


def main() -> None:
    random_sections()
