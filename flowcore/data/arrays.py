"""Traces that a caller holds in memory."""

import numpy as np

from flowcore.data.source import Volume
from flowcore.errors import InputError


class ArrayVolume(Volume):
    """A caller's array. It is never written to."""

    hashed = False  # its run saves nothing to resume from

    def __init__(
        self, volume: np.ndarray, dt: float | None, live: np.ndarray | None = None
    ) -> None:
        super().__init__("the volume", volume.shape, volume.dtype, dt)
        if live is not None and (live.shape != volume.shape[:-1] or live.dtype.kind not in "biuf"):
            raise InputError(
                f"`live` has shape {live.shape} and type {live.dtype}. Give one true or false for "
                f"each trace: shape {volume.shape[:-1]}."
            )
        self._volume = volume.view()
        self._volume.flags.writeable = False
        self._live = None if live is None else live.reshape(-1) != 0
        self.zero_is_dead = live is None

    def read(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        headers = self.labels(rows)
        if self._live is not None:
            headers["TraceIdentificationCode"] = np.where(self._live[rows], 1, 2)
        return headers, self.take(self._volume, rows)
