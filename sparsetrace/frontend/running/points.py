"""The points at which a trace is checked. They are the same at every call."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from sparsetrace.frontend.arguments.call import Arguments
from sparsetrace.frontend.running._passes import moved

SLIGHT = 2e-9  # a move that breaks a tie, and changes no other branch
# In units of each number's size.
_DISTANT_RANGES = (-2, -0.5), (0.5, 2), (-2, 2), (-2, 2), (0, 0.1), (3, 30), (-30, 30), (0, 0), (100, 1000)


@lru_cache(maxsize=64)
def _drawn(low: float, high: float, seed: int) -> np.ndarray:
    # A prime number of them, so that the repeats line up with no grid.
    return low + (high - low) * np.random.default_rng(seed).random(4099)


def _between(low: float, high: float, count: int, seed: int) -> np.ndarray:
    """Numbers that follow no pattern: a stencil would cancel an evenly spaced sequence."""
    return np.resize(_drawn(low, high, seed), count)


def _moved(values: np.ndarray, distance: float, seed: int) -> np.ndarray:
    return moved(values, _drawn(1 - 0.2 * distance, 1 - distance, seed)) if len(values) else values


def scattered(point: Arguments, distance: float, seed: int = 0) -> Arguments:
    """Each number moves by its own share of a relative ``distance``.

    A positive one moves numbers towards zero, and makes zeros positive.
    """
    return Arguments(_moved(point.inputs, distance, seed), _moved(point.parameters, distance, seed))


def directions(count: int) -> Iterator[np.ndarray]:
    """Opposite pairs. The first two keep to one sign, as a domain may demand, and put the numbers in two orders."""
    rising = _between(0.5, 1, count, 0)
    alternating = np.where(np.arange(count) % 2, -1, 1) * _between(0.5, 1, count, 1)
    for direction in rising, 0.5 + (rising + 0.17) % 0.5, alternating, np.copysign(rising, _between(-1, 1, count, 2)):
        yield from (direction, -direction)


def distant(point: Arguments) -> Iterator[Arguments]:
    """Points that may take other branches: with other signs, at other scales, and at zero."""
    sizes = [np.where(np.isfinite(values), abs(values) + (values == 0), 0) for values in point]
    for seed, (low, high) in enumerate(_DISTANT_RANGES):
        with np.errstate(all="ignore"):
            moved = [size * _between(low, high, len(size), seed) for size in sizes]
        yield Arguments(*moved)
