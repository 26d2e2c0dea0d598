"""Patterns for the tests and benchmarks of coloring."""

from itertools import product

import numpy as np
import scipy.sparse as sp
from hypothesis import strategies


def cross(dimensions, reach=1):
    return [step for step in box(dimensions, reach) if np.count_nonzero(step) <= 1]


def box(dimensions, reach=1):
    return list(product(range(-reach, reach + 1), repeat=dimensions))


def from_pairs(rows, columns, shape):
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)


def stencil(shape, offsets, periodic=False):
    points = np.indices(shape).reshape(len(shape), -1)
    rows, columns = [], []
    for offset in offsets:
        moved = points + np.array(offset)[:, None]
        inside = periodic | ((moved >= 0) & (moved < np.array(shape)[:, None])).all(axis=0)
        rows.append(np.flatnonzero(inside))
        columns.append(np.ravel_multi_index(moved[:, inside], shape, mode="wrap"))
    return from_pairs(np.concatenate(rows), np.concatenate(columns), (points.shape[1],) * 2)


def with_fields(grid, count, interleaved=False, coupled=False):
    """Fields that each follow `grid`, and meet at each point or, if `coupled`, all over the stencil."""
    parts = [(np.eye(count), grid), (np.ones((count, count)), grid if coupled else sp.eye_array(grid.shape[0]))]
    return sp.csr_array(sum(sp.kron(*(part[::-1] if interleaved else part), format="csr") for part in parts) != 0)


def brusselator(size, interleaved=False):
    return with_fields(stencil((size, size), cross(2), periodic=True), 2, interleaved)


def band(size, reach=1):
    return stencil((size,), box(1, reach))


def arrow(size, hubs=(0,)):
    """A diagonal, and a full row and column for each hub; hubs are not joined to one another."""
    others = np.setdiff1d(np.arange(size), hubs)
    spokes = from_pairs(np.repeat(hubs, len(others)), np.tile(others, len(hubs)), (size, size))
    return spokes + spokes.T + sp.eye_array(size, dtype=bool)


def scattered(shape, density, seed=0, symmetric=False):
    dense = np.random.default_rng(seed).random(shape) < density
    return sp.csr_array(dense | dense.T if symmetric else dense)


@strategies.composite
def small_patterns(draw, largest=12, symmetric=False):
    """Any density, with or without a diagonal, a full row and a full column."""
    m = draw(strategies.integers(0, largest))
    n = m if symmetric else draw(strategies.integers(0, largest))
    density = draw(strategies.sampled_from([0.25, 0.1, 0.4, 0.7]))
    dense = np.random.default_rng(draw(strategies.integers(0, 2**16))).random((m, n)) < density
    dense[:1] |= draw(strategies.booleans()) and not symmetric
    dense[:, -1:] |= draw(strategies.booleans())
    if (diagonal := draw(strategies.sampled_from([True, False, None]))) is not None:
        np.fill_diagonal(dense, diagonal)
    return sp.csr_array(dense | dense.T if symmetric else dense)
