"""A release of NumPy or SciPy that lacks a private name costs a refusal, and no wrong result."""

import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.interpolate
import scipy.stats

import sparsetrace as st
from sparsetrace.lowerings import private

X = np.array([0.5, 1.5, 2.5])

WITHOUT_LOWERINGS = """
import numpy as np, scipy.sparse as sp, sparsetrace as st
from sparsetrace.lowerings import private
private.SPARSE_KERNELS = None
private.TIMES_DENSE = private.TIMES_SPARSE = private.ENTRY_BY_ENTRY = private.PLUS_DENSE = []
A = sp.csr_array(np.ones((3, 3)))
def traced(x):
    return sp.csr_array((x, np.arange(3), np.arange(4)))
for f in [lambda x: A @ x, lambda x: (traced(x) @ A).data, lambda x: (traced(x) + A).data, lambda x: traced(x) + X]:
    try:
        st.jacobian_sparsity(f, X := np.ones(3))
    except st.TracingError:
        print("refused")
"""


def test_sparse_methods_that_are_not_found():
    command, root = [sys.executable, "-c", WITHOUT_LOWERINGS], Path(st.__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["refused"] * 4, done.stderr


@pytest.mark.parametrize("function", [np.gradient, np.vander, np.cov])
def test_numpy_without_its_python_source(function, monkeypatch):
    monkeypatch.setattr(private, "python_source", lambda function: None)
    with pytest.raises(st.TracingError, match="this release of NumPy"):
        st.jacobian_sparsity(function, X)


def test_attributes_that_are_not_found():
    spline, normal = scipy.interpolate.UnivariateSpline(np.arange(5.0), np.arange(5.0) ** 2), type(scipy.stats.norm)()
    del spline._eval_args, normal._parse_args
    for f in spline, normal.pdf:
        with pytest.raises(st.TracingError, match="this release of SciPy"):
            st.jacobian_sparsity(f, X)


WITHOUT_KERNELS = """
import numpy as np, sparsetrace as st
from scipy import interpolate, ndimage, stats
from sparsetrace.lowerings import private
private.filter_kernels = lambda module: None
for name in "rank_kernel cubic_preparation point_reader grid_spline_fit covariance_factoring".split():
    setattr(private, name, lambda module: [])
GRID = np.arange(4.0)
for f in [
    lambda x: ndimage.laplace(x),
    lambda x: ndimage.shift(x, 0.5),
    lambda x: ndimage.median_filter(x, 3),
    lambda x: interpolate.interpn([GRID], GRID, x[:, None]),
]:
    try:
        st.hessian(lambda x: np.sum(f(x)))(np.ones(4))
    except st.TracingError:
        print("refused")
# SciPy's own Python code may serve for these.
for f, expected in [
    (lambda x: interpolate.CubicSpline(GRID, x)(GRID), np.eye(4)),
    (lambda x: interpolate.RegularGridInterpolator([GRID], x, "cubic")(GRID), np.eye(4)),
    (lambda x: stats.multivariate_normal.logpdf(GRID, GRID, x), -0.5 / (GRID + 1)),
]:
    try:
        print(np.allclose(st.jacobian(f)(GRID + 1).toarray(), expected))
    except st.TracingError:
        print(True)
"""


def test_kernels_that_are_not_found():
    command, root = [sys.executable, "-c", WITHOUT_KERNELS], Path(st.__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.stdout.split() == ["refused"] * 4 + ["True"] * 3, done.stderr


def test_every_reader_of_an_attribute_refuses(monkeypatch):
    class Bare:
        _eval_args = (X, X, 1)

    class Refusing:
        def refuse(self, reason):
            raise st.TracingError(reason)

    readers = [
        function
        for name, function in inspect.getmembers(private, inspect.isfunction)
        if name[0] != "_" and "trace" in inspect.signature(function).parameters
    ]
    assert len(readers) >= 9
    readers.remove(private.method_source)
    with monkeypatch.context() as patch, pytest.raises(st.TracingError, match="this release of NumPy"):
        patch.delitem(sys.modules, "numpy._core._methods")
        private.method_source(Refusing(), "sum")
    for reader in readers:
        others = [X] * (len(inspect.signature(reader).parameters) - 2)
        for owner in (object(), Bare()) if reader is private.set_curve else (object(),):
            with pytest.raises(st.TracingError, match="this release of SciPy"):
                reader(Refusing(), owner, *others)
