"""Every supported function has first derivatives that are right to near machine precision, in both modes."""

import warnings
from contextlib import suppress

import numpy as np
import pytest

from sparsetrace.derivatives import trace
from tests.frontend.supported import all_rows

from .oracles import assert_close, by_complex_step, by_differences


def best_oracle(row):
    """The complex step wherever NumPy's function is analytic, which agreement with differences shows."""
    differences = by_differences(row.real, row.point, 2e-4)
    with suppress(Exception), warnings.catch_warnings(action="ignore"):
        exact = by_complex_step(row.f, row.point)
        assert_close(exact, differences, 1e-10)
        return exact, 1e-12
    return differences, 1e-9


@pytest.mark.parametrize("row", [row for row in all_rows() if row.order], ids=lambda row: row.name)
def test_row(row):
    with np.errstate(all="ignore"):
        tape, (expected, tolerance) = trace(row.real, row.point, local=True), best_oracle(row)
        assert_close(tape.jvp(row.point, np.eye(tape.shape[1])), expected, tolerance)
        assert_close(tape.vjp(row.point, np.eye(tape.shape[0])), expected, tolerance)
