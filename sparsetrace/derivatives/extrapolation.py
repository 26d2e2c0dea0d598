"""The limits of many sequences at once, each sampled at distances that grow by a fixed ratio.

Rounding spoils the nearest samples of a formula like ``x / expm1(x)``, and another kink may spoil the farthest. So a
window slides outwards from the nearest, and each limit comes from the first window that settles it.
"""

from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

RATIO = 1.9  # no power of two, at whose multiples rounding errors would line up
DISTANCES = 1e-6 * RATIO ** np.arange(33)

_WINDOW = 6
_SETTLED, _USABLE = 1e-10, 1e-4  # errors, relative to the size of the samples
_SHARE_OF_ROW = 1e-3  # an entry is sized as at least this much of the largest in its row
_SAFETY = 10


class Limits(NamedTuple):
    """A value is NaN where the sequence is undefined, and infinite where it grows without bound."""

    values: np.ndarray
    errors: np.ndarray
    sizes: np.ndarray
    steadiness: np.ndarray
    """Nonzero where the samples go like a power of the distance."""
    reaches: np.ndarray
    """How far the samples are from the limit, at most."""

    @property
    def are_found(self) -> np.ndarray:
        return np.isfinite(self.values) & (self.errors <= _USABLE * self.sizes)

    def admit(self, values: np.ndarray | float, errors: np.ndarray | float = 0) -> np.ndarray:
        """Whether each limit may be this value."""
        return abs(self.values - values) <= _SAFETY * (self.errors + errors + _SETTLED * self.sizes)

    def reach(self, values: np.ndarray) -> np.ndarray:
        """Whether each value is as near its limit as the samples are."""
        return abs(self.values - values) <= self.reaches

    def nearly_admit(self, values: np.ndarray) -> np.ndarray:
        """Whether each value is within reach, and its limit is zero or far larger than the gap."""
        return self.reach(values) & (self.admit(0) | (abs(self.values - values) <= _USABLE * self.sizes))


def extrapolate(samples: Iterable[np.ndarray], rows: np.ndarray, wanted: np.ndarray) -> Limits | None:
    """Takes samples until the wanted limits are settled. None if there are too few. `rows` is in ascending order."""
    window: deque[np.ndarray] = deque(maxlen=_WINDOW)
    best, is_open = None, np.ones(len(rows), bool)
    for sample in samples:
        window.append(sample)
        if len(window) < _WINDOW:
            continue
        new = _estimate(np.array(window), rows)
        if best is not None:
            is_better = is_open & (new.errors < best.errors) & best.admit(new.values, _SAFETY**2 * best.errors)
            is_open &= ~(best.are_found & (new.errors > _SAFETY**2 * best.errors))  # it only gets worse from here
            new = Limits(*np.where(is_better, new, best))
        best = new
        is_open &= np.isfinite(best.values) & (best.errors > _SETTLED * best.sizes)
        if not (wanted & is_open).any():
            break
    return best


def _weights(start: int, stop: int) -> np.ndarray:
    """Of the samples of a window, in the value at zero of the polynomial through some of them."""
    weights, distances = np.zeros(_WINDOW), RATIO ** np.arange(start, stop)
    weights[start:stop] = [np.prod([other / (other - own) for other in distances if other != own]) for own in distances]
    return weights


_POLYNOMIALS = np.array([_weights(0, 5), _weights(1, 5), _weights(1, 6), _weights(2, 6)])


def _estimate(window: np.ndarray, rows: np.ndarray) -> Limits:
    sizes = abs(window).max(axis=0)
    largest = np.zeros(rows.max(initial=0) + 1)
    np.fmax.at(largest, rows, np.where(np.isfinite(sizes), sizes, 0))
    sizes = np.maximum(sizes, _SHARE_OF_ROW * largest[rows])

    # Richardson's method, on differences, so that a constant comes out exactly.
    estimates = window[0] + _POLYNOMIALS @ (window - window[0])
    values, errors = estimates[0], abs(estimates[1:] - estimates[0]).max(axis=0)

    # A fractional power of the distance is no polynomial, but its steps have a steady ratio. Aitken's method sums them.
    rough = np.flatnonzero(errors > _SETTLED * sizes)
    steps = np.diff(window[:, rough], axis=0)
    ratios = steps[:-1] / steps[1:]
    sums = window[:-2, rough] - steps[:-1] * ratios / (1 - ratios)
    is_steady = (abs(ratios / ratios[0] - 1) < 0.05).all(axis=0) & (ratios[0] > 0)
    grows = is_steady & (ratios[0] > 0.99)
    spreads = _SAFETY * np.ptp(sums, axis=0)
    is_better = is_steady & (spreads < errors[rough])
    values[rough[is_better]], errors[rough[is_better]] = sums[0, is_better], spreads[is_better]
    values[rough[grows]] = np.inf
    values[np.isinf(window).any(axis=0)] = np.inf
    steadiness = np.zeros(len(values))
    steadiness[rough] = is_steady
    return Limits(values, errors, sizes, steadiness, abs(window - values).max(axis=0))
