"""Many compartments, read by label: axons and the space around them, with the myelin left out.

The report has the outlines of the mesh over the image, and the signal and the ADC of each label.
"""

import numpy as np
from showing import say, show

import spindoctor_fx as sd


def drawing(rows: int) -> np.ndarray:
    """Draw rows × rows oval fibres as segmenters do: 255 for axons, 127 for myelin, else 0."""
    random, (y, x) = np.random.default_rng(0), np.mgrid[-20:20, -20:20] + 0.5

    def fibre() -> np.ndarray:
        (width, height), (left, top) = random.uniform(10, 16, 2), random.uniform(-3, 3, 2)
        radius = np.hypot((x - left) / width, (y - top) / height)
        return np.select([radius < 0.7, radius < 1], [255, 127])

    return np.block([[fibre() for _ in range(rows)] for _ in range(rows)])


def case(rows: int = 6) -> sd.Case:
    image = sd.Image(
        file=drawing(rows),
        pixel_size=0.1,
        labels={255: "in", 127: "out", 0: "ecs"},
        only=["in", "ecs"],
        boundary="periodic",
    )
    sequence = sd.PGSE(small_delta="10 ms", big_delta="20 ms")
    return sd.Case(
        geometry=image,
        tissue=sd.Tissue(diffusivity="2 um^2/ms", t2={"in": "80 ms", "ecs": "60 ms"}),
        protocol=sd.Protocol(sequences=sequence, b=[0, 500, 1000], directions=[(1, 0, 0)]),
    )


if __name__ == "__main__":
    say(sd.describe(case()))
    result = sd.simulate(case(), output=sd.Output(fields=True))
    show(result, "by_label")
