"""The private names of NumPy and SciPy that the lowerings rely on.

Any release may drop one. A function that is not found gets no lowering, so traced values reach compiled code, which
refuses them. An attribute that is not found is refused here. SciPy's slow modules are passed in, and never imported.
"""

import importlib
import sys
from collections.abc import Callable
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsetrace.frontend.values.refusal import name_of
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings.common.lookup import find, sparse_methods

Functions = list[Callable[..., Any]]


def _attribute(trace: Trace, owner: object, name: str) -> Any:
    if not hasattr(owner, name):
        trace.refuse(f"{name_of(type(owner))} has no tracing rule for this release of SciPy")
    return getattr(owner, name)


def _replace(trace: Trace, owner: object, attributes: dict[str, Any]) -> None:
    for name, value in attributes.items():
        _attribute(trace, owner, name)
        setattr(owner, name, value)


def _codes(functions: Functions) -> frozenset[CodeType]:
    return frozenset(function.__code__ for function in functions if isinstance(function, FunctionType))


# NumPy

NO_VALUE = getattr(np, "_NoValue", object())
COPY_IF_NEEDED = getattr(getattr(np, "_CopyMode", None), "IF_NEEDED", object())
CLIP_UFUNC = find(sys.modules.get("numpy._core.umath"), "clip")


def python_source(function: object) -> Callable[..., Any] | None:
    """The function behind NumPy's dispatch on ``__array_function__``."""
    return getattr(function, "_implementation", None)


def method_source(trace: Trace, name: str) -> Callable[..., Any] | None:
    """The Python function behind a method of ndarray, for those that have one."""
    if name not in ("sum", "prod", "min", "max", "any", "all", "mean", "var", "std", "clip"):
        return None
    methods = sys.modules.get("numpy._core._methods")
    source = getattr(methods, f"_a{name}" if name in ("min", "max") else f"_{name}", None)
    return source or trace.refuse(f"ndarray.{name} has no tracing rule for a subclass in this release of NumPy")


# scipy.sparse

SPARSE_KERNELS = getattr(sp, "_sparsetools", None)
SPARSE_PRODUCT = _codes(sparse_methods("csr", "_matmul_dispatch _rmatmul_dispatch"))
"""The code that looks at the other operand of a sparse ``@``."""

GET_PART = sparse_methods("csr csc", "_getrow _getcol") + sparse_methods(
    "lil dok", "_get_arrayXarray _get_columnXarray"
)
SET_ENTRY = sparse_methods("lil dok", "_set_intXint")
SET_ENTRIES = sparse_methods("lil dok", "_set_arrayXarray")
PRUNE_ARRAY = find(getattr(sp, "_compressed", None), "_prune_array")
AS_CONTAINER = find(sp.csr_matrix, "_ascontainer")
TIMES_DENSE = sparse_methods("csr csc coo dia bsr lil dok", "_matmul_vector _matmul_multivector")
TIMES_SPARSE = sparse_methods("csr csc dia bsr", "_matmul_sparse")
PLUS_DENSE = sparse_methods("csr csc coo", "_add_dense")
MINUS_DENSE = sparse_methods("csr", "_sub_dense")
DENSE_MINUS = sparse_methods("csr", "_rsub_dense")
SCALE_LISTS = sparse_methods("lil", "_mul_scalar")
ENTRY_BY_ENTRY = sparse_methods("csr csc bsr", "_binopt")
ENTRY_OPERATIONS: dict[str, np.ufunc] = {
    "_plus_": np.add,
    "_minus_": np.subtract,
    "_elmul_": np.multiply,
    "_maximum_": np.maximum,
    "_minimum_": np.minimum,
}


def dok_entries(trace: Trace, matrix: sp.dok_array) -> dict[tuple[int, int], Any]:
    return _attribute(trace, matrix, "_dict")


# The rest of SciPy


def filter_kernels(ndimage: ModuleType) -> ModuleType | None:
    return getattr(ndimage, "_nd_image", None)


def array_api_solve() -> Functions:
    """SciPy's wrapper of ``np.linalg.solve``, which calls the compiled loop itself."""
    try:
        return find(importlib.import_module("scipy._lib.array_api_compat.numpy.linalg"), "solve")
    except ImportError:
        return []


def rank_kernel(ndimage: ModuleType) -> Functions:
    """The one for a line, which newer releases have."""
    return find(getattr(ndimage, "_rank_filter_1d", None), "rank_filter")


def cubic_preparation(interpolate: ModuleType) -> Functions:
    return find(getattr(interpolate, "_cubic", None), "prepare_input")


def interp1d_bounds_check(interpolate: ModuleType) -> Functions:
    return find(interpolate.interp1d, "_check_bounds")


def knots_and_coefficients(trace: Trace, spline: object) -> tuple[np.ndarray, np.ndarray, int]:
    """Of a ``UnivariateSpline``, as ``splev`` takes them."""
    return _attribute(trace, spline, "_eval_args")


def set_curve(trace: Trace, spline: Any, y: Any, knots: Any, coefficients: Any, residual: Any) -> None:
    """Give a ``UnivariateSpline`` other data."""
    degree, data = knots_and_coefficients(trace, spline)[2], list(_attribute(trace, spline, "_data"))
    data[1], data[8], data[9], data[10] = y, knots, coefficients, residual
    spline._eval_args, spline._data = (knots, coefficients, degree), tuple(data)


def curve_coefficients(spline: object) -> Any:
    """Of a ``UnivariateSpline``, or None."""
    return getattr(spline, "_eval_args", None)


_RADIAL_FIT = "_shift", "_scale", "_coeffs"


def radial_fit(trace: Trace, interpolator: object) -> list[Any]:
    """What an ``RBFInterpolator`` has solved for."""
    return [_attribute(trace, interpolator, name) for name in _RADIAL_FIT]


def set_radial_fit(trace: Trace, interpolator: object, fit: tuple[Any, ...]) -> None:
    _replace(trace, interpolator, dict(zip(_RADIAL_FIT, fit, strict=True)))


def point_reader(interpolate: ModuleType) -> Functions:
    return find(getattr(interpolate, "_ndgriddata", None), "_ndim_coords_from_arrays")


def grid_spline_fit(interpolate: ModuleType) -> Functions:
    return find(getattr(interpolate, "_ndbspline", None), "make_ndbspl")


def grid_spline(table: object) -> Any:
    """The spline that a ``RegularGridInterpolator`` has fitted, or None."""
    return getattr(table, "_spline", None)


def parameter_parser(trace: Trace, distribution: object) -> Callable[..., tuple[Any, Any, Any]]:
    """It splits the arguments of a distribution's method into the shapes, the location and the scale."""
    return _attribute(trace, distribution, "_parse_args")


def own_formula(trace: Trace, distribution: object, name: str) -> Callable[..., Any]:
    """A method that a distribution defines for the standard form, such as ``_pdf`` or ``_argcheck``."""
    return _attribute(trace, distribution, f"_{name}")


def has_own_formula(distribution: object, name: str) -> bool:
    """Whether it is more than the default of the base classes."""
    return any(f"_{name}" in vars(base) for base in type(distribution).__mro__[:-3])


def has_open_support(distribution: object) -> bool:
    return getattr(type(distribution), "_support_mask", None) is getattr(type(distribution), "_open_support_mask", ...)


def records_warnings(manager: object) -> bool:
    """Of a ``warnings.catch_warnings``."""
    return bool(getattr(manager, "_record", False))


def covariance_factoring(stats: ModuleType) -> Functions:
    return find(getattr(getattr(stats, "_multivariate", None), "_PSD", None), "__init__")


def set_covariance(trace: Trace, factors: object, covariance: Any, whitening: Any, log_determinant: Any) -> None:
    _replace(trace, factors, {"_M": covariance, "U": whitening, "log_pdet": log_determinant})


def lsoda_step() -> frozenset[CodeType]:
    """The code under which the LSODA of ``solve_ivp`` asks for a Jacobian. Without it, LSODA rejects the shape."""
    return _codes(find(getattr(sys.modules.get("scipy.integrate"), "LSODA", None), "_step_impl"))
