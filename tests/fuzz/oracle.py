"""Derivatives from plain NumPy runs, each with a bound on its error.

A polynomial is fitted to samples along a line. Where it does not fit them, the line crosses a kink or leaves the
domain, and the bound is infinite: the oracle has no opinion there.
"""

import warnings
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

RADIUS = 2.0**-7
_DEGREE = 7
_NODES = np.cos(np.linspace(0, np.pi, 11))
_BASIS = chebyshev.chebvander(_NODES, _DEGREE)
_FIT = np.linalg.pinv(_BASIS)
_EPSILON = np.finfo(float).eps
_SCREEN_STEP = 2.0**-11


def _weights(order, at):
    return chebyshev.chebval(at, chebyshev.chebder(_FIT, order)) / RADIUS**order


_SLOPE, _CURVATURE, _SLOPE_AT_START = _weights(1, 0), _weights(2, 0), _weights(1, -1)


class Estimate(NamedTuple):
    value: np.ndarray
    error: np.ndarray

    @property
    def nonzero(self):
        return abs(self.value) > self.error + 1e-7


def _estimate(weights, samples):
    size = 1 + abs(samples).max(initial=0, where=np.isfinite(samples))
    changes = samples - samples[len(samples) // 2]
    misfit = abs(_BASIS @ (_FIT @ changes) - changes).max(axis=0)
    error = abs(weights).sum() * (30 * misfit + 10 * _EPSILON * size)
    return Estimate(weights @ changes, np.where(misfit < 1e-11 * size, error, np.inf))


def flat(result):
    return np.concatenate(result, axis=None) if type(result) is tuple else np.ravel(result)


class Oracle:
    """Knows f only by calling it on plain numbers."""

    def __init__(self, f, rows):
        self.f, self.rows = f, rows

    def __call__(self, x):
        try:
            return flat(self.f(x.copy()))
        except (ArithmeticError, ValueError):
            return np.full(self.rows, np.nan)

    def _samples(self, x, direction):
        return np.array([self(x + RADIUS * t * direction) for t in _NODES], float)

    def along(self, x, direction):
        """The first and the second derivative of each output along a line."""
        samples = self._samples(x, direction)
        return _estimate(_SLOPE, samples), _estimate(_CURVATURE, samples)

    def leaving(self, x, direction):
        """The slope on one side of x, which need not be that on the other."""
        return _estimate(_SLOPE_AT_START, self._samples(x + (RADIUS + 1e-9) * direction, direction))

    def along_by_complex_step(self, x, direction):
        """As ``along``, but sharper, for an analytic f. None if f writes to an array that is real."""
        with warnings.catch_warnings(action="error", category=np.exceptions.ComplexWarning):
            try:
                slopes = np.array([self(x + (RADIUS * t + 1e-40j) * direction).imag * 1e40 for t in _NODES])
            except (TypeError, np.exceptions.ComplexWarning):
                return None
        here = slopes[len(slopes) // 2]
        return Estimate(here, np.where(np.isfinite(here), 0, np.inf)), _estimate(_SLOPE, slopes)


class Neighborhood:
    """Looks near one point for what a pattern lacks: first by a cheap difference, and then by a careful one."""

    def __init__(self, oracle, x, rng):
        self.oracle, self.x = oracle, x
        # Unequal moves, so that none of them runs along a tie.
        self.moves = np.diag(rng.uniform(0.5, 1, x.size) * rng.choice([-1, 1], x.size))
        self.here = oracle(x)
        self.changes = np.array([self._change(move) for move in self.moves]).T
        self.noise = 1e-13 * (1 + abs(self.here))

    def _change(self, move):
        return self.oracle(self.x + _SCREEN_STEP * move) - self.here

    @property
    def moving(self):
        """Which outputs move with which inputs."""
        return abs(self.changes) > self.noise[:, None]

    def missing_from_jacobian(self, pattern, one_sided=False):
        suspects = self.moving & ~pattern
        for j in np.flatnonzero(suspects.any(axis=0)):
            move = self.moves[j]
            slope = self.oracle.leaving(self.x, move) if one_sided else self.oracle.along(self.x, move)[0]
            for i in np.flatnonzero(slope.nonzero & suspects[:, j]):
                return int(i), int(j)
        return None

    def missing_from_hessian(self, pattern):
        for i in range(self.x.size):
            absent = i + np.flatnonzero(~pattern[i, i:])
            if absent.size and self._interact(i, absent):
                for j in absent:
                    if self._interact(i, [j]) and self._second_derivative(i, j).nonzero.any():
                        return i, int(j)
        return None

    def _interact(self, i, others):
        move = self.moves[others].sum(axis=0)
        mixed = self._change(self.moves[i] + move) - self._change(move) - self.changes[:, i]
        return (abs(mixed) > self.noise).any()

    def _second_derivative(self, i, j):
        rising, first = self.oracle.along(self.x, self.moves[i] + self.moves[j])
        if i == j:
            return first
        falling, second = self.oracle.along(self.x, self.moves[i] - self.moves[j])
        # The median of three that tie is smooth along every line, and yet has a kink: its slopes do not add up.
        one, other = (self.oracle.along(self.x, self.moves[k])[0] for k in (i, j))
        error = one.error + other.error + rising.error + falling.error
        misfit = abs(rising.value - one.value - other.value) + abs(falling.value - one.value + other.value)
        is_kink = Estimate(misfit, 2 * error).nonzero
        return Estimate(first.value - second.value, np.where(is_kink, np.inf, first.error + second.error))
