"""The effective gradients of a Pulseq file, for each excitation that is read out."""

import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from spindoctor_fx.acquisition.schemes import Scheme, from_waveforms
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError
from spindoctor_fx.textfile import read_text
from spindoctor_fx.units import GAMMA

_TESLA_PER_HERTZ = 2 * np.pi / (GAMMA * 1e12)


def read_pulseq(path: Path) -> Scheme:
    """Pulses are instants at their centres.

    The echo is the spin echo nearest to the middle of the readout; without refocusing pulses, it
    is that middle.
    """
    gradients, excitations, refocusings, readings = _events(path)
    samples = []
    for start, end in zip(excitations, [*excitations[1:], np.inf], strict=True):
        read = readings[(readings > start) & (readings < end)]
        if not read.size:
            continue
        middle = (read[0] + read[-1]) / 2
        flips, echoes = refocusings[(refocusings > start) & (refocusings < read[-1])], [start]
        for flip in flips:
            echoes.append(2 * flip - echoes[-1])
        formed = [echo for echo, flip in zip(echoes[1:], flips, strict=True) if echo > flip]
        echo = min(formed, key=lambda time: abs(time - middle), default=middle)
        samples.append(_effective(gradients, start, flips[flips < echo], echo))
    if not samples:
        raise InputError(f"{path} has no excitation that is followed by an ADC; add both")
    return from_waveforms(path, samples)


def _events(path: Path) -> tuple[list[Floats], Floats, Floats, Floats]:
    """Each axis's corners (time, Hz/m), and the times of excitations, refocusings and samples."""
    import pypulseq

    text, sequence = read_text(path), pypulseq.Sequence()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        (plain := Path(folder, "plain.seq")).write_text(text, encoding="ascii", errors="replace")
        try:
            # Before version 1.5 a file does not say what a pulse is for; its flip angle does.
            sequence.read(str(plain), detect_rf_use=True)
            found: Any = sequence.waveforms_and_times()
        except Exception as error:  # pypulseq's parser raises whatever it runs into.
            raise InputError(
                f"{path} cannot be read as Pulseq ({error!r}); write it again"
            ) from None
    gradients, excitations, refocusings, readings = found[:4]
    return list(gradients), excitations[0], refocusings[0], np.asarray(readings)


def _effective(
    gradients: list[Floats], start: float, flips: Floats, echo: float
) -> tuple[Floats, Floats]:
    corners = np.unique(np.concatenate([axis[0] for axis in gradients]).round(10))
    ends, times, values = [start, *flips, echo], [], []
    for index in range(len(ends) - 1):
        first, last = ends[index : index + 2]
        span = np.concatenate(
            [[first], corners[(corners > first + 1e-9) & (corners < last - 1e-9)], [last]]
        )
        axes = [
            np.interp(span, axis[0], axis[1], left=0, right=0) if axis.size else 0 * span
            for axis in gradients
        ]
        times.append(np.round(1e6 * (span - start), 4))
        values.append((-1) ** (len(flips) - index) * _TESLA_PER_HERTZ * np.column_stack(axes))
    joined = np.vstack(values)
    return np.concatenate(times), np.where(np.abs(joined) > 1e-9, joined, 0)
