"""Write small Pulseq files from lists of blocks."""

import itertools

import numpy as np

HERTZ = 1.7e6
Q_RATE = 2e-12 * np.pi * HERTZ


def compressed(samples):
    stored = []
    for step, run in itertools.groupby(np.diff(samples, prepend=0).round(9).tolist()):
        count = len(list(run))
        stored += [step] if count == 1 else [step, step, count - 2]
    return stored


def text_of(blocks, minor=4):
    """Write blocks of: time (µs), and flip, envelope, freq, use, g (Hz/m), ramp, adc."""
    tables = {name: {} for name in ("RF", "TRAP", "ADC", "DELAYS", "SHAPES")}

    def add(name, *row):
        return tables[name].setdefault(row, len(tables[name]) + 1)

    lines = []
    for number, block in enumerate(blocks, start=1):
        time, rf, adc, ramp = block["time"], 0, 0, block.get("ramp", 500)
        if "flip" in block:
            envelope = block.get("envelope", np.ones(time))
            shapes = [add("SHAPES", *s) for s in (abs(envelope), np.angle(envelope) / 2 / np.pi)]
            middle = {4: [0, 0], 5: [0, time / 2, 0, 0, 0]}.get(minor, [0])
            use = [block.get("use", "u")] * (minor == 5)
            amplitude = block["flip"] / 360e-6 / time
            rf = add("RF", amplitude, *shapes, *middle, block.get("freq", 0), 0, *use)
        g = [v and add("TRAP", v, ramp, time - 2 * ramp, ramp, 0) for v in block.get("g", [0] * 3)]
        if block.get("adc"):
            adc = add("ADC", 10, 100 * time, *[0] * (6 if minor == 5 else 3))
        length = time // 10 if minor >= 4 else 0 if rf or adc or any(g) else add("DELAYS", time)
        lines.append([number, length, rf, *map(int, g), adc, *[0] * (minor > 2)])
    text = [f"[VERSION]\nmajor 1\nminor {minor}\nrevision 0\n\n[DEFINITIONS]"]
    if minor >= 4:
        text += ["BlockDurationRaster 1e-05\nGradientRasterTime 1e-05"]
        text += ["RadiofrequencyRasterTime 1e-06\nAdcRasterTime 1e-07"]
    text += ["[BLOCKS]", *(" ".join(map(str, line)) for line in lines)]
    for name, rows in tables.items():
        text.append(f"[{name}]" if rows else "")
        for row, number in rows.items():
            if name == "SHAPES":
                stored = row if minor >= 4 and len(compressed(row)) >= len(row) else compressed(row)
                text += [f"shape_id {number}", f"num_samples {len(row)}", *map(str, stored), ""]
            else:
                text.append(" ".join(map(str, (number, *row))))
    return "\n".join(text)


def pulse(flip, time=200, **more):
    return {"time": time, "flip": flip, **more}


def lobe(time, vector=(1, 0, 0), **more):
    return {"time": time, "g": [HERTZ * v for v in vector], **more}


def pause(time):
    return {"time": time}


ADC = {"time": 200, "adc": True}


def spin_echo(vector=(1, 0, 0), first=None, second=None, small=10_000, gap=2000, echo=40_000):
    """A PGSE, whose second lobe starts `gap` after the first ends."""
    first, second = first or pulse(90), second or pulse(180)
    rest, half = echo // 2 - small - 500 - gap // 2, pause((gap - second["time"]) // 2)
    lobes = [lobe(small + 500, vector), half, second, half, lobe(small + 500, vector)]
    return [first, pause(rest - first["time"] // 2), *lobes, pause(rest - 100), ADC, pause(100_000)]
