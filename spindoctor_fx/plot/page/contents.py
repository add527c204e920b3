"""Put the sections of a report in order: of a result, a sweep or a case."""

import re
from functools import partial
from typing import Any

import numpy as np

from spindoctor_fx.case.keys import counted
from spindoctor_fx.case.spec import Case, facts_of
from spindoctor_fx.core.errors import noting_warnings
from spindoctor_fx.core.markup import Html, element
from spindoctor_fx.core.spec import warnings_of
from spindoctor_fx.io.casefile import to_toml
from spindoctor_fx.io.overview import NOT_RECORDED, Overview
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.plot import charts
from spindoctor_fx.plot.page import of_sweep, tables
from spindoctor_fx.plot.page.accuracy import accuracy
from spindoctor_fx.plot.page.blocks import Block, Picture, Sections, Table, bullets, facts
from spindoctor_fx.plot.page.methods import CITATION, methods
from spindoctor_fx.plot.page.of_geometry import geometry_blocks
from spindoctor_fx.plot.page.of_result import ResultPage
from spindoctor_fx.plot.shells import directions_of
from spindoctor_fx.plot.subject import Subject
from spindoctor_fx.result import Result

LEFT_OUT = "Not on this page"
_SIMULATED = "What was simulated"
_LONGEST_LINE = 2000


def _warnings(messages: list[str] | None) -> Sections:
    if messages is None:
        return {"Warnings": [element("p", NOT_RECORDED, class_="verdict doubt")]}
    if not messages:
        return {"Warnings": [element("p", "There were none.")]}
    return {f"Warnings ({len(messages):,})": [bullets(messages, "warnings")]}


def _case_file(text: str) -> Html:
    """Return the text of a case, folded, without an image's pixels or a waveform's samples."""
    text = re.sub(r'zlib = "[^"]{200,}"', 'zlib = "..."', text)
    cut = " ... # cut here; the stored result has it all"
    lines = (line if len(line) < _LONGEST_LINE else line[:200] + cut for line in text.split("\n"))
    return element("details", element("summary", "Case file"), element("pre", "\n".join(lines)))


def _flat(value: Any) -> str:
    if isinstance(value, dict):
        return "; ".join(f"{key} {_flat(item)}" for key, item in value.items())
    return ", ".join(map(_flat, value)) if isinstance(value, list) else str(value)


def _record(overview: Overview) -> list[Block]:
    named = {key: _flat(value) for key, value in overview.run.items() if key != "warnings"}
    run = element("details", element("summary", "Sizes, seconds and versions"), facts(named))
    return [run, _case_file(overview.data.attrs["case"])]


def _sequences(overview: Overview) -> Table:
    data = overview.data
    echoes = np.nanmax(data["waveform_time"].values, axis=1)
    rows = (data["sequence"].values, data["b"].values, directions_of(data))
    return tables.sequences(overview.sequences, *rows, echoes)


def _opening(overview: Overview) -> Sections:
    sections: Sections = {_SIMULATED: [facts(overview.facts())], "Accuracy": [*accuracy(overview)]}
    return sections | _warnings(overview.run.get("warnings"))


def _methods(overview: Overview) -> list[Block]:
    return [element("p", text, class_="methods") for text in (methods(overview), CITATION)]


def of_run(result: Result) -> Sections:
    """Return the sections of the report of one run."""
    overview = Overview(result.dataset)
    page, count = ResultPage(result, overview), result.dataset.sizes["compartment"]
    seconds = "The seconds of each phase of the run, and of each measurement."
    timing = Picture("timing", partial(charts.timing, result), "Timing", seconds, shown=False)
    left_out = ["The time that each part of the run took is in figures/timing.png."]
    if count > 1:
        each = f"The results of each of the {counted(count, 'compartment')}"
        left_out.insert(0, f"{each} are in signals.csv and adc.csv.")
    left_out.append("The files are those of the output folder; result.save writes one.")
    return {
        **_opening(overview),
        **page.sections(),
        "Geometry": geometry_blocks(Subject(result)),
        "Sequences": [_sequences(overview), *page.gradients()],
        "Methods": _methods(overview),
        "Record": [timing, *_record(overview)],
        LEFT_OUT: [bullets(left_out)],
    }


def of_points(overview: Overview) -> Sections:
    """Return the sections of the report of a sweep."""
    return _opening(overview) | {
        "Sweep": of_sweep.sweep_blocks(overview),
        "Sequences": [_sequences(overview)],
        "Methods": _methods(overview),
        "Record": _record(overview),
        LEFT_OUT: [bullets(of_sweep.not_shown(overview.data))],
    }


def of_case(case: Case) -> Sections:
    """Mesh a case, and return the sections of its preview. A fault of the case is an error."""
    with noting_warnings() as messages:
        geometry = geometry_blocks(Subject(case, warned=True))
    acquisition = acquisition_of(case.protocol)
    rows = ((row.sequence, row.b, row.direction.round(6) + 0) for row in acquisition.measurements)
    numbers, b, directions = map(np.array, zip(*rows, strict=True))
    echoes = np.array([profile.duration for profile in acquisition.profiles])
    keys = list(map(dict, acquisition.sequences))
    unsolved = "Nothing was solved, so no error was estimated. This is a preview of the case."
    return {
        "What would be simulated": [facts(facts_of(case))],
        "Accuracy": [element("p", unsolved, class_="verdict")],
        **_warnings(list(dict.fromkeys([*warnings_of(case), *messages]))),
        "Geometry": geometry,
        "Sequences": [tables.sequences(keys, numbers, b, directions, echoes)],
        "Record": [_case_file(to_toml(case))],
    }
