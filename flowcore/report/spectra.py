"""Amplitude and frequency-wavenumber spectra, before and after."""

import numpy as np
from scipy import fft

from flowcore.geometry.grid import Axis
from flowcore.report.charts import Chart, Colours, Figure, Scale, Series, ink, reduced

_MOST_TRACES = 400
_MOST_LINES = 12
_RANGE_DB = 60


def amplitudes(panels: list[np.ndarray], dt: float, where: str, same_cells: bool) -> Figure:
    """`panels` are (traces, samples) before and, if there is one, after."""
    recorded = panels[0].any(axis=1)
    groups = {"recorded": (panels[0], recorded)}
    for after in panels[1:]:
        live = after.any(axis=1)
        if same_cells:
            groups["output, at recorded cells"] = after, live & recorded
            groups["output, at filled cells"] = after, live & ~recorded
            groups["removed"] = panels[0] - after, live & recorded
        else:
            groups["output"] = after, live
    powers = {}
    for name, (panel, chosen) in groups.items():
        if len(rows := np.flatnonzero(chosen)):
            traces = panel[rows[:: -(-len(rows) // _MOST_TRACES)]].astype(float)
            powers[name] = reduced((abs(fft.rfft(traces)) ** 2).mean(axis=0)[None])[0]
    peak = max((power.max() for power in powers.values()), default=0) or 1
    top = fft.rfftfreq(panels[0].shape[1], dt)[-1]
    series = [
        Series(np.linspace(0, top, len(power)), _decibels(power, peak), name, ink(i))
        for i, (name, power) in enumerate(powers.items())
        if power.max() > 1e-10 * peak
    ]
    x = Scale("Frequency (Hz)", 0, 0.5 / dt)
    y = Scale("Amplitude (dB from the peak)", -_RANGE_DB, 3)
    caption = "The mean over traces." + " Filled traces should follow the recorded signal." * (
        "output, at filled cells" in powers
    )
    chart = Chart("", x, y, series, width=900, height=220)
    return Figure("Amplitude spectra", caption + where, [chart])


def wavenumbers(lines: list[np.ndarray], dt: float, axis: Axis, unit: str, where: str) -> Figure:
    """`lines` are (lines, traces along the axis, samples) before and, if there is one, after."""
    count, samples = lines[0].shape[1:]
    fullest = np.argsort(-lines[0].any(axis=2).sum(axis=1), kind="stable")[:_MOST_LINES]
    taper = np.hanning(count + 2)[1:-1, None]
    size = 2 * count + 1
    powers = []
    for each in lines:
        # The inverse transform in space puts events that dip down the axis at positive wavenumbers.
        spectrum = fft.ifft(fft.rfft(each[fullest] * taper), size, axis=1)
        powers.append(fft.fftshift((abs(spectrum) ** 2).sum(axis=0), axes=0))
    peak = max(power.max() for power in powers) or 1
    edge = 500 / axis.step if unit else 0.5
    x = Scale(f"Wavenumber (cycles per {f'1000 {unit}' if unit else 'cell'})", -edge, edge)
    step = 1 / (samples * dt)
    y = Scale("Frequency (Hz)", -step / 2, (samples // 2 + 0.5) * step)
    colours = Colours(Scale("Amplitude (dB from the peak)", -_RANGE_DB, 0))
    charts = [
        Chart(name, x, y, image=_decibels(power, peak), colours=colours, width=450, height=260)
        for name, power in zip(("Before", "After"), powers, strict=False)
    ]
    caption = f"Along {axis.name}. Gaps smear and repeat the events across the wavenumbers."
    return Figure("f-k spectra", caption + where, charts)


def _decibels(power: np.ndarray, peak: float) -> np.ndarray:
    return 10 * np.log10(np.maximum(power / peak, 1e-12))
