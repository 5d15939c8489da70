"""The trace, CDP, line, shot and channel numbers that a grid gives its cells. All start at one."""

import numpy as np

from flowcore.geometry.grid import Grid


def number_cells(grid: Grid, headers: np.ndarray, numbers: np.ndarray) -> None:
    """Set the numbers that the grid's axes define, and leave the others."""
    cells, rows = grid.unravel(numbers), grid.rows(numbers)
    headers["TRACE_SEQUENCE_LINE"] = headers["TRACE_SEQUENCE_FILE"] = rows % (2**31 - 1) + 1
    if number_midpoints(grid, headers, cells) and grid.names[0].startswith("midpoint"):
        headers["CDP_TRACE"] = rows % grid.ensemble + 1
    if (shot := _place_among(grid, cells, ("source",))) is not None:
        channel = _place_among(grid, cells, ("receiver", "offset", "azimuth"))
        headers["FieldRecord"], headers["TraceNumber"] = shot, 1 if channel is None else channel


def number_midpoints(grid: Grid, headers: np.ndarray, cells: np.ndarray) -> bool:
    """Inlines count the first midpoint axis; a 2-D line is inline 1. False without such axes."""
    cdp = _place_among(grid, cells, ("midpoint",))
    if cdp is None:
        return False
    lines = [cells[:, i] + 1 for i, name in enumerate(grid.names) if name.startswith("midpoint")]
    headers["CDP"] = cdp
    headers["INLINE_3D"], headers["CROSSLINE_3D"] = lines[0] if len(lines) > 1 else 1, lines[-1]
    return True


def _place_among(grid: Grid, cells: np.ndarray, kinds: tuple[str, ...]) -> np.ndarray | None:
    axes = [i for i, name in enumerate(grid.names) if name.startswith(kinds)]
    if not axes:
        return None
    return np.ravel_multi_index(tuple(cells[:, axes].T), [grid.shape[i] for i in axes]) + 1
