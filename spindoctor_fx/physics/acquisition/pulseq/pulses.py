"""Measure RF pulses: their centre, their flip angle and the band that they act on."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Complexes, Floats
from spindoctor_fx.physics.acquisition.pulseq.sections import Event, Sections

_LEAST_STEPS, _MOST_STEPS = 256, 16_384  # They trade the flip angle's precision for time.


@dataclass(frozen=True, eq=False)
class Envelope:
    """An envelope is the shape of an RF pulse, without its amplitude and its offsets.

    Attributes:
        samples: The complex amplitude in equal steps of time.
        duration: The duration, in µs.
        centre: The time at which the pulse acts, in µs from its start.
        band: The middle of its strongest band, in Hz.
        bandwidth: The full width of that band at half its height, in Hz.
        multiband: Whether it has other bands.
    """

    samples: Complexes
    duration: float
    centre: float
    band: float
    bandwidth: float
    multiband: bool

    def flip_angle(self, amplitude: float, offset: float) -> float:
        """Solve the Bloch equation for the angle, 0 to 180°, by which a spin leaves the z-axis.

        The area of a pulse would not do: that of a multiband or adiabatic pulse says nothing.

        Args:
            amplitude: The amplitude of the pulse, in Hz.
            offset: The spin's frequency relative to the pulse's, in Hz.
        """
        step = 1e-6 * self.duration / len(self.samples)
        turning = np.exp(-2j * np.pi * offset * step * np.arange(len(self.samples)))
        half = np.pi * amplitude * step * self.samples * turning
        # The Cayley-Klein parameters of each step, multiplied in pairs until one is left.
        a, b = np.cos(np.abs(half)) + 0j, 1j * half * np.sinc(np.abs(half) / np.pi)
        while len(a) > 1:
            if len(a) % 2:
                a, b = np.append(a, 1), np.append(b, 0)
            a, b = (
                a[1::2] * a[::2] - b[1::2].conj() * b[::2],
                b[1::2] * a[::2] + a[1::2].conj() * b[::2],
            )
        return float(np.degrees(2 * np.arctan2(abs(b[0]), abs(a[0]))))


def read_envelope(file: Sections, event: Event) -> Envelope:
    """Build the envelope of a row of [RF]."""
    raster = file.raster("RadiofrequencyRasterTime", 1)
    magnitude = file.shape(event["mag_id"], event)
    phase = file.shape(event["phase_id"], event) if event["phase_id"] else 0 * magnitude
    times, duration = raster * (np.arange(len(magnitude)) + 0.5), raster * len(magnitude)
    if event.get("time_id"):
        times = raster * file.shape(event["time_id"], event)
        duration = raster * np.ceil(times[-1] / raster - 1e-6)
    if not len(magnitude) == len(phase) == len(times) or duration <= 0:
        raise file.fault(event["line"], "the shapes of the pulse differ in length, or take no time")
    if np.any(np.diff(times) < 0):
        raise file.fault(event["line"], "the times of the pulse go back")
    count = int(np.clip(duration / raster, _LEAST_STEPS, _MOST_STEPS))
    instants = duration * (np.arange(count) + 0.5) / count
    samples = np.asarray(
        np.interp(instants, times, magnitude * np.exp(2j * np.pi * phase)), complex
    )
    band, bandwidth, several = _strongest_band(samples, duration)
    peak = times[np.abs(magnitude) >= 0.99999 * np.abs(magnitude).max()]
    centre = (peak[0] + peak[-1]) / 2
    if several:
        # The beats between bands may peak anywhere, so the group delay of one band decides.
        baseband = samples * np.exp(-2e-6j * np.pi * band * instants)
        delay = _group_delay(baseband, instants)
        centre = delay if 0 < delay < duration and abs(delay - centre) > duration / 200 else centre
    return Envelope(samples, float(duration), float(centre), band, bandwidth, several)


def _group_delay(samples: Complexes, times: Floats) -> float:
    area = samples.sum()
    return float(np.round((samples @ times / area).real)) if area else 0.0


def _strongest_band(samples: Complexes, duration: float) -> tuple[float, float, bool]:
    """Find the middle and the width of the strongest band, and whether others lie far from it."""
    size = 8 * 2 ** int(np.ceil(np.log2(len(samples))))
    spectrum = np.abs(np.fft.fftshift(np.fft.fft(samples, size)))
    spacing = 1e6 * len(samples) / (duration * size)
    top, strong = int(spectrum.argmax()), spectrum >= spectrum.max() / 2
    weak = np.concatenate([[-1], np.flatnonzero(~strong), [size]])
    low, high = weak[weak < top][-1], weak[weak > top][0]
    middle, width = (low + high) / 2, high - low
    several = bool(np.any(np.abs(np.flatnonzero(strong) - middle) > width))
    return float((middle - size // 2) * spacing), float(width * spacing), several
