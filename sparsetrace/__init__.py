"""Sparsity patterns, colorings and exact sparse derivatives of unmodified NumPy functions."""

import typing as _typing

from sparsetrace import rules as _rules  # noqa: F401  # first, since it explains an unbuilt checkout
from sparsetrace.by_hand import Dual, GradientTracer, HessianTracer, make_tracers, to_pattern
from sparsetrace.coloring import Coloring, color_hessian, color_jacobian
from sparsetrace.derivatives import IpoptProblem, Tape, gradient, hessian, hessp, jacobian, lagrangian_hessian, trace
from sparsetrace.detection.hierarchical import hierarchical_sparsity
from sparsetrace.detection.sparsity import hessian_sparsity, jacobian_sparsity
from sparsetrace.display import explain, spy
from sparsetrace.errors import BranchError, LimitError, SparsetraceError, TracingError
from sparsetrace.lowerings.declared.primitive import primitive, stop_gradient

__version__ = "0.1.0"

__all__ = [
    "BranchError",
    "Coloring",
    "Dual",
    "GradientTracer",
    "HessianTracer",
    "IpoptProblem",
    "LimitError",
    "SparsetraceError",
    "Tape",
    "TracingError",
    "color_hessian",
    "color_jacobian",
    "explain",
    "gradient",
    "hessian",
    "hessian_sparsity",
    "hessp",
    "hierarchical_sparsity",
    "jacobian",
    "jacobian_sparsity",
    "lagrangian_hessian",
    "make_tracers",
    "primitive",
    "spy",
    "stop_gradient",
    "testing",
    "to_pattern",
    "trace",
]

if _typing.TYPE_CHECKING:
    from sparsetrace import solvers as solvers
    from sparsetrace import testing
else:  # to a type checker, this would make any misspelt name valid

    def __getattr__(name: str) -> object:
        # The test kit and the solvers load on first use, to keep the import light.
        if name in ("solvers", "testing"):
            import importlib

            return importlib.import_module(f"sparsetrace.{name}")
        raise AttributeError(f"module 'sparsetrace' has no attribute {name!r}")
