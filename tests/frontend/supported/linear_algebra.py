"""Rows for ``np.linalg``."""

import numpy as np
from numpy import linalg

from tests.frontend.supported.checks import Row

CANCELS = "terms that cancel still count"
DENSE_BLOCK = "a block's second derivatives all count"
SQUARE = np.array([[4.0, 1.0, -0.5], [0.7, 5.0, 1.2], [-0.9, 0.4, 6.0]])
LARGE = 3 * np.eye(7) + np.random.default_rng(0).uniform(-0.5, 0.5, (7, 7))


def placed(matrix, x, *places):
    """A constant matrix with entries of x added at some places."""
    result = np.array(matrix, dtype=np.result_type(x.dtype, np.asarray(matrix).dtype))
    for value, place in zip(x, places, strict=False):
        result[place] += value
    return result


def square(x):
    return placed(SQUARE, x, (0, 0), (0, 2), (1, 1), (2, 1))


def large(x):
    return placed(LARGE, x, (0, 0), (1, 3), (2, 2), (5, 6), (6, 1), (4, 4))


def pose(x):
    return np.array([[2 + np.cos(x[0]), -x[1], x[2]], [x[1], 3.0, x[3]], [0, 0, 1]])


ROWS = [
    Row(linalg.solve, lambda x: linalg.solve([[2, 0, 1], [0, 4, 0], [0, 0, 1]], x[:3])),
    Row(linalg.solve, lambda x: linalg.solve([[0, 0, 1], [3, 4, 0], [1, 2, 0]], x.reshape(3, 2))),
    Row(linalg.solve, lambda x: linalg.solve(square(x), [x[4], 1.0, x[5]])),
    Row(linalg.solve, lambda x: linalg.solve([[x[0], x[1]], [x[2], 0]], x[3:5]), spread=0.2),
    Row(linalg.solve, lambda x: linalg.solve(np.diag(x[:3] + 4), x[3:])),
    Row(linalg.solve, lambda x: linalg.solve(np.stack([square(x), SQUARE, np.triu(square(x))]), x[3:])),
    Row(linalg.solve, lambda x: linalg.solve(square(x) + 1j * np.eye(3), x[3:] * (1 + 2j))),
    Row(linalg.solve, lambda x: linalg.solve(SQUARE, x[:3] + 1j * x[3:])),
    Row(linalg.solve, lambda x: linalg.solve(np.zeros((0, 0)), x[:0])),
    Row(linalg.inv, lambda x: linalg.inv(pose(x))),
    Row(linalg.inv, lambda x: linalg.inv(large(x))[0], loose="an entry of an inverse can be constant in its own place"),
    Row(linalg.det, lambda x: linalg.det(square(x))),
    Row(linalg.det, lambda x: linalg.det(np.diag(x)[::-1])),
    Row(linalg.det, lambda x: linalg.det(np.stack([pose(x), square(x), np.diag([x[0], 0, 1])]))),
    Row(linalg.det, lambda x: linalg.det(large(x)), loose_hessian=DENSE_BLOCK),
    Row(linalg.det, lambda x: linalg.det(large(x * (1 + 1j))), loose_hessian=DENSE_BLOCK),
    Row(linalg.slogdet, lambda x: linalg.slogdet(np.diag(x))),
    Row(linalg.slogdet, lambda x: linalg.slogdet(-1e60 * large(x)), loose_hessian=DENSE_BLOCK),
    Row(linalg.slogdet, lambda x: linalg.slogdet(square(x * 1j))),
    Row(linalg.matrix_power, lambda x: [linalg.matrix_power(np.triu(x[:4].reshape(2, 2)), n) for n in (0, 1, 5)]),
    Row(linalg.matrix_power, lambda x: linalg.matrix_power(square(x), -2)),
    Row(linalg.multi_dot, lambda x: linalg.multi_dot([x[:3], SQUARE, np.eye(3), x[3:]])),
]
