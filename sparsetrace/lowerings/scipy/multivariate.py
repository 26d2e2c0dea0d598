"""Normal densities with a traced covariance, and kernel density estimates."""

from typing import Any

import numpy as np
from scipy import special as sc
from scipy import stats

from sparsetrace.frontend.values._adoption import trace_of
from sparsetrace.frontend.values.registry import lowers
from sparsetrace.frontend.values.trace import Trace
from sparsetrace.lowerings import private
from sparsetrace.lowerings.common.lookup import find
from sparsetrace.lowerings.numpy.linalg import matrices
from sparsetrace.rules import UNKNOWN


@lowers(*private.covariance_factoring(stats), named=True)
def factor_covariance(
    initialize: Any,
    trace: Trace,
    factors: Any,
    M: Any,
    cond: Any = None,
    rcond: Any = None,
    lower: bool = True,
    **kw: Any,
) -> None:
    """By Cholesky's factor. SciPy's eigenvectors have no derivatives where two variances are equal."""
    covariance = matrices(trace, M)
    n = len(covariance)
    here = np.eye(n) if trace.certainty(covariance) == UNKNOWN else trace.values(covariance)
    initialize(factors, here, cond, rcond, lower, **kw)
    if factors.rank < n:
        trace.refuse("scipy.stats has no tracing rule for a traced covariance that is singular")
    root = np.linalg.cholesky(covariance if lower else covariance.T)
    private.set_covariance(trace, factors, covariance, np.linalg.inv(root).T, 2 * np.sum(np.log(root.diagonal())))


def _holds_traced(value: Any) -> bool:
    return (
        isinstance(value, stats.gaussian_kde) and trace_of([value.dataset, value.covariance, value.weights]) is not None
    )


@lowers(*find(stats.gaussian_kde, "evaluate logpdf"), also_for=_holds_traced, named=True)
def kernel_density(method: Any, trace: Trace, estimate: Any, points: Any = None, x: Any = None) -> Any:
    points = np.atleast_2d(trace.operand(x if points is None else points))
    if points.shape == (1, estimate.d):
        points = points.T
    if len(points) != estimate.d:
        raise ValueError(f"points have dimension {len(points)}, dataset has dimension {estimate.d}")
    root = np.linalg.cholesky(estimate.covariance)
    apart = np.linalg.solve(root, points)[:, :, None] - np.linalg.solve(root, estimate.dataset)[:, None]
    exponents = -np.sum(apart**2, 0) / 2 - np.sum(np.log(np.sqrt(2 * np.pi) * root.diagonal()))
    if method.__name__ == "logpdf":
        return sc.logsumexp(exponents, 1, b=estimate.weights)
    return np.exp(exponents) @ estimate.weights
