"""Learns one tile's delays: against a pilot, from the near offsets outward, in a few rounds."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from flowcore.numerics import on_threads, steps
from flowcore.stages.moveout.field import Field, Frame, Sites
from flowcore.stages.moveout.pilot import Lags, Pilot, batches
from flowcore.stages.moveout.tomography import Tomography
from flowcore.toolkit import carry_mutes, resample

# Each round's share of the offsets, the ridge on the pilot's gradient, and its steps on screens.
# The delays found so far predict those a little further out to within half a period. An early
# gradient would take a wrong velocity for a change of amplitude.
_ROUNDS = (
    (0.35, 1.0, 0),
    (0.47, 1.0, 8),
    (0.59, 0.3, 8),
    (0.71, 0.3, 8),
    (0.82, 0.2, 8),
    (0.92, 0.1, 8),
    *[(1.0, 0.1, 12)] * 4,
)
_BOLDNESS = 1.4  # on a measured delay, part of which the pilot has followed
_KNOT_PERIODS = 3.0
_NODE_WAVELENGTHS, _MOST_NODES_PER_OFFSET = 0.8, 24
_POOL_NODES = 2.0  # the distance within which stations are taken together
_LEAST_NOISE = 0.02  # of the traces' energy
_LEAST_COHERENT = 0.1  # of the energy about a knot, for it to be in the summary
_LEAST_ERROR = 0.01  # of a period, in a pool's delay


@dataclass(frozen=True)
class Tile:
    """Traces after `nmo`, with midpoints counted from the tile's middle."""

    samples: np.ndarray
    unmuted: np.ndarray
    midpoint: np.ndarray
    half: np.ndarray
    velocity: np.ndarray
    """At each sample."""
    t0: float
    dt: float


class Learned(NamedTuple):
    field: Field
    gain: float
    """The share of the traces' energy that their neighbours predict only with the delays out."""
    summary: np.ndarray
    """For each knot with reflections: its time, the RMS delay in seconds, and the coefficients of
    the first four `Frame.curves` that best explain the tile's delays."""


def knot_spacing(period: float, dt: float) -> int:
    """In samples."""
    return max(4, round(_KNOT_PERIODS * period / dt))


def learn(tile: Tile, period: float, threads: int = 1) -> Learned:
    """The result does not depend on `threads`."""
    hop, dt, length = knot_spacing(period, tile.dt), tile.dt, tile.samples.shape[1]
    distance, count = np.hypot(*tile.half.T), len(tile.samples)
    longest = np.zeros(length + 1)
    np.maximum.at(longest, tile.unmuted[:, 0], distance)
    longest = np.maximum.accumulate(longest[:-1])
    times = tile.t0 + dt * np.arange(length)
    depths = tile.velocity * np.maximum(times, period) / 2
    wavelength = float(np.median(tile.velocity)) * period
    frame = _frame(tile, hop, longest, wavelength, period)
    pool = _pools(tile, _POOL_NODES * frame.step)
    fold = pool.sum(axis=1)[:, None]
    centres = pool @ tile.midpoint / fold, pool @ tile.half / fold
    tomography, groups = Tomography(frame, *centres, period), batches(count)
    sites = on_threads(lambda g: Sites(frame, tile.midpoint[g], tile.half[g]), groups, threads)
    pilot, weights = Pilot(tile.midpoint, tile.half, depths, wavelength, threads), np.ones(count)
    flat, spans = tile.samples.copy(), tile.unmuted.copy()

    def flatten(field: Field, number: int) -> None:
        rows, delays = groups[number], sites[number].delays(field)
        curves = frame.by_sample(delays, times) / np.float32(dt) + np.arange(length, dtype="f4")
        own = np.arange(len(curves))
        whole = np.tile([0, length], (len(own), 1))
        spans[rows] = carry_mutes(curves, whole, own, tile.unmuted[rows])
        flat[rows] = resample(tile.samples[rows], curves, spans[rows], own)

    def compared(spans: np.ndarray, ridge: float) -> Lags:
        pilot.fit(flat, spans, weights, ridge)
        return pilot.lags(flat, spans, hop, len(frame.knots))

    precision = np.full((pool.shape[0], len(frame.knots)), 1e-9)
    before = _unexplained(compared(spans, 0))
    for share, ridge, iterations in steps(_ROUNDS):
        first = np.searchsorted(share * longest, distance).clip(spans[:, 0], spans[:, 1])
        lags = compared(np.c_[first, spans[:, 1]], ridge)
        if not lags.energy.any():
            continue
        trust, weights = _noise_weights(lags, hop)
        trust *= min(1, 3 * dt / period)  # the share of the samples that are independent
        trust *= pilot.centred[:, None]
        stiffness = pool @ (trust * lags.stiffness) + 1e-20
        found = _BOLDNESS * dt * (pool @ (trust * lags.pull)) / stiffness
        found = found.clip(-period / 3, period / 3)
        precision = 1 / (dt**2 / stiffness + (_LEAST_ERROR * period) ** 2)
        tomography.add(found, precision, iterations)
        on_threads(partial(flatten, tomography.field), range(len(groups)), threads)
    weights = np.ones(count)
    lags = compared(spans, 0)
    tomography.leave_in(_dip_moveout(frame, pilot, hop, dt, *centres, period), precision)
    coherent = lags.misfit.sum(axis=0) < (1 - _LEAST_COHERENT) * lags.energy.sum(axis=0)
    summary = _summary(tomography.field, *centres, precision)[coherent]
    return Learned(tomography.field, before - _unexplained(lags), summary)


def _summary(
    field: Field, midpoint: np.ndarray, half: np.ndarray, precision: np.ndarray
) -> np.ndarray:
    frame, delays, rows = field.frame, field.at(midpoint, half), []
    curves = np.concatenate([frame.curves(half)[:4], np.ones((1, *delays.shape))])
    for k, weights in enumerate((precision / precision.sum(axis=0)).T):
        design, wanted = (curves[..., k] * np.sqrt(weights)).T, delays[:, k] * np.sqrt(weights)
        found = np.linalg.lstsq(design, wanted, rcond=1e-4)[0]
        rows.append([frame.start + k * frame.spacing, np.linalg.norm(wanted), *found[:4]])
    return np.array(rows)


def _frame(tile: Tile, hop: int, longest: np.ndarray, wavelength: float, period: float) -> Frame:
    last = len(longest) - 1
    at = np.arange(last // hop + 2) * hop
    knots, reach = np.maximum(tile.t0 + tile.dt * at, period), abs(tile.half).max(axis=0)
    return Frame(
        start=tile.t0,
        spacing=hop * tile.dt,
        knots=knots,
        depths=tile.velocity[np.minimum(at, last)] * knots / 2,
        extent=abs(tile.midpoint).max(axis=0),
        reach=reach,
        longest=longest[np.minimum(at + hop, last)],
        step=max(_NODE_WAVELENGTHS * wavelength, reach.max() / _MOST_NODES_PER_OFFSET),
    )


def _pools(tile: Tile, size: float) -> sparse.csr_array:
    """(pools, traces): sums those whose sources lie together, and whose receivers do."""
    stations = np.hstack([tile.midpoint - tile.half, tile.midpoint + tile.half])
    keys = ((stations - stations.min(axis=0)) / size).astype(np.int64)
    numbers = np.ravel_multi_index(tuple(keys.T), keys.max(axis=0) + 1)
    which = np.unique(numbers, return_inverse=True)[1]
    return sparse.csr_array((np.ones(len(which), np.float32), (which, np.arange(len(which)))))


def _unexplained(lags: Lags) -> float:
    """Each trace counts alike, so that a few wild ones decide nothing."""
    energy = lags.energy.sum(axis=1)
    live = energy > 0
    return float(
        np.minimum(lags.misfit.sum(axis=1)[live] / energy[live], 2).sum() / (live.sum() or 1)
    )


def _noise_weights(lags: Lags, hop: int) -> tuple[np.ndarray, np.ndarray]:
    """One over the noise's variance about each knot; and a weight for each trace in the pilot."""
    misfit, count = (ndimage.gaussian_filter1d(a, 1.5, axis=1) for a in (lags.misfit, lags.samples))
    samples = lags.samples.sum(axis=1)
    energy = lags.energy.sum(axis=1)[samples > 0] / samples[samples > 0]
    floor = _LEAST_NOISE * (np.median(energy) or energy.mean())
    noise = lags.misfit.sum(axis=1) / np.maximum(samples, 1) + floor
    usual = np.median(noise[samples > 0])
    noise = (samples * noise + hop * usual) / (samples + hop)
    return count / (misfit + floor * (count + 1e-3)), np.minimum(usual / noise, 2)


def _dip_moveout(
    frame: Frame,
    pilot: Pilot,
    hop: int,
    dt: float,
    midpoint: np.ndarray,
    half: np.ndarray,
    period: float,
) -> np.ndarray:
    """(sites, knots): the delays that the pilot's dips account for."""
    along = np.zeros((len(midpoint), len(frame.knots)))
    for axis, (places, pull, stiffness) in enumerate(pilot.dips(hop)):
        maps = frame.maps(places).astype(float)
        normal = np.einsum("ap,bp,pk->kab", maps, maps, stiffness[:, : len(frame.knots)])
        ridge = np.diag([1e-3, *[0.01] * 2, *[0.02] * 3]) * (normal[:, :1, :1] + 1e-30)
        shifts = np.linalg.solve(normal + ridge, (maps @ pull).T[: len(normal), :, None])[..., 0]
        # The difference of two traces over the slope of their mean is a tangent.
        turn = np.pi * dt / period
        dips = np.arctan(turn * frame.maps(midpoint).T @ shifts.T) / turn * dt / pilot.cell
        along += dips * half[:, axis, None]
    return -np.minimum(along**2 / (2 * frame.knots), frame.tangents(half) * frame.knots / 2)
