"""Choose the report's blocks for time dependence, the exchange rate and the eigenvalues."""

from functools import partial
from typing import Any

import numpy as np

from spindoctor_fx.case.wording import MODELS
from spindoctor_fx.io.times.dependence import has_several_times
from spindoctor_fx.io.times.tables import eigenvalue_columns, exchange_columns
from spindoctor_fx.plot import eigenmodes, times
from spindoctor_fx.plot.page.blocks import Block, Picture, Table
from spindoctor_fx.result import Result


def _typeset(text: str) -> str:
    return text.replace("^2", "²").replace("(um)", "(µm)").replace("/us", "/µs")


def time_dependence(result: Result) -> list[Block]:
    """Return the chart and the table of the ADC against time, if there are several times."""
    if not has_several_times(result.dataset) or result.adc.isnull().all():
        return []
    data = result.time_dependence
    columns: dict[str, Any] = {
        "family": [_typeset(name).replace("delta", "δ") for name in data["family"].values.tolist()],
        "sequence": data["sequence"].values,
        "direction": data["direction"].values,
        "diffusion time (ms)": (data["diffusion_time"].values / 1e3, ".4g"),
        "frequency (Hz)": (data["frequency"].values, ".4g"),
        "mixing time (ms)": (data["mixing_time"].values / 1e3, ".4g"),
    }
    for name, title, factor in (("adc", "ADC", 1e3), ("kurtosis", "kurtosis", 1)):
        for model, values in zip(data["model"].values, factor * data[name].values, strict=True):
            columns[f"{title}, {MODELS[model]}"] = (values, ".4f")
    caption = "The ADC and any kurtosis against the time or the frequency of each sequence."
    caption += " A band is the range over the directions." * bool(np.any(data["directions"] > 1))
    return [
        Picture("time_dependence", partial(times.time_dependence, result), "By time", caption),
        Table("ADC and kurtosis by time", columns, "time_dependence.csv", "ADCs are in µm²/ms."),
    ]


def exchange(result: Result) -> list[Block]:
    """Return the chart and the table of the apparent exchange rate, if there is one."""
    if "axr" not in result.dataset:
        return []
    columns = {_typeset(key): texts for key, texts in exchange_columns(result.dataset).items()}
    caption = "The recovery of the ADC after the filter, and the fits that give the exchange rate."
    return [
        Picture("exchange", partial(times.exchange, result), "Filter exchange", caption),
        Table("Apparent exchange rate", columns, "exchange.csv"),
    ]


def eigenvalues(result: Result) -> list[Block]:
    """Return the Laplace eigenvalues and their modes, if they were asked for."""
    if "eigenvalue" not in result.dataset:
        return []
    columns = {_typeset(key): texts for key, texts in eigenvalue_columns(result.dataset).items()}
    lengths = "The length scale of each Laplace eigenvalue above 0."
    shapes = "The slowest Laplace eigenfunctions. sd.plot.modes draws any others."
    return [
        Picture("eigenvalues", partial(eigenmodes.eigenvalues, result), "Length scales", lengths),
        Picture("modes", partial(eigenmodes.modes, result), "Modes", shapes),
        Table("Laplace eigenvalues", columns, "eigenvalues.csv"),
    ]
