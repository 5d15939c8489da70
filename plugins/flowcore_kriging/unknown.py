"""Stand-ins for muted samples, so that they do not count as recorded zeros.

All the samples of a trace share one system of equations, from which a few cannot be left out.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse, spatial

from flowcore import Window

_NEIGHBOURS = 24  # on four axes, these reach about two cells into a mute
_NEAREST = 0.5  # cells, within which neighbours weigh about the same


def stand_in(window: Window) -> Window:
    """The window with each unknown sample replaced by a mean of the neighbours that know it.

    The means are scaled by how well they predict the known samples at the edge of the mute. So
    where events dip too steeply for a mean, the stand-ins stay near zero.
    """
    known, place = window.known, window.recorded.coordinates
    if known is None or known.all() or len(place) < 2:
        return window
    count = min(_NEIGHBOURS, len(place) - 1)
    distance, near = spatial.KDTree(place).query(place, count + 1)
    weights = (near != np.arange(len(place))[:, None]) / (distance**2 + _NEAREST**2) ** 2
    if window.trust is not None:
        weights *= window.trust[near]
    starts = np.arange(len(place) + 1) * (count + 1)
    blend = sparse.csr_array(
        (weights.ravel().astype(np.float32), near.ravel(), starts), (len(place),) * 2
    )

    times = np.flatnonzero(known.any(axis=0) & ~known.all(axis=0))
    traces, known = window.transform.inverse(window.traces), known[:, times]
    samples = traces[:, times] * known
    present, absent = blend @ known.astype(np.float32), blend @ (~known).astype(np.float32)
    means = np.divide(blend @ samples, present, np.zeros_like(samples), where=present > 0)
    at_edge = means * known * np.divide(absent, present + absent, absent, where=absent > 0)
    size = np.vdot(at_edge, means)
    scale = np.clip(np.vdot(at_edge, samples) / size, 0, 1) if size else 0
    traces[:, times] = np.where(known, samples, scale * means)
    return replace(window, traces=window.transform.forward(traces), known=None)
