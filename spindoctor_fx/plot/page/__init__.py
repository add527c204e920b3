"""The report is one page that needs no other file, with its figures also as PNG files."""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from spindoctor_fx._version import __version__
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError, SimulationError, warn
from spindoctor_fx.core.markup import Html, element, joined
from spindoctor_fx.core.runtime.libraries import world
from spindoctor_fx.core.storage import atomic, write_whole
from spindoctor_fx.io.folder import FIGURES, REPORT, prepare
from spindoctor_fx.io.overview import Overview
from spindoctor_fx.plot.page import contents
from spindoctor_fx.plot.page.blocks import Block, Picture, Sections, Table, bullets
from spindoctor_fx.plot.page.style import STYLE
from spindoctor_fx.result import Result, check_sweep, writes

_NAMES = (
    "signal powder directions directions_[2-9] exchange time_dependence adc adc_sequences "
    "adc_surface labels derivatives eigenvalues modes outlines cells surfaces mesh magnetization "
    "waveform waveform_[2-9] timing sweep sweep_maps"
)
"""The figures that an earlier report may have left, which must not be taken for this one's."""

_OPTIONAL = ("cells", "adc_surface")
"""Most results lack what these figures show, so their absence needs no word."""

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def _figure(picture: Picture, folder: Path, missing: list[str]) -> Html:
    """Draw a picture into its file, and return any figure. If it cannot be drawn, note why."""
    file = folder / f"{picture.name}.png"
    file.unlink(missing_ok=True)
    try:
        with atomic(file) as scratch:
            getattr(picture.draw(scratch), "close", bool)()
    except InputError as error:  # The result does not have what this figure shows.
        if picture.name == "outlines":
            warn(f"the outlines over the image are left out: {error}")
        if picture.shown and picture.name not in _OPTIONAL:
            missing.append(f"The figure of the {picture.title.lower()} is left out: {error}.")
        return Html()
    except SimulationError as error:
        warn(str(error))
        missing.append(f"The figure of the {picture.title.lower()} is left out: {error}.")
        return Html()
    return picture.html(file) if picture.shown else Html()


def _rendered(blocks: list[Block], folder: Path, missing: list[str]) -> Iterator[Html]:
    """Yield the HTML of blocks. Pictures that follow each other share rows."""
    for are_pictures, run in itertools.groupby(blocks, lambda block: isinstance(block, Picture)):
        parts = joined(
            _figure(block, folder, missing)
            if isinstance(block, Picture)
            else (block.html() if isinstance(block, Table) else block)
            for block in run
        )
        yield element("div", parts, class_="figures") if are_pictures and parts else parts


def _page(title: str, sections: Sections, folder: Path) -> str:
    missing: list[str] = []
    bodies = {name: joined(_rendered(own, folder, missing)) for name, own in sections.items()}
    if missing:
        others = bodies.get(contents.LEFT_OUT, Html())
        bodies[contents.LEFT_OUT] = joined([bullets(missing, "warnings"), others])
    places = {name: name.partition(" (")[0].lower().replace(" ", "-") for name in bodies}
    links = (element("a", name, href=f"#{places[name]}") for name in bodies if bodies[name])
    heading = (element("h1", title), element("p", f"A report by SpinDoctor-FX {__version__}"))
    parts = [
        element("section", element("h2", name), body, id=places[name])
        for name, body in bodies.items()
        if body
    ]
    lines = [
        '<!doctype html><html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>SpinDoctor-FX report</title><style>{STYLE}</style></head><body>",
        element("header", *heading, element("nav", *links)),
        "<main>",
        *parts,
        "</main></body></html>\n",
    ]
    return "\n".join(lines)


def report(result: Result | Case | xr.Dataset, folder: str | os.PathLike[str]) -> Path:
    """Write a self-contained page, and its figures as files.

    The page says what was simulated, how accurately and with which warnings. It has the charts
    that suit the protocol, tables, and a paragraph of methods.

    Args:
        result: The result or the sweep to report; or a case, which is then meshed but not solved.
        folder: The folder for `report.html` and `figures/`. Only rank 0 writes there.

    Returns:
        The path of the page.

    Examples:
        >>> result = sd.simulate(case, solver=sd.Solver(method="analytical"))
        >>> "a cylinder of radius 4 µm" in sd.plot.report(result, "out").read_text(encoding="utf-8")
        True
    """
    page, figures, comm = Path(folder) / REPORT, Path(folder) / FIGURES, world()
    if not ((comm is None or comm.rank == 0) if isinstance(result, Case) else writes(result)):
        return page
    if isinstance(result, Case):
        title, sections = "Preview of a diffusion MRI simulation", contents.of_case(result)
    elif isinstance(result, xr.Dataset):
        check_sweep(result)
        title, sections = "Sweep of diffusion MRI simulations", contents.of_points(Overview(result))
    else:
        title, sections = "Diffusion MRI simulation", contents.of_run(result)
    prepare(figures)
    for file in [file for name in _NAMES.split() for file in figures.glob(f"{name}.png")]:
        file.unlink()
    write_whole(page, _page(title, sections, figures))
    return page
