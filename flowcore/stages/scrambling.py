"""Random values that depend on a counter alone, so that any part can be drawn without the rest."""

import numpy as np

_ROUNDS = 6


def draw_key(rng: np.random.Generator) -> np.uint64:
    return rng.integers(2**64, dtype=np.uint64)


def scrambled(counters: np.ndarray, key: np.uint64) -> np.ndarray:
    """64 random bits for each integer: SplitMix64."""
    bits = counters.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def shuffled(numbers: np.ndarray, count: int, key: np.uint64) -> np.ndarray:
    """Where these numbers, all below `count`, land in one random permutation of `range(count)`.

    A Feistel network permutes the next power of four. A number that lands beyond `count` goes
    through it again, which leaves a permutation of those within.
    """
    half = np.uint64(max(2, ((count - 1).bit_length() + 1) // 2))
    mask = (np.uint64(1) << half) - np.uint64(1)
    keys = scrambled(np.arange(_ROUNDS), key)
    places, moving = numbers.astype(np.uint64), np.arange(len(numbers))
    while len(moving):
        left, right = places[moving] >> half, places[moving] & mask
        for each in keys:
            left, right = right, left ^ (scrambled(right, each) & mask)
        places[moving] = (left << half) | right
        moving = moving[places[moving] >= count]
    return places.astype(np.int64)
