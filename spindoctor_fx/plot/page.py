"""The report has every figure that a result allows, as PNG files and on one page."""

import base64
import html
import os
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError, SimulationError, warn
from spindoctor_fx.core.runtime.libraries import world
from spindoctor_fx.core.storage import atomic, write_whole
from spindoctor_fx.io.casefile import to_toml
from spindoctor_fx.io.folder import FIGURES, REPORT, prepare
from spindoctor_fx.plot import charts, overlay, scenes, sweep_page
from spindoctor_fx.plot.subject import Subject
from spindoctor_fx.result import Result, writes

_TITLES = {
    "signal": "Signal",
    "labels": "By label",
    "adc": "ADC by compartment",
    "adc_surface": "ADC by direction",
    "magnetization": "Magnetization",
    "outlines": "Outlines over the image",
    "cells": "Cells",
    "surfaces": "Walls and membranes",
    "mesh": "Mesh",
    "waveform": "Gradient",
    "timing": "Timing",
}
_STYLE = """
body { font: 16px/1.4 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(20rem, 1fr)); gap: 1.5rem }
figure { margin: 0 } figcaption { font-weight: 600 } img { width: 100% }
pre { background: #f4f4f4; padding: 1rem; overflow-x: auto; max-height: 40rem }
"""


def _figures(source: Result | Case) -> dict[str, Callable[[Path], Any]]:
    """Return the function that draws each figure into a file. Packed cylinders are drawn flat."""
    subject = Subject(source)
    flat = True if subject.cylinders and subject.keys["kind"] == "cells" else None
    calls = [partial(draw, subject, flat=flat) for draw in (scenes.surfaces, scenes.mesh)]
    calls.append(partial(scenes.cells, source))
    if subject.keys["kind"] == "image":
        calls.append(partial(overlay.outlines, subject))
    if isinstance(source, Case):
        _ = subject.mesh  # A fault of the case is an error, and not a reason to leave figures out.
    else:
        draws = [charts.signal, charts.adc, scenes.adc_surface, charts.waveform, charts.timing]
        draws += [charts.labels] * (source.by_label.sizes["label"] > 1)
        calls += [partial(draw, source) for draw in draws]
        calls.append(partial(scenes.magnetization, source, flat=flat))
    return {call.func.__name__: call for call in calls}


def _is_root() -> bool:
    return (comm := world()) is None or comm.rank == 0


def _without_pixels(case: str) -> str:
    """Shorten the text of a case that holds its image as an array."""
    return re.sub(r'zlib = "[^"]{200,}"', 'zlib = "..."', case)


def _texts(source: Result | Case) -> dict[str, str]:
    if isinstance(source, Case):
        return {"Case": _without_pixels(to_toml(source))}
    facts = "\n".join(f"{key}: {value}" for key, value in source.run.items())
    case = _without_pixels(source.dataset.attrs["case"])
    return {"Results": str(source), "Case": case, "Run": facts}


def report(result: Result | Case | xr.Dataset, folder: str | os.PathLike[str]) -> Path:
    """Write every figure that a result allows, and a self-contained page that shows them.

    Args:
        result: The result or the sweep to draw; or a case, which is then meshed but not solved.
        folder: The folder for `report.html` and `figures/`. Only rank 0 writes there.

    Returns:
        The path of the page.

    Examples:
        >>> result = sd.simulate(case, solver=sd.Solver(method="analytical"))
        >>> "ADC by compartment" in sd.plot.report(result, "out").read_text(encoding="utf-8")
        True
    """
    page, figures = Path(folder) / REPORT, Path(folder) / FIGURES
    if not (_is_root() if isinstance(result, Case) else writes(result)):
        return page
    if isinstance(result, xr.Dataset):
        (draws, titles), texts = sweep_page.figures(result), sweep_page.texts(result)
        texts["Case"] = _without_pixels(texts["Case"])
    else:
        draws, titles, texts = _figures(result), _TITLES, _texts(result)
    prepare(figures)
    pictures = []
    for name, title in titles.items():
        file = figures / f"{name}.png"
        file.unlink(missing_ok=True)
        if name not in draws:
            continue
        try:
            with atomic(file) as scratch:
                getattr(draws[name](scratch), "close", bool)()
        except InputError as error:  # The result does not have what this figure shows.
            if name == "outlines":
                warn(f"the outlines over the image are left out: {error}")
            continue
        except SimulationError as error:
            warn(str(error))
            continue
        data = base64.b64encode(file.read_bytes()).decode()
        pictures.append(
            f"<figure><figcaption>{title}</figcaption>"
            f'<img alt="{title}" src="data:image/png;base64,{data}"></figure>'
        )
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>SpinDoctor-FX report</title><style>{_STYLE}</style>",
        f"<h1>SpinDoctor-FX report</h1><main>{''.join(pictures)}</main>",
        *(f"<h2>{title}</h2><pre>{html.escape(text)}</pre>" for title, text in texts.items()),
    ]
    write_whole(page, "\n".join([*parts, "</html>\n"]))
    return page
