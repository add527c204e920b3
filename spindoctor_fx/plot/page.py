"""The report has every figure that a result allows, as PNG files and on one page."""

import base64
import html
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from spindoctor_fx.core.errors import InputError, SimulationError, warn
from spindoctor_fx.core.storage import atomic, write_whole
from spindoctor_fx.io.folder import FIGURES, REPORT, prepare
from spindoctor_fx.plot import charts, scenes
from spindoctor_fx.result import Result, writes

_FIGURES: dict[Callable[[Result, Path], Any], str] = {
    charts.signal: "Signal",
    charts.adc: "ADC by compartment",
    scenes.adc_surface: "ADC by direction",
    scenes.magnetization: "Magnetization",
    scenes.cells: "Cells",
    scenes.surfaces: "Walls and membranes",
    scenes.mesh: "Mesh",
    charts.waveform: "Gradient",
    charts.timing: "Timing",
}
_STYLE = """
body { font: 16px/1.4 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(20rem, 1fr)); gap: 1.5rem }
figure { margin: 0 } figcaption { font-weight: 600 } img { width: 100% }
pre { background: #f4f4f4; padding: 1rem; overflow-x: auto; max-height: 40rem }
"""


def report(result: Result, folder: str | os.PathLike[str]) -> Path:
    """Write every figure that a result allows, and a self-contained page that shows them.

    Args:
        result: The result to draw.
        folder: The folder for `report.html` and `figures/`. Only rank 0 writes there.

    Returns:
        The path of the page.

    Examples:
        >>> result = sd.simulate(case, solver=sd.Solver(method="analytical"))
        >>> "ADC by compartment" in sd.plot.report(result, "out").read_text(encoding="utf-8")
        True
    """
    page, figures = Path(folder) / REPORT, Path(folder) / FIGURES
    if not writes(result):
        return page
    prepare(figures)
    pictures = []
    for draw, title in _FIGURES.items():
        file = figures / f"{draw.__name__}.png"
        file.unlink(missing_ok=True)
        try:
            with atomic(file) as scratch:
                getattr(draw(result, scratch), "close", bool)()
        except InputError:  # The result does not have what this figure shows.
            continue
        except SimulationError as error:
            warn(str(error))
            continue
        data = base64.b64encode(file.read_bytes()).decode()
        pictures.append(
            f"<figure><figcaption>{title}</figcaption>"
            f'<img alt="{title}" src="data:image/png;base64,{data}"></figure>'
        )
    facts = "\n".join(f"{key}: {value}" for key, value in result.run.items())
    texts = {"Results": str(result), "Case": result.dataset.attrs["case"], "Run": facts}
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width">',
        f"<title>SpinDoctor-FX report</title><style>{_STYLE}</style>",
        f"<h1>SpinDoctor-FX report</h1><main>{''.join(pictures)}</main>",
        *(f"<h2>{title}</h2><pre>{html.escape(text)}</pre>" for title, text in texts.items()),
    ]
    write_whole(page, "\n".join([*parts, "</html>\n"]))
    return page
