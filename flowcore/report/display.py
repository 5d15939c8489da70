"""Makes raw and sparse traces readable, in the same way for all the panels of a figure."""

import numpy as np
from scipy import ndimage

# A colour scale shows amplitudes over about this range. Beyond it the faint parts are blank.
_RANGE = 10.0
# A gain in time is smoothed over this share of the record.
_SMOOTHING = 0.05
# Among more traces than this, each is a line too thin to follow alone, and one that stands among
# few others is drawn up to this many traces wider to either side.
_THIN, _SPARSE, _WIDER = 100, 0.3, 2


def gained(panels: list[np.ndarray]) -> tuple[list[np.ndarray], str]:
    """(traces, samples) panels under the last one's gain, if it needs one, and a caption's word."""
    guide = next((panel for panel in reversed(panels) if panel.any()), None)
    if guide is None:
        return panels, ""
    power = np.square(guide / abs(guide).max(), dtype=float)
    by_trace = np.sqrt(power.mean(axis=1, keepdims=True))
    gain, kinds = np.ones(guide.shape), []
    if _is_uneven(by_trace):
        gain /= np.where(by_trace > 0, by_trace, np.median(by_trace[by_trace > 0]))
        kinds.append("by trace")
    # The level that most traces reach, so that a few bursts set no gain.
    level = np.quantile((power * gain**2)[by_trace[:, 0] > 0], 0.75, axis=0)
    by_time = np.sqrt(ndimage.gaussian_filter1d(level, _SMOOTHING * len(level)))
    if _is_uneven(by_time[level > 1e-8 * level.max()]):
        gain /= np.maximum(by_time, 1e-4 * by_time.max())
        kinds.append("in time")
    if not kinds:
        return panels, ""
    shown = [(panel * gain / np.median(gain)).astype(np.float32) for panel in panels]
    return shown, f" Drawn with one gain, {' and '.join(kinds)}."


def widened(panel: np.ndarray) -> tuple[np.ndarray, str]:
    live = panel.any(axis=1)
    if len(panel) <= _THIN or not 0 < live.mean() < _SPARSE:
        return panel, ""
    distance, (nearest,) = ndimage.distance_transform_edt(~live, return_indices=True)
    reach = min(_WIDER, max(1, int(0.5 / live.mean()) // 2))
    return panel[nearest] * (distance <= reach)[:, None], " Recorded traces are drawn wider."


def _is_uneven(levels: np.ndarray) -> bool:
    if not (levels > 0).any():
        return False
    quiet, loud = np.percentile(levels[levels > 0], [10, 98])
    return bool(loud > _RANGE * quiet)
