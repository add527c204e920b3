"""Exchange between the cells of a segmented volume: `cell_volume.py [LABEL_VOLUME]`.

Without a file it draws cells that fill all space, in voxels that are not cubes.
"""

import sys

import numpy as np
from scipy.spatial import KDTree
from showing import say, show

import spindoctor_fx as sd

PROTOCOL = sd.Protocol(
    sequences=sd.PGSE(small_delta="5 ms", big_delta="20 ms"), b=[0, 1000, 3000], directions=3
)


def draw(count: int = 12, side: float = 16) -> sd.Image:
    """Return Voronoi cells in a cube of this side in µm."""
    voxel = np.array([0.4, 0.4, 0.8])
    centres = (np.moveaxis(np.indices(np.rint(side / voxel).astype(int)), 0, -1) + 0.5) * voxel
    seeds = np.random.default_rng(0).uniform(0, side, (count, 3))
    cells = KDTree(seeds).query(centres)[1] + 1
    return sd.Image(file=cells.T, pixel_size=voxel.tolist())  # In an array, x is the last index.


def simulate(image: sd.Image, permeability: float) -> sd.Result:
    tissue = sd.Tissue(diffusivity=2e-3, permeability=permeability)
    return sd.simulate(image, tissue, PROTOCOL, output=sd.Output(fields=True))


if __name__ == "__main__":
    volume = sd.Image(file=sys.argv[1]) if sys.argv[1:] else draw()
    closed, leaky = (simulate(volume, permeability) for permeability in (0, 5e-5))
    show(leaky, "cell_volume")
    say(
        f"exchange raises the mean ADC from {closed.adc.mean():.3g} to {leaky.adc.mean():.3g} mm²/s"
    )
