"""Holds everything that is traced of f against a twin that needs no solver."""

import numpy as np

import sparsetrace as st
from tests.oracles import pattern_in_both_engines


def columns(pattern):
    """Those of each row."""
    return [np.flatnonzero(row).tolist() for row in pattern.toarray()]


def assert_like(f, twin, x, tolerance=1e-9, moves=(1.0, 1.07)):
    """Returns the global Jacobian pattern. The second point shows a stale replay."""
    x = np.array(x, float)
    # The library's own check compares values only, and so runs for the Jacobian's patterns alone.
    patterns = [
        [pattern_in_both_engines(f, x, hessian=hessian, local=at, verify=not hessian).toarray() for at in (False, True)]
        for hessian in (False, True)
    ]
    jac, hess = st.jacobian(f, replay=True), st.lagrangian_hessian(f, replay=True)
    for move in moves:
        value, J = jac.with_value(point := move * x)
        np.testing.assert_allclose(value, f(point.copy()), rtol=1e-9, atol=1e-12)
        weights = np.linspace(1, 2, J.shape[0])
        expected = st.jacobian(twin)(point), st.lagrangian_hessian(twin)(point, weights)
        for ours, theirs, (overall, here) in zip((J, hess(point, weights)), expected, patterns, strict=True):
            ours, theirs = ours.toarray(), theirs.toarray()
            np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)
            assert ((ours != 0) <= (here if move == 1 else overall)).all() and (here <= overall).all()
    return patterns[0][0].astype(int).tolist()
