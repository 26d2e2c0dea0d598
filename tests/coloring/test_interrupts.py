"""Ctrl-C stops a coloring."""

import _thread
import signal
import threading
import time
from functools import partial

import pytest
import scipy.sparse as sp

from sparsetrace.coloring import color_hessian, color_jacobian, solver

from .patterns import cross, scattered, stencil


def solver_threads():
    return [thread for thread in threading.enumerate() if thread.name == solver.THREAD_NAME]


@pytest.mark.parametrize(
    ("color", "pattern"),
    [
        (color_hessian, scattered((40, 40), 0.1, symmetric=True) + sp.eye_array(40)),
        (partial(color_jacobian, partition="column"), scattered((400, 90), 0.035)),
    ],
)
def test_ctrl_c_stops_an_optimal_coloring_and_its_solver(color, pattern):
    """These programs take far longer than any wait below."""
    pytest.importorskip(solver._BINDINGS)
    finished = threading.Event()

    def press_ctrl_c_while_solving():
        while not finished.wait(0.01):
            if solver_threads():
                time.sleep(0.1)
                return _thread.interrupt_main()

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores Ctrl-C
    threading.Thread(target=press_ctrl_c_while_solving).start()
    start = time.monotonic()
    try:
        with pytest.raises(KeyboardInterrupt):
            color(pattern, order="optimal", time_limit=120)
    finally:
        finished.set()
        signal.signal(signal.SIGINT, handler)
    for thread in solver_threads():
        thread.join()
    assert time.monotonic() - start < 60


def test_optimal_colorings_where_scipy_has_only_milp(monkeypatch):
    monkeypatch.setattr(solver, "_BINDINGS", "scipy.optimize._absent")
    coloring = color_hessian(stencil((5,), cross(1), periodic=True), order="optimal")
    assert coloring.ncolors == coloring.lower_bound == 4
