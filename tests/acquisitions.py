"""Draws small acquisitions of many kinds, with random numbering, order and gaps."""

import numpy as np

from making import ricker


def _indices(rng, *most):
    return np.indices([rng.integers(n // 2 + 1, n + 1) for n in most]).reshape(len(most), -1)


def _road(rng, shape):
    """Stations 20 m apart, or ever wider apart, as complex numbers."""
    count = np.arange(120)
    bend = rng.uniform(0.5, 3) / (1 + np.exp(-(count - 22) / 3)) * (shape == "crooked")
    return np.cumsum(20 * (1 + 0.02 * count * (shape == "graded")) * np.exp(1j * bend))


def _line(rng, shape, rolls):
    shot, channel = _indices(rng, 14, 20)
    road, every = _road(rng, shape), rng.integers(1, 4)
    receiver = every * shot + channel + (channel >= 8) if rolls else 2 * channel
    return road[8 + every * shot], road[receiver], shot, channel, {}


def _cables(rng):
    shot, cable, channel = _indices(rng, 10, 4, 12)
    source = 25 * shot + 12.5j * rng.integers(2) * (-1) ** shot
    behind = (50 + 12.5 * channel) * np.exp(1j * rng.choice([0, 0.08]))
    numbers = channel + rng.integers(2) * cable * (channel.max() + 1)
    return source, source.real - behind + 50j * (cable - cable.mean()), shot, numbers, {}


def _nodes(rng):
    node, line, shot = _indices(rng, 4, 8, 10)
    places = (
        60 + 15j + 150 * np.array([0, 1, 1j, 1 + 1j]) + rng.normal(0, 1, 4) * rng.choice([0, 3, 30])
    )
    return 25 * shot + 25j * line, places[node], 100 * line + shot, node, {}


def _well(rng):
    shot, level = _indices(rng, 6, 30)
    shot = shot * (shot < rng.choice([1, 9]))
    shot, level = np.unique([shot, level], axis=1)
    words = {"gelev": -300 - 15 * level}
    counted = rng.integers(2)
    return 80 + 40.0 * shot, 0j * level, counted * shot, counted * level, words


def _gather(rng):
    steps = rng.choice([[1], [1, 1, 2, 3], [1, 1.37, 2.9]][rng.integers(3)], rng.integers(12, 40))
    offset, count, share = 50 + 20 * np.cumsum(steps), np.arange(len(steps)), rng.integers(3) / 2
    shot, channel = count * (share > 0), count * (share < 1)
    return -share * offset + 0j, (1 - share) * offset + 0j, shot, channel, {}


def _stack(rng):
    inline, crossline = _indices(rng, rng.choice([1, 10]), 30)
    place = _road(rng, "straight" if inline.any() else "crooked")[crossline] + 25j * inline
    words = {"offset": 0, "cdp": (40 * inline + crossline + 7) * rng.integers(2)}
    if inline.any() and rng.integers(2):
        words |= {"iline": 100 + inline, "xline": 300 + 2 * crossline}
    kept = 20.0 * rng.integers(1, 9, len(place)) * rng.integers(2)  # one trace's stations
    return place - kept, place + kept, 0 * inline, 0 * inline, words


def _profile(rng):
    ping = np.arange(rng.integers(40, 90))
    place = 3.0 * (ping // 6) + 0j
    words = {"offset": 0, "cdp": ping // 6, "tracr": rng.integers(2) * (ping % 25 + 1)}
    return place, place, ping * rng.integers(2), 0 * ping, words


KINDS = {
    f"{shape} line, {'rolling' if rolls else 'fixed'} spread": lambda r, a=(shape, rolls): _line(
        r, *a
    )
    for shape in ("straight", "crooked", "graded")
    for rolls in (True, False)
} | {f.__name__[1:]: f for f in (_cables, _nodes, _well, _gather, _stack, _profile)}


def draw(kind, seed):
    """Samples and headers. Every live trace differs from every other."""
    rng = np.random.default_rng([seed, list(KINDS).index(kind)])
    source, receiver, shot, channel, words = KINDS[kind](rng)
    count, offset = len(shot), words.get("offset", abs(receiver - source))
    arrival = np.hypot(0.06 + 3e-5 * (source + receiver).real, offset / 6000)
    arrival = (
        arrival
        - 1e-4 * (words.get("gelev", -300) + 300)
        + 4e-4 * np.arange(count) * (kind == "profile")
    )
    samples = ricker(0.004 * np.arange(48) - arrival[:, None])
    samples += 0.01 * rng.standard_normal(samples.shape).astype(np.float32)
    numbering = rng.integers(4)
    shot = [shot, 3 * shot, shot % 5, rng.permutation(shot.max() + 1)[shot]][numbering]
    channel = channel.max() - channel if rng.integers(2) else channel
    turn = np.exp(2j * np.pi * rng.random())
    source, receiver = (100 * (431000 + 4612000j + turn * end) for end in (source, receiver))
    headers = {"sx": source.real, "sy": source.imag, "gx": receiver.real, "gy": receiver.imag}
    headers |= {"scalco": -100, "offset": offset, "fldr": shot + 1001, "tracf": channel + 1} | words
    samples[rng.random(count) < rng.choice([0, 0.1])] = 0
    rows = np.flatnonzero(rng.random(count) > rng.choice([0, 0.1, 0.3]))
    rows = rng.permutation(rows) if rng.integers(2) and kind != "profile" else rows
    return samples[rows], {name: np.broadcast_to(v, count)[rows] for name, v in headers.items()}
