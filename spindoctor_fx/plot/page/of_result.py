"""Choose the charts and the tables that suit the protocol of a result."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from spindoctor_fx.case.wording import MODELS
from spindoctor_fx.core.markup import Html, element
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.overview import Overview
from spindoctor_fx.plot import charts, protocol_charts, scenes, waveforms
from spindoctor_fx.plot.page import of_times, tables
from spindoctor_fx.plot.page.blocks import Block, Picture, Sections, large_numbers, number, saving
from spindoctor_fx.plot.panels import LOWEST
from spindoctor_fx.plot.shells import directions_of, shells_in, signal_prefix
from spindoctor_fx.result import Result

_MAPPED_FROM = 6
"""From so many directions a shell is drawn as a map; fewer get a curve each."""

_MOST_FIGURES = 6
_MOST_PARAMETERS = 8


class ResultPage:
    """The sections of the report of one run, between its opening and its geometry."""

    def __init__(self, result: Result, overview: Overview) -> None:
        self._result, self._data, self._overview = result, result.dataset, overview
        self._shells, self._start = shells_in(self._data), signal_prefix(self._data)
        self._single = int(np.count_nonzero(self._data["b"].values)) <= 1
        self._decays = not self._single and len({shell.b for shell in self._shells}) > 1
        self._directions = max(shell.directions for shell in self._shells)

    def _in_parts(
        self, first: Picture, items: Sequence[Any], size: int, noun: str, rest: str
    ) -> list[Block]:
        """Spread panels evenly over figures, and say where those left over are.

        The `draw` of `first` takes the items of one figure, and returns that figure.
        """
        shown = min(len(items), size * _MOST_FIGURES)
        parts = np.array_split(np.arange(shown), -(-shown // size))
        blocks: list[Block] = []
        for index, part in enumerate(parts, start=1):
            name = first.name + f"_{index}" * (index > 1)
            which = f": {noun} {part[0] + 1} to {part[-1] + 1} of {len(items):,}" * (len(parts) > 1)
            draw = saving(first.draw, [items[i] for i in part.tolist()])
            blocks.append(Picture(name, draw, first.title + which, first.caption))
        left = f"The other {len(items) - shown:,} {noun} are not drawn; {rest}."
        return [*blocks, *[element("p", left, class_="note")] * (shown < len(items))]

    def _numbers(self) -> Html:
        """Return the results of a single measurement."""
        data, index = self._data, int(self._data["b"].values.argmax())
        named = {"b (s/mm²)": f"{data['b'].values[index]:.6g}"} if self._start is not None else {}
        for start, title in (("", "Attenuation"), ("karger_", "Attenuation, Kärger")):
            if f"{start}attenuation" in data:
                named[title] = number(data[f"{start}attenuation"].values[index], ".4f")
        if "signal" in data:
            named["Signal (µm³)"] = number(data["signal"].values[index].real, ".5g")
        if data.sizes["encoding"] == 1:
            for name, title, factor in (("adc", "ADC (µm²/ms)", 1e3), ("kurtosis", "Kurtosis", 1)):
                for model, [value] in zip(data["model"].values, data[name].values, strict=True):
                    own = title + f", {MODELS[model]}" * (model != "btpde")
                    named |= {own: number(factor * value, ".3f")} if np.isfinite(value) else {}
        return large_numbers(named)

    def _by_direction(self) -> list[Block]:
        data, title = self._data, "Signal by direction"
        rest = "the table of measurements has them"
        if self._directions >= _MAPPED_FROM:
            caption = (
                "The attenuation in each direction of a shell, with b in s/mm². z is at the centre "
                "and the plane of x and y on the rim; opposite directions share a place."
            )
            shells = [shell for shell in self._shells if shell.directions > 1]
            draw = partial(protocol_charts.direction_maps, data)
            first = Picture("directions", draw, title, caption)
            return self._in_parts(first, shells, 9, "shells", rest)
        weighted = directions_of(data)[data["b"].values > 0]
        if not self._decays or not 1 < len(np.unique(weighted, axis=0)) <= 10:
            return []
        draw = partial(protocol_charts.direction_curves, data)
        first = Picture("directions", draw, title, "The decay with b in each direction.")
        return self._in_parts(first, data["sequence_number"].values.tolist(), 6, "sequences", rest)

    def _signal(self) -> list[Block]:
        data, powder = self._data, self._overview.powder
        blocks: list[Block] = [self._numbers()] if self._single else []
        if self._start is None:
            return blocks if data.sizes["encoding"] == 1 else []
        caption = "The attenuation against b for each sequence."
        if self._directions > 1:
            caption += " Faint dots are the directions, and solid ones their plain means."
        if (data[f"{self._start}attenuation"] < LOWEST).any():
            caption += f" Values below {LOWEST:g} may be off the scale; the tables have them."
        title = ("Powder average" if powder else "Signal decay") + ", Kärger" * bool(self._start)
        draw = partial(charts.signal, self._result)
        blocks.append(Picture("signal", draw, title, caption, self._decays))
        if self._directions >= _MAPPED_FROM and "shell" in data.coords and self._decays:
            caption = "The mean over all orientations, from each shell's weighted directions."
            chart = saving(protocol_charts.powder, data)
            blocks.append(Picture("powder", chart, "Powder average", caption))
        blocks += self._by_direction()
        blocks += [tables.shells(data)] if self._directions > 1 else []
        return [*blocks, tables.measurements(data)]

    def _diffusion(self) -> list[Block]:
        result, data = self._result, self._data
        if result.adc.isnull().all():
            return []
        several, count = data.sizes["encoding"] > 1, data.sizes["sequence_number"]
        each = "The ADC of the whole tissue. Each dot is a direction, in rising order."
        parts = "Bars are means over the directions. " * (data.sizes["encoding"] > count)
        parts += "adc.csv has every compartment, sequence and direction."
        surface = "The ADC of sequence 1 as the radius, interpolated between any dots."
        surface += " sd.plot.adc_surface draws the other sequences." * (count > 1)
        by_sequence = saving(protocol_charts.adc_by_sequence, data)
        by_compartment = saving(charts.adc_bars, result, True, 4)
        blocks: list[Block] = [
            Picture("adc", by_compartment, "ADC by compartment", parts, result.volume.size > 1)
        ]
        if data.sizes["encoding"] > count or (several and not of_times.time_dependence(result)):
            blocks.insert(0, Picture("adc_sequences", by_sequence, "ADC by sequence", each))
        if not self._overview.powder:
            draw = partial(scenes.adc_surface, result)
            blocks.append(Picture("adc_surface", draw, "ADC by direction", surface, scene=True))
        blocks.append(tables.adcs(data))
        return [*blocks, *[tables.tensors(data)] * bool(data["mean_diffusivity"].notnull().any())]

    def _labels(self) -> list[Block]:
        if self._data.sizes[LABEL] == 1:
            return []
        caption = "Each label's volume fraction, and its means over the directions."
        draw = partial(charts.labels, self._result)
        picture = Picture("labels", draw, "Volume, ADC and signal", caption, self._decays)
        return [picture, tables.label_results(self._data)]

    def _derivatives(self) -> list[Block]:
        if "derivative" not in self._data:
            return []
        names = self._data["parameter"].values.tolist()
        blocks: list[Block] = [tables.derivatives(self._data, names[:_MOST_PARAMETERS])]
        if self._decays:
            caption = "The derivative of the attenuation by each parameter in its bare unit."
            draw = saving(protocol_charts.derivatives, self._data, names[:_MOST_PARAMETERS])
            blocks.insert(0, Picture("derivatives", draw, "Derivatives against b", caption))
        left = f"derivatives.csv has the other {len(names) - _MOST_PARAMETERS:,} parameters."
        return [*blocks, *[element("p", left, class_="note")] * (len(names) > _MOST_PARAMETERS)]

    def gradients(self) -> list[Block]:
        """Return the charts of the gradients, and the b-tensors unless all are linear."""
        data, numbers = self._data, self._data["sequence_number"].values.tolist()
        caption = "The effective gradient of each sequence's strongest measurement."
        caption += " Storage along the field is shaded." * ("waveform_storage" in data)
        first = Picture("waveform", partial(waveforms.gradients, data), "Gradients", caption)
        size, rest = waveforms.MOST_PANELS, "result.nc has them"
        blocks = self._in_parts(first, numbers, size, "sequences", rest)
        shaped = "b_delta" in data and (data["b_delta"] < 0.999).any()
        return [*blocks, tables.b_tensors(data)] if shaped else blocks

    def sections(self) -> Sections:
        """Return the results under their headings."""
        return {
            "Result" if self._single else "Signal": self._signal(),
            "Exchange": of_times.exchange(self._result),
            "Time dependence": of_times.time_dependence(self._result),
            "Diffusion": self._diffusion(),
            "By label": self._labels(),
            "Derivatives": self._derivatives(),
            "Eigenvalues": of_times.eigenvalues(self._result),
        }
