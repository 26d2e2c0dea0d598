"""Dense derivatives that owe nothing to sparsetrace."""

import numpy as np


def flat(value):
    if isinstance(value, dict | tuple | list):
        return np.concatenate([flat(item) for item in (value.values() if isinstance(value, dict) else value)])
    return np.array(value).ravel()


def by_complex_step(f, x):
    """Exact to round-off, for an analytic f."""
    return np.column_stack([flat(f(x + 1e-30j * e.reshape(x.shape))).imag / 1e-30 for e in np.eye(x.size)])


def by_differences(f, x, step=1e-4):
    """Central differences of fourth order."""

    def column(e):
        near, far = (flat(f(x + k * e)) - flat(f(x - k * e)) for k in (step, 2 * step))
        return (8 * near - far) / (12 * step)

    return np.column_stack([column(e.reshape(x.shape)) for e in np.eye(x.size)])


def assert_close(actual, expected, tolerance=1e-13):
    """Relative to the largest entry."""
    actual, expected = (m.toarray() if hasattr(m, "toarray") else np.asarray(m) for m in (actual, expected))
    assert actual.shape == expected.shape
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tolerance * np.abs(expected).max(initial=1), equal_nan=False
    )


def chain(x):
    """A tridiagonal, analytic function."""
    return np.r_[0, x[:-1]] * x - np.sin(np.r_[x[1:], 0]) + np.exp(x / 2)


def counted(f):
    """Returns the function, and a list that grows with each call."""
    calls = []

    def wrapper(*args, **kwargs):
        note(None)
        return f(*args, **kwargs)

    note = calls.append
    return wrapper, calls
