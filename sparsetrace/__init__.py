"""Sparsity patterns, colorings and exact sparse derivatives of unmodified NumPy functions."""

from sparsetrace.coloring import Coloring, color_hessian, color_jacobian
from sparsetrace.detection.hierarchical import hierarchical_sparsity
from sparsetrace.detection.sparsity import hessian_sparsity, jacobian_sparsity
from sparsetrace.errors import BranchError, LimitError, SparsetraceError, TracingError

__all__ = [
    "BranchError",
    "Coloring",
    "LimitError",
    "SparsetraceError",
    "TracingError",
    "color_hessian",
    "color_jacobian",
    "hessian_sparsity",
    "hierarchical_sparsity",
    "jacobian_sparsity",
]
