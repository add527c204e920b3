"""Choose the charts and the table of a sweep's report."""

from typing import Any

import xarray as xr

from spindoctor_fx.case.wording import MODELS
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.dataset.points import by_point
from spindoctor_fx.io.overview import Overview
from spindoctor_fx.plot import sweep_charts
from spindoctor_fx.plot.page.blocks import Block, Picture, Table, saving
from spindoctor_fx.plot.shells import shells_in, signal_prefix

_MOST_SEQUENCES = 6


def _points(overview: Overview) -> Table:
    """Tabulate each point's values, with its attenuation, ADC and any exchange rate."""
    data, start = overview.data, signal_prefix(overview.data)
    columns: dict[str, Any] = {}
    for name, key in overview.varied.items():
        unit = data[name].attrs.get("units", "").replace("^2", "²").replace("u", "µ")
        columns[key + f" ({unit})" * bool(unit)] = by_point(data, name)
    last = list({shell.sequence: shell for shell in shells_in(data)}.values())
    adcs, model = 1e3 * by_point(data, "adc")[:, 0], MODELS[data["model"].values[0]]
    for shell in last[:_MOST_SEQUENCES]:
        own = f", sequence {shell.sequence}" * (len(last) > 1)
        if start is not None:
            values = by_point(data, f"{start}attenuation")[:, shell.members].mean(axis=1)
            columns[f"attenuation at b = {shell.b:.6g}{own}"] = (values, ".5f")
        if "shell" in data.coords and not overview.powder:
            index = data["measurement_shell"].values[shell.members[0]] - 1
            if shell.directions > 1 and data["shell_is_powder"].values[index]:
                values = by_point(data, f"shell_{start}attenuation")[:, index]
                columns[f"powder average{own}"] = (values, ".5f")
        values = adcs[:, data["encoding_sequence"].values == shell.sequence].mean(axis=1)
        columns[f"ADC{own}"] = (values, ".4f")
    if "axr" in data:
        rates = by_point(data, "axr")[:, 0].T[:_MOST_SEQUENCES]
        columns |= {f"AXR (1/s), series {n}": (own, ".4g") for n, own in enumerate(rates, start=1)}
    note = f"Means over the directions, with b in s/mm², and the ADC by {model} in µm²/ms."
    if len(last) > _MOST_SEQUENCES:
        note += f" These are the first {_MOST_SEQUENCES} of {len(last):,} sequences."
    return Table("Points", columns, "signals.csv and adc.csv", note)


def sweep_blocks(overview: Overview) -> list[Block]:
    """Return the charts against the parameters, and the table of the points."""
    data, names = overview.data, sweep_charts.changing(overview.data)
    caption = "The attenuation at each sequence's greatest b, and the ADC, against each parameter."
    draw = saving(sweep_charts.trends, data)
    blocks: list[Block] = [Picture("sweep", draw, "Signal and ADC by parameter", caption)]
    if len(names) > 1:
        caption = "The attenuation at the greatest b over the plane of each pair."
        draw = saving(sweep_charts.maps, data)
        blocks.append(Picture("sweep_maps", draw, "Signal by pairs of parameters", caption))
    for name in names:
        title, draw = (
            f"Signal, coloured by {overview.varied[name]}",
            saving(sweep_charts.signal, data, name),
        )
        blocks.append(Picture(f"signal_{name}", draw, title, "Each curve is a point's decay."))
    if data.sizes[LABEL] > 1:
        caption = "Each label's attenuation at the greatest b, against each parameter."
        blocks.append(Picture("labels", saving(sweep_charts.labels, data), "By label", caption))
    return [*blocks, _points(overview)]


def not_shown(data: xr.Dataset) -> list[str]:
    """Say what the report of a sweep leaves out, and where that is."""
    holds = {
        "Single compartments and directions, kurtoses and tensors are in sweep.nc.": True,
        "The means over all shells are in shells.csv.": "shell" in data.coords,
        "All exchange rates, with their uncertainties, are in exchange.csv.": "axr" in data,
        "Any time dependence is in time_dependence.csv.": data.sizes["sequence_number"] > 1,
        "The derivatives are in derivatives.csv.": "derivative" in data,
        "For pictures of the geometry, plot the case.": True,
    }
    return [text for text, true in holds.items() if true]
