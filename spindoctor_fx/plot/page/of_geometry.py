"""Choose the pictures of the geometry, for a result or for a case that is not solved."""

from collections import Counter
from functools import partial

from spindoctor_fx.plot import overlay, scenes
from spindoctor_fx.plot.page import tables
from spindoctor_fx.plot.page.blocks import Block, Picture, Table
from spindoctor_fx.plot.subject import Subject
from spindoctor_fx.result import Result


def geometry_blocks(subject: Subject) -> list[Block]:
    """Return the pictures and the tables of the geometry. Packed cylinders are drawn flat."""
    source, kind, blocks = subject.source, subject.keys["kind"], list[Block]()
    scene = partial(Picture, scene=True)
    flat = True if subject.cylinders and kind == "cells" else None
    if kind == "image":
        draw = partial(overlay.outlines, subject)
        caption = "The walls of the mesh over the pixels that they were made from."
        blocks.append(Picture("outlines", draw, "Outlines over the image", caption))
    if kind in ("layers", "cells", "shapes"):
        caption = "The round cells, before any bend or twist."
        blocks.append(scene("cells", partial(scenes.cells, source), "Cells", caption))
    if isinstance(source, Result) and not source.run["elements"]:
        return [*blocks, tables.labels(source.dataset), tables.compartments(source.dataset)]
    walls = "The compartments' surfaces. Cells that hide others are cut open."
    draw = partial(scenes.surfaces, subject, flat=flat)
    blocks.append(scene("surfaces", draw, "Walls and membranes", walls))
    draw = partial(scenes.mesh, subject, flat=flat)
    if not isinstance(source, Result):
        counts = Counter(subject.mesh.labels.values())
        columns = {"label": list(counts), "compartments": list(counts.values())}
        caption = "The first mesh of a run, before any refinement."
        return [*blocks, scene("mesh", draw, "Mesh", caption), Table("Labels", columns)]
    caption = "The elements of the mesh. A cross-section may be drawn as one layer of prisms."
    blocks.append(scene("mesh", draw, "Mesh", caption))
    if "magnetization" in source.dataset:
        caption = (
            "Its real part at the greatest b and the last time. fields/ has all that was kept."
        )
        draw = partial(scenes.magnetization, source, flat=flat)
        blocks.append(scene("magnetization", draw, "Magnetization", caption))
    return [*blocks, tables.labels(source.dataset), tables.compartments(source.dataset)]
