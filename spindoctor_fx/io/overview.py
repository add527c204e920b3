"""Say in a few lines what a stored run is, for a notebook and for the top of a report."""

import json
import re
import tomllib
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.case import wording
from spindoctor_fx.case.keys import Keys, counted, listed
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import legible
from spindoctor_fx.core.markup import element, notebook_summary, table
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.dataset.points import varied
from spindoctor_fx.physics.acquisition.protocol import POWDER, acquisition_of

NOT_RECORDED = "The release that computed this result did not record its warnings."

_MOST_ROWS = 8


def sequence_attributes(case: Case) -> dict[str, str]:
    """Return the keys of sequences that come from a scheme, which the case's text lacks."""
    if case.protocol.sequences:
        return {}
    sequences = acquisition_of(case.protocol).sequences
    tables = [one.model_dump(exclude={"times", "values"}, exclude_none=True) for one in sequences]
    return {"sequences": json.dumps(tables, default=str)}


class Overview:
    """An overview reads what was simulated from the dataset of a run or a sweep.

    Attributes:
        data: The dataset.
        case: The tables of its case.
        run: The content of `run.json`.
        sequences: The keys of each sequence; none for a scheme's, in a result of earlier releases.
        varied: The key of each parameter of a sweep, by the name of its coordinate.
    """

    def __init__(self, data: xr.Dataset) -> None:
        self.data, self.case = data, tomllib.loads(data.attrs["case"])
        self.run: dict[str, Any] = json.loads(data.attrs["run"])
        stored = json.loads(data.attrs.get("sequences", "[]"))
        self.sequences: list[Keys] = self.case.get("sequence", stored)
        keys = {name: str(data[name].attrs.get("long_name", name)) for name in varied(data)}
        self.varied = {name: re.sub(r"^(tissue|geometry)\.", "", key) for name, key in keys.items()}

    @property
    def powder(self) -> bool:
        """Whether each measurement is a mean over all orientations."""
        return bool(self.case.get("acquisition", {}).get("directions") == POWDER)

    def _geometry(self) -> str:
        keys, cells = self.case["geometry"], self.data.sizes.get("cell")
        changing = self.varied.values()
        if "cell_radius" in self.data and self.data["cell_radius"].isnull().any():
            cells = None
        text = wording.geometry_in_words(
            keys | ({"scale": 1} if "scale" in changing else {}), cells
        )
        return text + " (before the sweep's changes)" * ("geometries" in self.run)

    def _sequences(self) -> str:
        source = self.case.get("acquisition", {}).get("scheme")
        if not self.sequences:
            count = counted(self.data.sizes["sequence_number"], "sequence")
            return f"{count} from {wording.file_name(source)}"
        text = wording.sequences_in_words(self.sequences)
        return text if "sequence" in self.case else f"{text} from {wording.file_name(source)}"

    def _sweep(self) -> str:
        parts = []
        for name, key in self.varied.items():
            unit = self.data[name].attrs.get("units", "").replace("^2", "²").replace("u", "µ")
            values = f"{wording.some_values(self.data[name].values.tolist(), 4)} {unit}"
            parts.append(f"{legible(key)} ({values.strip()})")
        count = int(np.prod([self.data.sizes[name] for name in self.data.attrs["swept"].split()]))
        kinds = {"sobol": "Sobol sample", "random": "random sample"}
        points = counted(count, kinds.get(self.run.get("sampling", ""), "grid point"))
        return f"{points} of {wording.in_series(parts)}"

    def facts(self) -> dict[str, str]:
        """Return the geometry, the tissue, the protocol and any sweep, in words."""
        data = self.data
        directions = np.column_stack([data[f"u{axis}"] for axis in "xyz"])
        labels = listed((legible(name) for name in data[LABEL].values.tolist()), 6)
        count = data.sizes["compartment"]
        found = {
            "Geometry": self._geometry(),
            "Compartments": f"{'up to ' * ('geometries' in self.run)}{count:,}, labelled {labels}",
            "Tissue": wording.tissue_in_words(self.case["tissue"], self.varied.values()),
            "Sequences": self._sequences(),
            "Measurements": wording.measurements_in_words(
                data["b"].values.tolist(), directions, self.powder
            ),
            "Sweep": self._sweep() if self.varied else "",
            "Models": wording.in_series(wording.MODELS[m] for m in data["model"].values.tolist()),
        }
        return {name: text for name, text in found.items() if text}


def result_html(data: xr.Dataset) -> str:
    """Return the summary of a result that a notebook shows, with its first measurements."""
    overview = Overview(data)
    asked, run = overview.case["solver"]["accuracy"], overview.run
    accuracy = f"{asked:g} asked" + ", in time only" * bool(overview.case.get("mesh"))
    if "error_estimate" in run:
        accuracy += f"; error estimated at {run['error_estimate']:.1e}"
    warned = "; ".join(run.get("warnings", [NOT_RECORDED])[:_MOST_ROWS]) or "none"
    if (more := len(run.get("warnings", ())) - _MOST_ROWS) > 0:
        warned += f"; and {more} more in run['warnings']"
    if name := next((n for n in ("attenuation", "karger_attenuation") if n in data), None):
        values, noun, start = data[name], "measurement", ""
        columns = {"b (s/mm²)": data["b"].values, name.replace("_", " "): values.values}
    else:
        values, noun, start = data["adc"][0], "encoding", "encoding_"
        columns = {f"{data['model'].values[0].upper()} (mm²/s)": values.values}
    columns = {key: data[start + key].values for key in ("sequence", "ux", "uy", "uz")} | columns
    rows = np.column_stack([column[:_MOST_ROWS] for column in columns.values()]).round(9) + 0
    cells = ([f"{value:.5g}" if np.isfinite(value) else "" for value in row] for row in rows)
    parts = [table(list(columns), cells)]
    if len(values) > _MOST_ROWS:
        parts.append(element("p", f"The first {_MOST_ROWS} of {counted(len(values), noun)}."))
    facts = overview.facts() | {"Accuracy": accuracy, "Warnings": warned}
    return notebook_summary("Result", facts, *parts)
