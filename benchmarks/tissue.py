"""Segmented images and free shapes at default settings, in the clocks of `defaults`."""

import spindoctor_fx as sd
from benchmarks.defaults import report
from benchmarks.harness import PGSE, WATER, data_file
from benchmarks.organelles import organelles

SHELLS = sd.Protocol(sequences=PGSE, b=[1000, 2000, 3000], directions=30)


def rat() -> sd.Case:
    file = data_file("images/sub-rat3_sample-data9_SEM_seg-axonmyelin-manual.png")
    image = sd.Image(file=file, labels={255: "in", 127: "out", 0: "ecs"})
    return sd.Case(geometry=image, tissue=WATER, protocol=SHELLS)


def ovule() -> sd.Case:
    image = sd.Image(file=data_file("images/sample_ovule.h5"))
    return sd.Case(geometry=image, tissue=WATER.replace(permeability=1e-5), protocol=SHELLS)


def main() -> None:
    report("the rat's axons, myelin and ECS", rat(), 1)
    report("the ovule, with exchange", ovule(), 1)
    report("60 organelles", organelles(), 1)
