"""The blocks of the report are pictures, tables and lists of facts, each with its HTML."""

import base64
import io
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

from spindoctor_fx.case.keys import counted
from spindoctor_fx.core.errors import legible
from spindoctor_fx.core.markup import Html, element, table
from spindoctor_fx.plot.charts import saved

MOST_ROWS = 2000
"""A table is cut after so many rows, which take about 200 kB."""

_FOLDED_FROM = 17
_WIDE_FROM = 1100
"""A picture with so many pixels across has several columns of panels, and gets a whole row."""

_PALETTE_FROM = 100_000
"""A picture of more bytes than this gets 256 colours on the page, and about a third of the size."""


@dataclass(frozen=True)
class Picture:
    """A picture is a file in `figures/`, and a figure on the page.

    Attributes:
        name: The name of the file, without its ending.
        draw: The function that draws it into a file.
        title: Its title on the page.
        caption: What it shows, and what it leaves out. It is the alternative text too.
        shown: Whether it is on the page. One that says too little for that is still written.
        scene: Whether it shows a shape, and so has little text and may be small.
    """

    name: str
    draw: Callable[[Any], Any]
    title: str
    caption: str
    shown: bool = True
    scene: bool = False

    def html(self, file: Path) -> Html:
        """Return the figure, with the file's content in it."""
        content = file.read_bytes()
        with Image.open(file) as image:
            size = {"width": image.width, "height": image.height}
            if len(content) > _PALETTE_FROM:
                fewer = image.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE, kmeans=0)
                fewer.save(smaller := io.BytesIO(), "PNG")
                content = smaller.getvalue()
        source = f"data:image/png;base64,{base64.b64encode(content).decode()}"
        words = (element("strong", self.title), element("span", self.caption))
        picture = element("img", alt=f"{self.title}. {self.caption}", **size, src=source)
        kind = "scene" if self.scene else "wide" * (size["width"] >= _WIDE_FROM)
        return element("figure", element("figcaption", *words), picture, class_=kind)


@dataclass(frozen=True)
class Table:
    """A table is folded if it is long, and cut with a word if it is very long.

    Attributes:
        title: Its title.
        columns: The values of each column by its heading; numbers perhaps with their format.
        file: The file of the output folder that has all of it.
        note: What a reader must know of it.
    """

    title: str
    columns: Mapping[str, Any] = field(repr=False)
    file: str = ""
    note: str = ""

    def html(self) -> Html:
        """Return the table within its own box, which scrolls. Empty columns are left out."""
        cells, words, count = {}, [], 0
        for heading, column in self.columns.items():
            values, pattern = column if isinstance(column, tuple) else (column, ".6g")
            count, values = len(values), np.asarray(values[:MOST_ROWS])
            if values.dtype.kind in "fiu" and np.isfinite(values).any():
                cells[heading] = [number(value, pattern) for value in values.tolist()]
            elif values.dtype.kind not in "fiu" and any(texts := values.tolist()):
                cells[heading] = [legible(text, 200) for text in texts]
                words.append(f"w{len(cells)}")
        if not cells:
            return Html()
        size = counted(count, "row")
        size = f"the first {MOST_ROWS:,} of {size}" if count > MOST_ROWS else size
        about = element("span", f" ({size}{f'; all in {self.file}' * bool(self.file)})")
        rows = table(list(cells), zip(*cells.values(), strict=True), class_=" ".join(words))
        box = element("div", rows, class_="scroll", tabindex=0, role="group", aria_label=self.title)
        notes = [element("p", self.note, class_="note")] * bool(self.note)
        state = {"open": ""} if count < _FOLDED_FROM else {}
        return element("details", element("summary", self.title, about), *notes, box, **state)


type Block = Picture | Table | Html
type Sections = dict[str, list[Block]]
"""These are the blocks under each heading."""


def saving(chart: Callable[..., Figure], *arguments: Any) -> Callable[[Path], Figure]:
    """Return the function that draws a chart into a file."""
    return lambda file: saved(chart(*arguments), file)


def number(value: float, pattern: str) -> str:
    """Format a number. What is unknown becomes a dash, and what is rounded to 0 has no sign."""
    if np.isnan(value):
        return "\N{EN DASH}"
    return "∞" if np.isinf(value) else format(float(value), f"z{pattern}")


def facts(named: Mapping[str, str]) -> Html:
    """Return a list of names, each with its text."""
    pairs = ((element("dt", name), element("dd", text)) for name, text in named.items() if text)
    return element("dl", *(part for pair in pairs for part in pair))


def large_numbers(named: Mapping[str, str]) -> Html:
    """Return a row of numbers in large type, each under its name."""
    cards = (element("div", element("dt", key), element("dd", text)) for key, text in named.items())
    return element("dl", *cards, class_="numbers")


def bullets(texts: Iterable[str], kind: str = "") -> Html:
    """Return a list of texts, with the class `kind`."""
    return element("ul", *(element("li", text) for text in texts), class_=kind)
