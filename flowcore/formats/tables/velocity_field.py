"""RMS velocity at any midpoint and time, from picks."""

import numpy as np
from scipy import spatial

import flowcore.headers as fields
from flowcore.data.source import Source
from flowcore.data.traces import Traces
from flowcore.errors import InputError
from flowcore.formats.tables.velocity import Location, Picks

_HEADERS = {"lines": ("INLINE_3D", "CROSSLINE_3D"), "cdp": ("CDP",)}


class VelocityField:
    """Linear in time and between locations; constant beyond the outermost picks."""

    def __init__(
        self,
        picks: Picks,
        times: np.ndarray,
        source: Source,
        headers: np.ndarray,
        located_by: Location | None = None,
    ) -> None:
        """`headers` are those of a sample of the source's traces."""
        self._functions = np.array([np.interp(times, *f) for f in picks.functions], np.float32)
        self._by_headers: tuple[str, ...] = ()
        self._triangles = None
        self.uniform = len(self._functions) == 1
        if self.uniform:
            return
        points = self._on_map(picks, source, headers, located_by or picks.located_by)
        self._centre = points.mean(axis=0)
        self._points = points - self._centre
        _, extents, directions = np.linalg.svd(self._points, full_matrices=False)
        if len(extents) > 1 and extents[1] > 0.02 * extents[0]:
            self._triangles = spatial.Delaunay(self._points)
        self._direction = directions[0]

    def at(self, traces: Traces) -> np.ndarray:
        """(traces, samples), or (1, samples) if the velocity is the same everywhere."""
        if self.uniform:
            return self._functions
        if self._by_headers:
            where = np.stack([traces.headers[name] for name in self._by_headers], axis=1)
        else:
            where = (traces.source + traces.receiver) / 2
        # The traces of a gather come together, and share their velocities.
        where = np.round(where - self._centre, 3)
        moved = np.diff(where, axis=0, prepend=np.inf).any(axis=1)
        places, which = where[moved], np.cumsum(moved) - 1
        corners, weights = self._along(places) if self._triangles is None else self._across(places)
        return np.einsum("pc,pct->pt", weights.astype(np.float32), self._functions[corners])[which]

    def _along(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        along = (self._points * self._direction).sum(axis=1)
        order = np.argsort(along)
        rank = np.interp((places * self._direction).sum(axis=1), along[order], range(len(order)))
        below = rank.astype(int).clip(max=len(order) - 2)
        share = rank - below
        return order[np.stack([below, below + 1], axis=1)], np.stack([1 - share, share], axis=1)

    def _across(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self._triangles is not None
        triangle = self._triangles.find_simplex(places)
        affine = self._triangles.transform[triangle]
        two = np.einsum("pij,pj->pi", affine[:, :2], places - affine[:, 2])
        corners = self._triangles.simplices[triangle]
        weights = np.column_stack([two, 1 - two.sum(axis=1)])
        # Outside the picks, take the nearest point of their outline.
        outside, edges = np.flatnonzero(triangle < 0), self._triangles.convex_hull
        start, side = self._points[edges[:, 0]], np.diff(self._points[edges], axis=1)[:, 0]
        reach = places[outside, None] - start
        share = ((reach * side).sum(axis=-1) / (side**2).sum(axis=-1)).clip(0, 1)
        nearest = ((reach - share[..., None] * side) ** 2).sum(axis=-1).argmin(axis=1)
        share = share[np.arange(len(outside)), nearest]
        corners[outside, :2] = edges[nearest]
        weights[outside] = np.column_stack([1 - share, share, 0 * share])
        return corners, weights

    def _on_map(
        self, picks: Picks, source: Source, headers: np.ndarray, located_by: Location | None
    ) -> np.ndarray:
        """The picks' map positions, since binning gives traces new line numbers."""
        kind, given = source.positions, picks.locations
        midpoints = np.mean(fields.positions(headers, kind), axis=0)
        survey = {"xy": midpoints} | {
            key: np.stack([headers[name].astype(float) for name in names], axis=1)
            for key, names in _HEADERS.items()
        }
        fits = [
            key
            for key, values in survey.items()
            if located_by in (None, key) and _overlap(values, given)
        ]
        if len(fits) != 1:
            problem = "fit both coordinates and line numbers" if fits else "lie outside the survey"
            raise InputError(
                f"{picks.path}: the locations, from {given.min(axis=0).tolist()} to "
                f"{given.max(axis=0).tolist()}, {problem}. Use the coordinates, inline and "
                f"crossline, or CDP of {source.name}, and give `nmo` their kind as "
                "`located_by`: xy, lines or cdp."
            )
        if fits == ["xy"]:
            return given
        if kind == "none":
            self._by_headers = _HEADERS[fits[0]]
            return given
        numbers = survey[fits[0]]
        mean = numbers.mean(axis=0)
        slopes = np.linalg.lstsq(numbers - mean, midpoints - midpoints.mean(axis=0))[0]
        placed = (given - mean) @ slopes + midpoints.mean(axis=0)
        if fits == ["cdp"]:  # a line may be crooked, and a 3-D survey numbers its CDPs row by row
            order = np.argsort(numbers[:, 0], kind="stable")
            rest = (midpoints - midpoints.mean(axis=0) - (numbers - mean) @ slopes)[order]
            placed += np.stack([np.interp(given[:, 0], numbers[order, 0], r) for r in rest.T], 1)
        return placed


def _overlap(survey: np.ndarray, picks: np.ndarray) -> bool:
    """Whether the picks lie on or near the survey, in these terms."""
    if survey.shape[1] != picks.shape[1] or not survey.any():
        return False
    margin = np.ptp(survey, axis=0).max() / 2
    low, high = survey.min(axis=0) - margin, survey.max(axis=0) + margin
    return bool(((picks.max(axis=0) >= low) & (picks.min(axis=0) <= high)).all())
