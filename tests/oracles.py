"""Derivatives by differences, which use nothing of the library's, and checks built on them."""

import numpy as np

import sparsetrace as st
from sparsetrace.frontend.arguments.call import Call
from sparsetrace.frontend.running.options import Options
from sparsetrace.frontend.running.runs import valued_run


def flat(result):
    if isinstance(result, dict):
        result = list(result.values())
    if isinstance(result, tuple | list):
        return np.concatenate([np.empty(0), *map(flat, result)])
    return np.array(result, dtype=float).ravel()


def numerical_jacobian(f, x, step=1e-6):
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    return np.column_stack([(flat(f(x + move)) - flat(f(x - move))) / (2 * step) for move in moves])


def numerical_hessians(f, x, step=1e-4):
    """An n x n matrix for each output."""
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(x.size, *x.shape)
    hessians = np.empty((flat(f(x.copy())).size, x.size, x.size))
    for i, j in zip(*np.triu_indices(x.size), strict=True):
        ahead, behind = (flat(f(y + moves[i])) - flat(f(y - moves[i])) for y in (x + moves[j], x - moves[j]))
        hessians[:, i, j] = hessians[:, j, i] = (ahead - behind) / (4 * step**2)
    return hessians


def seen_nonzero(f, points, hessian=False):
    """The entries that differences show to be nonzero at one of the points."""
    seen = False
    for x in points:
        scale = 1 + np.abs(flat(f(np.array(x, float)))).max(initial=0)
        with np.errstate(all="ignore"):
            if hessian:
                seen = seen | (np.abs(numerical_hessians(f, x)) > 1e-5 * scale).any(axis=0)
            else:
                seen = seen | (np.abs(numerical_jacobian(f, x)) > 1e-8 * scale)
    return seen


def points_near(x, count=4, spread=0.05, seed=0):
    x = np.asarray(x, float)
    return [x + spread * noise for noise in np.random.default_rng(seed).uniform(-1, 1, (count, *x.shape))]


def rows(pattern):
    """A pattern as text, such as ``"110 011"``."""
    return " ".join("".join(str(int(entry)) for entry in row) for row in pattern.toarray())


def pattern_in_both_engines(f, *args, hessian=False, **options):
    detect = st.hessian_sparsity if hessian else st.jacobian_sparsity
    taped, scalar = (detect(f, *args, method=method, **options) for method in ("sets", "scalar"))
    assert taped.shape == scalar.shape and (taped != scalar).nnz == 0
    return taped


def traced_values(f, x):
    """What the tape computes for f at x, flat."""
    graph = valued_run(Call(f, (x,)), Options(order=1, verify=False)).graph
    return graph.values[graph.outputs]


def assert_traces(f, x, globally=True):
    """The Jacobian is that of differences, and the patterns hold it. It comes first, to meet the model as built."""
    x = np.array(x, float)
    found = st.jacobian(f)(x).toarray()
    patterns = [st.jacobian_sparsity(f, x, local=local).toarray() for local in (True, False)[: 1 + globally]]
    expected = numerical_jacobian(f, x)
    size = np.abs(expected).max()
    assert size > 0
    np.testing.assert_allclose(found, expected, atol=1e-6 * size)
    assert all(pattern[np.abs(expected) > 1e-6 * size].all() for pattern in patterns)
